"""Rows as text again, from their tokens.

A plan described in words and pictures, from samples, so that a report needs no data.

Ways in which the kept rows are unlike the data. A method that seeks outliers also finds junk.
"""

import re
import zlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow.compute as pc
import torch
from sklearn.decomposition import PCA
from sklearn.feature_extraction.text import CountVectorizer

from cluster_ds.config import Config
from cluster_ds.console import printable
from cluster_ds.data.examples import Examples
from cluster_ds.data.loading import Data
from cluster_ds.data.templates.template import Template
from cluster_ds.data.tokenizer import Tokenizer
from cluster_ds.selection.kmeans.points import Points
from cluster_ds.selection.plan import Plan
from cluster_ds.selection.ranking import first_of_each

_WORDS, _LEAST_Z = 8, 2.0

_MAP_ROWS, _WORD_ROWS, _EXAMPLES, _CLUSTERS_WITH_EXAMPLES = 2500, 4000, 2, 64
_HOVER_BYTES, _EXAMPLE_BYTES = 280, 400

_SAMPLE_ROWS, _LEAST_ROWS, _CATEGORIES_NAMED = 2000, 8, 3
_LENGTH_RATIO = 1.6


class DecodedRows:
    """Each row's prompt, without the template's own words, and its response."""

    def __init__(self, examples: Examples, tokenizer: Tokenizer, template: Template) -> None:
        self.examples, self._backend = examples, tokenizer.backend
        self._decoded: dict[int, tuple[str, str]] = {}
        ends = filter(None, (self._backend.bos_token, self._backend.eos_token))
        pieces = sorted({*template.fixed_text, *ends}, key=len, reverse=True)
        loose = (r"\s*".join(map(re.escape, piece.split())) for piece in pieces)
        self._fixed_text = re.compile(rf"\s*(?:{'|'.join(loose)})\s*")

    def __getitem__(self, index: int | np.integer) -> tuple[str, str]:
        if (index := int(index)) not in self._decoded:
            _, ids, trained = self.examples[index]
            start, decode = int(trained.argmax()), self._backend.decode
            start = start if start > 1 else 0  # plain text, of which the first token is untrained
            prompt = self._fixed_text.sub("\n", decode(ids[:start].tolist()))
            response = decode(ids[start:].tolist(), skip_special_tokens=True)
            self._decoded[index] = prompt.strip(), response.strip("\n")
        return self._decoded[index]


def truncate_text(text: str, limit: int) -> str:
    """To `limit` bytes, so that a page's size has a bound. A sign that is escaped counts thrice."""
    text, size = printable(text[: limit + 1]), 0
    for end, character in enumerate(text):
        size += 3 if character in "<>&'\"" else len(character.encode())
        if size > limit:
            return text[:end] + "…"
    return text


def distinctive_words(texts: list[str], clusters: np.ndarray, k: int) -> list[list[str]]:
    """Those that clearly more of a cluster's rows have than of the other rows."""
    vectorizer = CountVectorizer(
        binary=True, stop_words="english", token_pattern=r"\b[^\W\d]\w{1,23}\b", max_features=20_000
    )
    try:
        counts = vectorizer.fit_transform(texts)
    except ValueError:  # there are no words
        return [[] for _ in range(k)]
    names, everywhere = vectorizer.get_feature_names_out(), np.ravel(counts.sum(0))
    share, found = everywhere / len(texts), []
    for cluster in range(k):
        inside, size = np.ravel(counts[clusters == cluster].sum(0)), (clusters == cluster).sum()
        # Of the count, against a draw of as many rows from all.
        spread = np.sqrt(size * share * (1 - share) * (1 - size / len(texts))) + 1e-9
        z = np.where(inside > 2, (inside - size * share) / spread, 0)
        found.append([names[n] for n in np.argsort(-z, kind="stable")[:_WORDS] if z[n] > _LEAST_Z])
    return found


def summarize_plan(
    plan: Plan, data: Data, tokenizer: Tokenizer, config: Config, embeddings: np.ndarray | None
) -> dict[str, Any]:
    """Of the candidates alone, which are what `embeddings` has rows for."""
    if not (seen := plan.candidates).all():
        plan = plan.take(seen)
        data = replace(data, pool=data.pool.take(seen), origins=data.origins.filter(seen))
    texts = DecodedRows(data.pool, tokenizer, Template(config.data.template, tokenizer.backend))
    # One order for all the samples, so that they overlap and few rows are decoded.
    luck = np.random.default_rng(0).random(len(plan.rows))
    return {
        "map": _map(plan, texts, luck, embeddings, config.selection.standardize),
        "clusters": _clusters(plan, data, texts, luck),
        "warnings": bias_warnings(plan, data, texts, luck),
    }


def _map(
    plan: Plan,
    texts: DecodedRows,
    luck: np.ndarray,
    embeddings: np.ndarray | None,
    standardize: bool,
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
        "text": [[truncate_text(part, _HOVER_BYTES // 2) for part in texts[n]] for n in shown],
    }


def _clusters(plan: Plan, data: Data, texts: DecodedRows, luck: np.ndarray) -> list[dict[str, Any]]:
    sampled = np.flatnonzero(first_of_each(plan.clusters, luck, max(10, _WORD_ROWS // plan.k)))
    words = distinctive_words([" ".join(texts[n]) for n in sampled], plan.clusters[sampled], plan.k)
    members = np.split(np.argsort(plan.clusters, kind="stable"), plan.sizes.cumsum()[:-1])

    def examples(rows: np.ndarray, priority: np.ndarray) -> list[dict[str, Any]]:
        return [
            {"row": int(plan.rows[n]), "text": [truncate_text(t, _EXAMPLE_BYTES) for t in texts[n]]}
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


def bias_warnings(plan: Plan, data: Data, texts: DecodedRows, luck: np.ndarray) -> list[str]:
    order = np.argsort(luck)
    pool, kept = order[:_SAMPLE_ROWS], order[plan.selected[order]][:_SAMPLE_ROWS]
    if len(kept) < _LEAST_ROWS:
        return []
    return [*_lengths(texts, pool, kept), *_flaws(data, texts, pool, kept), *_neglect(plan, data)]


def _lengths(texts: DecodedRows, pool: np.ndarray, kept: np.ndarray) -> Iterator[str]:
    usual, own = (
        np.median([texts.examples[n].trained.sum() for n in rows]) for rows in (pool, kept)
    )
    if not 1 / _LENGTH_RATIO < own / usual < _LENGTH_RATIO:
        yield (
            f"The kept responses are much {'shorter' if own < usual else 'longer'} than the "
            f"data's: a median of {own:g} tokens, against {usual:g}. The model's may be too."
        )


def _flaws(data: Data, texts: DecodedRows, pool: np.ndarray, kept: np.ndarray) -> Iterator[str]:
    lengths = data.pool.lengths
    cut_at = lengths.max() if data.report.counts.truncated else None
    flaws = {
        "are cut off at data.max_length": lambda n: lengths[n] == cut_at,
        "look malformed (no letters or digits, one thing repeated, or broken characters)": (
            lambda n: is_malformed(texts[n][1])
        ),
    }
    for description, has_flaw in flaws.items():
        usual, own = (np.mean(list(map(has_flaw, rows))) for rows in (pool, kept))
        if own > 0.5 or own > max(2 * usual, usual + 0.1):
            yield f"{own:.0%} of the kept rows {description}, and {usual:.0%} of the data's."


def is_malformed(response: str) -> bool:
    data, letters = response.encode(), sum(map(str.isalnum, response))
    is_repetitive = len(data) > 100 and len(zlib.compress(data)) < len(data) / 8
    is_broken = sum(map(response.count, ("\ufffd", "\0", "Ã", "â€"))) > max(1, letters / 20)
    return letters == 0 or is_repetitive or is_broken


def _neglect(plan: Plan, data: Data) -> Iterator[str]:
    """Shares are of the gradient, so a cluster's weight counts."""
    pull = plan.selected * (plan.weights / plan.kept)[plan.clusters]
    for column in ("category", "source"):
        coded = pc.dictionary_encode(data.origins[column].fill_null("").combine_chunks())
        codes = coded.indices.to_numpy()
        usual, own = np.bincount(codes) / len(codes), np.bincount(codes, pull) / pull.sum()
        chance = 3 * np.sqrt(usual * (1 - usual) / plan.kept.sum())
        is_short = (usual >= 0.05) & (own < usual / 2) & (usual - own > chance)
        for code in sorted(np.flatnonzero(is_short), key=lambda c: -usual[c])[:_CATEGORIES_NAMED]:
            name = truncate_text(coded.dictionary[code].as_py() or "(none)", 80)
            shares = f"{usual[code]:.0%} of the data, but only {own[code]:.0%} of training"
            yield f"The {column} {name} is {shares}."
