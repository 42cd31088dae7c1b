"""Statistics of the clusters, computed over every row of the pool and without gradients."""

from typing import Any

import numpy as np
import pyarrow as pa
from scipy import sparse
from sklearn.metrics.cluster import contingency_matrix

from cluster_ds.selection.plan import Plan

_BLOCK_ROWS, _TYPICAL_ROWS = 8192, 3


def centroid_preservation(embeddings: np.ndarray, plan: Plan) -> dict[str, list[float | None]]:
    """Returns, for each cluster, the cosine between its centroid and the mean of its kept rows.

    All embeddings point in much the same direction, so `centred` subtracts the pool's mean first.
    """
    centroids, kept = (_means(embeddings, plan, rows) for rows in (True, plan.selected))
    pool_mean = plan.sizes @ centroids / len(plan.rows)
    return {
        "raw": _cosines(centroids, kept),
        "centred": _cosines(centroids - pool_mean, kept - pool_mean),
    }


def cluster_meaning(
    plan: Plan, origins: pa.Table, generator: np.random.Generator
) -> dict[str, Any]:
    """Returns each cluster's most central rows, and how well the clusters match the rows' labels.

    The labels are the categories, or else the sources. `agreement` is the share of labelled rows
    that have their cluster's most common label; `shuffled` is the same for random clusters.
    """
    order = np.lexsort((plan.distances, plan.clusters))
    members = np.split(plan.rows[order], plan.sizes.cumsum()[:-1])
    found: dict[str, Any] = {"typical_rows": [rows[:_TYPICAL_ROWS].tolist() for rows in members]}
    for column in ("category", "source"):
        coded = origins[column].cast(pa.string()).combine_chunks().dictionary_encode()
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
    """Returns each cluster's mean embedding, [k, width], over the rows in the mask `rows`."""
    weights = np.ones(len(plan.rows)) * rows
    members = sparse.csc_array((weights, (plan.clusters, np.arange(len(weights)))))
    spans = (slice(start, start + _BLOCK_ROWS) for start in range(0, len(weights), _BLOCK_ROWS))
    return sum(members[:, span] @ embeddings[span] for span in spans) / members.sum(1)[:, None]


def _cosines(a: np.ndarray, b: np.ndarray) -> list[float | None]:
    lengths = np.linalg.norm(a, axis=1) * np.linalg.norm(b, axis=1)
    return [p / n if n > 1e-20 else None for p, n in zip((a * b).sum(1), lengths, strict=True)]
