"""Clusters the pool's embeddings within the size bounds, and caches the result."""

from collections.abc import Iterator

import numpy as np

from cluster_ds.config import Config, SelectionConfig, with_overrides
from cluster_ds.console import log
from cluster_ds.errors import UserError
from cluster_ds.selection.budget import rows_per_cluster, rows_per_group, size_cap
from cluster_ds.selection.cache import compute_cached
from cluster_ds.selection.embeddings import embed
from cluster_ds.selection.kmeans.bounded import Clustering, bounded_kmeans
from cluster_ds.selection.plan import Plan
from cluster_ds.selection.pool import Pool


def size_bounds(settings: SelectionConfig, lengths: np.ndarray, k: int) -> tuple[int, int]:
    """Returns the minimum and maximum cluster size.

    Only CluSTER's budget raises the minimum. The baselines get the clusters of the paper.
    """
    if k > (n_rows := len(lengths)):
        raise UserError(
            f"selection.k={k} asks for more clusters than there are rows ({n_rows}). "
            "Lower it, or bring more data."
        )
    floor = 1
    if settings.traits.budget_sets_floor and settings.budget is not None:
        floor = rows_per_group(settings.budget, n_rows, k)
    elif settings.traits.budget_sets_floor and settings.budget_tokens is not None:
        floor = int(np.clip(settings.budget_tokens / lengths.mean() / k, 1, n_rows // k))
    return floor, size_cap(settings.alpha, n_rows, k)


def cluster_pool(config: Config, pool: Pool, min_size: int = 1) -> Clustering:
    """Embeds and clusters the pool. Every worker must call this, and each gets the same result."""
    settings, workers = config.selection, pool.workers
    k = settings.cluster_count(workers.count)
    floor, cap = size_bounds(settings, pool.examples.lengths, k)
    embeddings, embeddings_key = embed(config, pool)
    arguments = (k, max(floor, min_size), cap, settings.restarts, config.seed)
    # Rows with the same response have the same token counts, whereas a model tells them apart.
    shuffle = settings.embedding == "tokens" and k > 1

    def compute(first_row: int) -> Iterator[np.ndarray]:
        # Only rank 0 clusters, because a seed does not make cuML repeatable (rapidsai/cuml#5731).
        if embeddings is not None:
            found = bounded_kmeans(
                embeddings, *arguments, workers.device, settings.standardize, shuffle
            )
            yield np.column_stack(found)

    def read() -> Clustering:
        assert stored is not None
        return Clustering(stored[:, 0].astype(np.int64), stored[:, 1].astype(np.float64))

    with pool.clock("cluster"):
        key = pool.fingerprint(embeddings_key, arguments, settings.standardize)
        if shuffle:  # an earlier release cached these in the file's order
            key = pool.fingerprint(key, "shuffled")
        stored = compute_cached(config, pool, "clusters", key, compute)
        return workers.on_main(read)


def clusters_for_plan(plan: Plan | None, config: Config, pool: Pool) -> Clustering:
    """Returns the plan's clusters, or computes CluSTER's if any row lacks one.

    This lets methods that do not cluster be compared with CluSTER, cluster by cluster.
    """
    if plan and not np.isnan(plan.distances).any():
        return Clustering(plan.clusters, plan.distances)
    log.info("Not every row has a cluster yet, so the pool is clustered as CluSTER would.")
    k = min(config.selection.cluster_count(1), len(pool.examples))
    paper = {"selection.k": k, "selection.embedding": "gradient", "selection.embed_model": None}
    return cluster_pool(with_overrides(config, {**paper, "selection.embed_layers": None}), pool)


def pick_priority(pick: str, distances: np.ndarray, seed: int) -> np.ndarray:
    """Returns each row's priority under `selection.pick`. The lowest values are kept first."""
    if pick == "random":
        return np.random.default_rng(seed).random(len(distances))
    return -distances if pick == "peripheral" else distances


def kept_per_cluster(settings: SelectionConfig, sizes: np.ndarray) -> int:
    """Returns the rows that each cluster keeps under `selection.budget` or `selection.r`."""
    if settings.budget is None:
        return rows_per_cluster(settings.r or 1.0, sizes)
    return rows_per_group(settings.budget, int(sizes.sum()), len(sizes))
