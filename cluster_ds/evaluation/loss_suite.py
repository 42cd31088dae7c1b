"""Held-out loss by cluster, category and source, beside each group's share of the kept rows."""

from itertools import compress
from typing import Any

import numpy as np
import pyarrow as pa
import torch

from cluster_ds.config import Config, EvaluateConfig
from cluster_ds.evaluation.eval_model import EvalModel
from cluster_ds.evaluation.opening import not_finite_cause
from cluster_ds.models.loading import DataRequirements
from cluster_ds.models.packed.batch import PackedBatch
from cluster_ds.models.packed.inference import InferenceRunner, RowFunction, row_losses
from cluster_ds.models.packed.model import PackedModel, Scores
from cluster_ds.selection.clustering import clusters_for_plan, size_bounds
from cluster_ds.selection.embeddings import gradient_embeddings, gradient_proxy
from cluster_ds.selection.kmeans.bounded import assign_new_points
from cluster_ds.selection.methods.balanced import held_out_groups
from cluster_ds.selection.non_finite import explain
from cluster_ds.selection.plan import NONE, Plan
from cluster_ds.selection.pool import Pool

_UNLABELLED = "(none)"


def score_loss(eval_model: EvalModel, settings: EvaluateConfig) -> dict[str, Any]:
    """Returns the held-out loss, as a mean over rows and over tokens, and for each group."""
    data, plan = eval_model.held_out_data("loss")
    rows = data.held_out.take(slice(settings.limit))
    origins = data.held_out_origins[: len(rows)]
    requirements = DataRequirements.of(data, eval_model.tokenizer)
    config = eval_model.config

    def runner(model: PackedModel) -> InferenceRunner:
        return InferenceRunner(model, model, eval_model.workers, config.train.micro_batch_tokens)

    def measure(model: PackedModel, row_function: RowFunction, description: str) -> np.ndarray:
        values = runner(model).collect(row_function, rows, description)
        assert values is not None
        return values

    # Maps each grouping (cluster, category, source) to the pool's and the held-out rows' labels.
    labels: dict[str, tuple[np.ndarray, np.ndarray]] = {}
    before = None
    has_pool = bool(plan) if eval_model.source else config.data.path is not None
    if settings.by_cluster and has_pool:
        pool = eval_model.untuned_pool(data, requirements)
        measured = measure(pool.model, _loss_and_embedding, "Held-out rows, untuned")
        if plan and plan.interleaved:
            own = held_out_groups(plan, data, config.selection)
            labels["cluster"] = plan.clusters, own[: len(rows)]
        else:
            labels["cluster"] = _clusters(config, pool, plan, measured[:, 1:])
        before = measured[:, 0] if eval_model.source else None
        del pool
    for name in ("category", "source"):
        pooled, held = _texts(data.origins[name]), _texts(origins[name])
        if len(set(held)) > 1 or (name == "category" and held[0] != _UNLABELLED):
            labels[name] = pooled if has_pool else pooled[:0], held

    losses = measure(eval_model.model(requirements), row_losses, "Held-out loss")
    losses = losses[:, 0].astype(np.float64)
    by_token = np.average(losses, weights=rows.trained_counts)
    groups = {name: _groups(*pair, plan, before, losses) for name, pair in labels.items()}
    notes = []
    if not (is_finite := np.isfinite(losses)).all():
        causes = explain(config, runner(eval_model.model()), rows.take(~is_finite), held_out=True)
        cause = not_finite_cause(config.model.dtype)
        notes.append(f"The held-out loss is not finite. {causes} {cause}")
    return {
        "scores": {"loss": losses.mean(), "loss_by_token": by_token},
        "rows": len(rows),
        "groups": groups,
        "notes": notes,
    }


def _clusters(
    config: Config, pool: Pool, plan: Plan | None, held_out: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the clusters of the pool's rows, and those of the `held_out` embeddings."""
    settings, clusters = config.selection, clusters_for_plan(plan, config, pool).clusters
    embeddings = gradient_embeddings(config, pool)
    assert embeddings is not None
    bounds = size_bounds(settings, pool.examples.lengths, int(clusters.max()) + 1)
    return clusters, assign_new_points(
        embeddings, clusters, *bounds, held_out, settings.standardize
    )


def _groups(
    pooled: np.ndarray,
    held: np.ndarray,
    plan: Plan | None,
    before: np.ndarray | None,
    losses: np.ndarray,
) -> list[dict[str, Any]]:
    """Returns a table row for each label. `pooled` and `held` label the pool and held-out rows."""
    names, codes = np.unique(np.concatenate([pooled, held]), return_inverse=True)
    pooled, held = codes[: len(pooled)], codes[len(pooled) :]
    counts = np.bincount(held, minlength=len(names))
    is_group = names != NONE  # a plan's copies and unknown labels are in no group

    def shares(rows: np.ndarray) -> list[float | None]:
        total = np.bincount(rows, minlength=len(names)) * is_group
        return (total / total.sum()).tolist() if total.any() else [None] * len(names)

    def means(values: np.ndarray | None) -> list[float | None]:
        if values is None:
            return [None] * len(names)
        sums = np.bincount(held, values, len(names))
        return [total / n if n else None for total, n in zip(sums, counts, strict=True)]

    columns = {
        "name": names.tolist(),
        "rows": counts.tolist(),
        "share_of_pool": shares(pooled),
        "share_of_kept": shares(pooled[plan.selected] if plan else pooled[:0]),
        "loss_before": means(before),
        "loss": means(losses),
    }
    table = compress(zip(*columns.values(), strict=True), is_group)
    return [dict(zip(columns, row, strict=True)) for row in table]


def _texts(column: pa.ChunkedArray) -> np.ndarray:
    return column.fill_null(_UNLABELLED).to_numpy()


def _loss_and_embedding(batch: PackedBatch, scores: Scores) -> torch.Tensor:
    """Returns [rows, 1 + width]: each row's loss, then its embedding, from one forward pass."""
    return torch.cat([row_losses(batch, scores), gradient_proxy(batch, scores)], 1)
