"""CluSTER: embed, cluster, pick, weigh."""

import numpy as np

from cluster_ds.config import Config, SelectionConfig
from cluster_ds.errors import UserError
from cluster_ds.selection.budget import rows_per_cluster, rows_per_group, size_cap
from cluster_ds.selection.embeddings import cached_embeddings
from cluster_ds.selection.kmeans import Clustering, bounded_kmeans
from cluster_ds.selection.plan import Plan
from cluster_ds.selection.pool import Pool


def select_cluster(config: Config, pool: Pool) -> Plan:
    settings, n_rows = config.selection, len(pool.examples)
    k = settings.cluster_count(pool.workers.count)
    if k > n_rows:
        raise UserError(
            f"selection.k={k} asks for more clusters than there are rows ({n_rows}). "
            "Lower it, or bring more data."
        )
    floor = 1 if settings.budget is None else rows_per_group(settings.budget, n_rows, k)
    cap = size_cap(settings.alpha, n_rows, k)

    with pool.clock("embed"):
        embeddings = cached_embeddings(config, pool)

    def decide() -> Plan:
        assert embeddings is not None
        device = pool.workers.device
        clustering = bounded_kmeans(
            embeddings, k, floor, cap, settings.restarts, config.seed, device
        )
        return plan_from_clusters(clustering, pool.examples.rows, settings, config.seed)

    # Once, not on every worker: a seed does not make cuML repeatable (rapidsai/cuml#5731).
    with pool.clock("cluster"):
        return pool.workers.on_main(decide)


def plan_from_clusters(
    clustering: Clustering, rows: np.ndarray, settings: SelectionConfig, seed: int
) -> Plan:
    clusters, distances = clustering
    sizes = np.bincount(clusters)
    n_rows, k = len(clusters), len(sizes)
    if settings.budget is not None:
        count = rows_per_group(settings.budget, n_rows, k)
    else:
        count = rows_per_cluster(settings.r or 1.0, sizes)

    if settings.pick == "random":
        priority = np.random.default_rng(seed).random(n_rows)
    else:
        priority = -distances if settings.pick == "peripheral" else distances
    by_cluster = np.lexsort((priority, clusters))
    selected = np.zeros(n_rows, dtype=bool)
    for start in sizes.cumsum() - sizes:
        selected[by_cluster[start : start + count]] = True

    weights = sizes * k / n_rows if settings.weighting else np.ones(k)
    return Plan("cluster", rows, clusters, distances, selected, weights)
