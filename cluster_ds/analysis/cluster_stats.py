"""Statistics of the clusters themselves, over every row of the pool."""

from typing import Any

import numpy as np
import pyarrow as pa
from scipy import sparse
from sklearn.metrics.cluster import contingency_matrix

from cluster_ds.selection.plan import Plan

_BLOCK_ROWS, _TYPICAL_ROWS = 8192, 3


def centroid_preservation(embeddings: np.ndarray, plan: Plan) -> dict[str, list[float | None]]:
    """For each cluster, the cosine between its centroid and the mean of its kept rows.

    Embeddings share most of their direction, so `centred` takes the pool's mean from both first.
    """
    every, kept = (_means(embeddings, plan, rows) for rows in (True, plan.selected))
    middle = plan.sizes @ every / len(plan.rows)
    return {"raw": _cosines(every, kept), "centred": _cosines(every - middle, kept - middle)}


def cluster_meaning(
    plan: Plan, origins: pa.Table, generator: np.random.Generator
) -> dict[str, Any]:
    """Agreement is the share of labelled rows that have their cluster's commonest label."""
    order = np.lexsort((plan.distances, plan.clusters))
    members = np.split(plan.rows[order], plan.sizes.cumsum()[:-1])
    found: dict[str, Any] = {"typical_rows": [rows[:_TYPICAL_ROWS].tolist() for rows in members]}
    for column in ("category", "source"):
        coded = origins[column].combine_chunks().dictionary_encode()
        if len(coded.dictionary) > 1:
            labels = coded.indices.drop_null().to_numpy()
            clusters = plan.clusters[coded.is_valid().to_numpy(zero_copy_only=False)]
            shuffled = _agreement(labels, generator.permutation(clusters))
            return found | {
                "column": column,
                "agreement": _agreement(labels, clusters),
                "shuffled": shuffled,
            }
    return found | dict.fromkeys(("column", "agreement", "shuffled"))


def _agreement(labels: np.ndarray, clusters: np.ndarray) -> float:
    return float(contingency_matrix(labels, clusters, sparse=True).max(0).sum() / len(labels))


def _means(embeddings: np.ndarray, plan: Plan, rows: np.ndarray | bool) -> np.ndarray:
    weights = np.ones(len(plan.rows)) * rows
    members = sparse.csc_array((weights, (plan.clusters, np.arange(len(weights)))))
    spans = (slice(start, start + _BLOCK_ROWS) for start in range(0, len(weights), _BLOCK_ROWS))
    return sum(members[:, span] @ embeddings[span] for span in spans) / members.sum(1)[:, None]


def _cosines(a: np.ndarray, b: np.ndarray) -> list[float | None]:
    lengths = np.linalg.norm(a, axis=1) * np.linalg.norm(b, axis=1)
    return [p / n if n > 1e-20 else None for p, n in zip((a * b).sum(1), lengths, strict=True)]
