"""CluSTER: embed, cluster, pick, weigh."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from cluster_ds.config import Config, SelectionConfig, assign
from cluster_ds.console import log
from cluster_ds.data.examples import Examples
from cluster_ds.errors import UserError
from cluster_ds.selection.budget import count_within, rows_per_cluster, rows_per_group, size_cap
from cluster_ds.selection.embeddings import embed, points_of
from cluster_ds.selection.herding import herded
from cluster_ds.selection.kmeans import Clustering, bounded_kmeans
from cluster_ds.selection.order import follow
from cluster_ds.selection.passes import cached
from cluster_ds.selection.plan import Plan
from cluster_ds.selection.pool import Pool
from cluster_ds.selection.ranking import Ranking, members_of, ranks_within


def select_cluster(config: Config, pool: Pool) -> Plan:
    settings, examples = config.selection, pool.examples

    def decide(clustering: Clustering) -> Plan:
        if settings.pick == "matched":
            points = points_of(config, pool, embed(config, pool))
            ranking = herded(points, clustering.clusters, config.seed)
        else:
            ranking = Ranking.by(priority_of(settings.pick, clustering.distances, config.seed))
        plan = plan_from_clusters(clustering, ranking, examples, settings)
        is_in_order = settings.pick == config.train.order == "matched"
        return follow(plan, ranking) if is_in_order else plan

    floor = 1
    while True:
        clustering = cluster_pool(config, pool, floor)
        with pool.clock("cluster"):
            plan = pool.workers.on_main(partial(decide, clustering))
        # Short rows can use up the smallest cluster before they use up a budget in tokens.
        spent, smallest = int(examples.lengths[plan.selected].sum()), int(plan.sizes.min())
        floor = min(smallest * (settings.budget_tokens or 0) // spent, len(examples) // plan.k)
        if plan.kept.max() < smallest or floor <= smallest:
            return plan


def size_bounds(settings: SelectionConfig, lengths: np.ndarray, k: int) -> tuple[int, int]:
    """Only CluSTER's own budget sets a floor; the baselines see the paper's clusters."""
    if k > (n_rows := len(lengths)):
        raise UserError(
            f"selection.k={k} asks for more clusters than there are rows ({n_rows}). "
            "Lower it, or bring more data."
        )
    floor = 1
    if settings.method == "cluster" and settings.budget is not None:
        floor = rows_per_group(settings.budget, n_rows, k)
    elif settings.method == "cluster" and settings.budget_tokens is not None:
        floor = int(np.clip(settings.budget_tokens / lengths.mean() / k, 1, n_rows // k))
    return floor, size_cap(settings.alpha, n_rows, k)


def cluster_pool(config: Config, pool: Pool, least: int = 1) -> Clustering:
    settings, workers = config.selection, pool.workers
    k = settings.cluster_count(workers.count)
    floor, cap = size_bounds(settings, pool.examples.lengths, k)
    embeddings, name = embed(config, pool)
    arguments = (k, max(floor, least), cap, settings.restarts, config.seed)

    def compute(first: int) -> Iterator[np.ndarray]:
        # Once, not on every worker: a seed does not make cuML repeatable (rapidsai/cuml#5731).
        if embeddings is not None:
            found = bounded_kmeans(embeddings, *arguments, workers.device, settings.standardize)
            yield np.column_stack(found)

    def read() -> Clustering:
        assert stored is not None
        return Clustering(stored[:, 0].astype(np.int64), stored[:, 1].astype(np.float64))

    with pool.clock("cluster"):
        key = pool.fingerprint(name, arguments, settings.standardize)
        stored = cached(config, pool, "clusters", key, compute)
        return workers.on_main(read)


def clusters_behind(plan: Plan | None, config: Config, pool: Pool) -> Clustering:
    """The plan's, or else those that CluSTER finds, so that methods can be compared by them."""
    if plan and not np.isnan(plan.distances).any():
        return Clustering(plan.clusters, plan.distances)
    log.info("Not every row has a cluster yet, so the pool is clustered as CluSTER would.")
    k = min(config.selection.cluster_count(1), len(pool.examples))
    papers = {"selection.k": k, "selection.embedding": "gradient", "selection.embed_model": None}
    return cluster_pool(assign(config, papers), pool)


def plan_from_clusters(
    clustering: Clustering, ranking: Ranking, examples: Examples, settings: SelectionConfig
) -> Plan:
    clusters, distances = clustering
    sizes, ranks = np.bincount(clusters), ranks_within(clusters, ranking.priority)
    n_rows, k = len(clusters), len(sizes)
    if tokens := settings.budget_tokens:
        share = count_within(tokens, examples.lengths, lambda count: ranks < count, sizes.min())
    else:
        share = share_of_each(settings, sizes)
    weights = sizes * k / n_rows if settings.weighting else np.ones(k)
    plan = Plan("cluster", examples.rows, clusters, distances, ranks < share, weights)
    if settings.resample:
        return plan.resampled(members_of(clusters, ranks), settings.budget_tokens, examples.lengths)
    return plan


def priority_of(pick: str, distances: np.ndarray, seed: int) -> np.ndarray:
    if pick == "random":
        return np.random.default_rng(seed).random(len(distances))
    return -distances if pick == "peripheral" else distances


def share_of_each(settings: SelectionConfig, sizes: np.ndarray) -> int:
    if settings.budget is None:
        return rows_per_cluster(settings.r or 1.0, sizes)
    return rows_per_group(settings.budget, int(sizes.sum()), len(sizes))
