"""CluSTER: embed, cluster, pick, weigh."""

from collections.abc import Iterator

import numpy as np

from cluster_ds.config import Config, SelectionConfig, assign
from cluster_ds.console import log
from cluster_ds.errors import UserError
from cluster_ds.selection.budget import rows_per_cluster, rows_per_group, size_cap
from cluster_ds.selection.embeddings import cached_embeddings
from cluster_ds.selection.kmeans import Clustering, bounded_kmeans
from cluster_ds.selection.passes import cached
from cluster_ds.selection.plan import Plan
from cluster_ds.selection.pool import Pool


def select_cluster(config: Config, pool: Pool) -> Plan:
    clustering = cluster_pool(config, pool)
    return pool.workers.on_main(
        lambda: plan_from_clusters(clustering, pool.examples.rows, config.selection, config.seed)
    )


def size_bounds(settings: SelectionConfig, n_rows: int, k: int) -> tuple[int, int]:
    """Only CluSTER's own budget sets a floor; the baselines see the paper's clusters."""
    if k > n_rows:
        raise UserError(
            f"selection.k={k} asks for more clusters than there are rows ({n_rows}). "
            "Lower it, or bring more data."
        )
    budget = settings.budget if settings.method == "cluster" else None
    floor = 1 if budget is None else rows_per_group(budget, n_rows, k)
    return floor, size_cap(settings.alpha, n_rows, k)


def cluster_pool(config: Config, pool: Pool) -> Clustering:
    settings, workers = config.selection, pool.workers
    k = settings.cluster_count(workers.count)
    floor, cap = size_bounds(settings, len(pool.examples), k)

    with pool.clock("embed"):
        embeddings = cached_embeddings(config, pool)

    arguments = (k, floor, cap, settings.restarts, config.seed)

    def compute(first: int) -> Iterator[np.ndarray]:
        # Once, not on every worker: a seed does not make cuML repeatable (rapidsai/cuml#5731).
        if embeddings is not None:
            yield np.column_stack(bounded_kmeans(embeddings, *arguments, workers.device))

    def read() -> Clustering:
        assert stored is not None
        return Clustering(stored[:, 0].astype(np.int64), stored[:, 1].astype(np.float64))

    with pool.clock("cluster"):
        stored = cached(config, pool, "clusters", pool.fingerprint(arguments), compute)
        return workers.on_main(read)


def clusters_behind(plan: Plan | None, config: Config, pool: Pool) -> Clustering:
    """The plan's, or else those that CluSTER finds, so that methods can be compared by them."""
    if plan and not np.isnan(plan.distances).any():
        return Clustering(plan.clusters, plan.distances)
    log.info("There are no clusters yet, so the pool is clustered as CluSTER would.")
    k = min(config.selection.cluster_count(1), len(pool.examples))
    return cluster_pool(assign(config, {"selection.k": k}), pool)


def plan_from_clusters(
    clustering: Clustering, rows: np.ndarray, settings: SelectionConfig, seed: int
) -> Plan:
    clusters, distances = clustering
    sizes = np.bincount(clusters)
    n_rows, k = len(clusters), len(sizes)
    priority = priority_of(settings.pick, distances, seed)
    selected = first_of_each(clusters, priority, share_of_each(settings, sizes))
    weights = sizes * k / n_rows if settings.weighting else np.ones(k)
    return Plan("cluster", rows, clusters, distances, selected, weights)


def priority_of(pick: str, distances: np.ndarray, seed: int) -> np.ndarray:
    if pick == "random":
        return np.random.default_rng(seed).random(len(distances))
    return -distances if pick == "peripheral" else distances


def share_of_each(settings: SelectionConfig, sizes: np.ndarray) -> int:
    if settings.budget is None:
        return rows_per_cluster(settings.r or 1.0, sizes)
    return rows_per_group(settings.budget, int(sizes.sum()), len(sizes))


def first_of_each(groups: np.ndarray, priority: np.ndarray, counts: int | np.ndarray) -> np.ndarray:
    """Marks the rows of lowest `priority` in every group: `counts` of them, or all that it has."""
    sizes, order = np.bincount(groups), np.lexsort((priority, groups))
    ranks = np.empty(len(groups), dtype=np.int64)
    ranks[order] = np.arange(len(groups)) - np.repeat(sizes.cumsum() - sizes, sizes)
    return ranks < np.broadcast_to(counts, sizes.shape)[groups]
