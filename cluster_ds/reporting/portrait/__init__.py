"""A plan described in words and pictures, from samples, so that a report needs no data."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from sklearn.decomposition import PCA

from cluster_ds.config import Config
from cluster_ds.data.loading import Data
from cluster_ds.data.templates import Template
from cluster_ds.data.tokenizer import Tokenizer
from cluster_ds.reporting.portrait.oddities import oddities
from cluster_ds.reporting.portrait.texts import Texts, distinctive_words, shortened
from cluster_ds.selection.plan import Plan
from cluster_ds.selection.points import Points
from cluster_ds.selection.ranking import first_of_each

_MAP_ROWS, _WORD_ROWS, _EXAMPLES, _CLUSTERS_WITH_EXAMPLES = 2500, 4000, 2, 64
_HOVER_BYTES, _EXAMPLE_BYTES = 280, 400


def draw_portrait(
    plan: Plan, data: Data, tokenizer: Tokenizer, config: Config, embeddings: np.ndarray | None
) -> dict[str, Any]:
    """Of the candidates alone, which are what `embeddings` has rows for."""
    if not (seen := plan.candidates).all():
        plan = plan.take(seen)
        data = replace(data, pool=data.pool.take(seen), origins=data.origins.filter(seen))
    texts = Texts(data.pool, tokenizer, Template(config.data.template, tokenizer.backend))
    # One order for all the samples, so that they overlap and few rows are decoded.
    luck = np.random.default_rng(0).random(len(plan.rows))
    return {
        "map": _map(plan, texts, luck, embeddings, config.selection.standardize),
        "clusters": _clusters(plan, data, texts, luck),
        "warnings": oddities(plan, data, texts, luck),
    }


def _map(
    plan: Plan, texts: Texts, luck: np.ndarray, embeddings: np.ndarray | None, standardize: bool
) -> dict[str, Any]:
    shares = np.ceil(plan.sizes * min(1, _MAP_ROWS / len(luck)))
    shown = np.flatnonzero(first_of_each(plan.clusters, luck, shares))
    answered = np.array([row.trained.sum() for row in texts.examples.take(shown)])
    if embeddings is not None and min(len(shown), embeddings.shape[1]) > 2:
        points = Points.of(embeddings[shown], torch.device("cpu"), standardize).whole().numpy()
        x, y = PCA(2, svd_solver="randomized", random_state=0).fit_transform(points).T
        axes = ["first principal component of the embeddings", "second component"]
    elif "score" in plan.details:
        x, y, axes = answered, plan.details["score"][shown], ["response tokens", "score"]
    else:
        x, y = texts.examples.lengths[shown] - answered, answered
        axes = ["prompt tokens", "response tokens"]
    return {
        "axes": axes,
        **{name: [float(f"{v:.4g}") for v in values] for name, values in (("x", x), ("y", y))},
        "row": plan.rows[shown].tolist(),
        "cluster": plan.clusters[shown].tolist(),
        "kept": plan.selected[shown].tolist(),
        "text": [[shortened(part, _HOVER_BYTES // 2) for part in texts[n]] for n in shown],
    }


def _clusters(plan: Plan, data: Data, texts: Texts, luck: np.ndarray) -> list[dict[str, Any]]:
    sampled = np.flatnonzero(first_of_each(plan.clusters, luck, max(10, _WORD_ROWS // plan.k)))
    words = distinctive_words([" ".join(texts[n]) for n in sampled], plan.clusters[sampled], plan.k)
    members = np.split(np.argsort(plan.clusters, kind="stable"), plan.sizes.cumsum()[:-1])

    def examples(rows: np.ndarray, priority: np.ndarray) -> list[dict[str, Any]]:
        return [
            {"row": int(plan.rows[n]), "text": [shortened(t, _EXAMPLE_BYTES) for t in texts[n]]}
            for n in rows[np.argsort(priority[rows], kind="stable")[:_EXAMPLES]]
        ]

    clusters = []
    for cluster, rows in enumerate(members):
        kept, lengths = rows[plan.selected[rows]], data.pool.lengths
        entry = {
            "cluster": cluster,
            "rows": len(rows),
            "kept": len(kept),
            "weight": float(plan.weights[cluster]),
            "mean_tokens": float(lengths[rows].mean()),
            "mean_kept_tokens": float(lengths[kept].mean()),
            "token_quartiles": np.percentile(lengths[rows], [25, 50, 75]).tolist(),
            "words": words[cluster],
        }
        if cluster < _CLUSTERS_WITH_EXAMPLES:
            entry["examples"] = {
                "typical": examples(rows, plan.distances) if plan.k > 1 else [],
                "kept": examples(kept, luck),
                "dropped": examples(rows[~plan.selected[rows]], luck),
            }
        clusters.append(entry)
    return clusters
