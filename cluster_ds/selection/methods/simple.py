"""The baselines that score no rows: `full`, `random` and `uniform`."""

import numpy as np

from cluster_ds.config import Config
from cluster_ds.console import log
from cluster_ds.selection.budget import ApplyBudget, count_within_tokens
from cluster_ds.selection.clustering import cluster_pool, kept_per_cluster, pick_priority
from cluster_ds.selection.plan import Plan
from cluster_ds.selection.pool import Pool
from cluster_ds.selection.ranking import members_of, ranks_within


def select_full(config: Config, pool: Pool) -> Plan:
    return Plan.unclustered("full", pool.examples.rows, slice(None))


def select_random(config: Config, pool: Pool, apply_budget: ApplyBudget) -> Plan:
    """Keeps a uniform random sample. This is the baseline that selection has to beat."""
    order = np.random.default_rng(config.seed).permutation(len(pool.examples))
    plan = Plan.unclustered("random", pool.examples.rows, apply_budget(lambda count: order[:count]))
    if config.selection.resample:
        return plan.resampled([order], config.selection.budget_tokens, pool.examples.lengths)
    return plan


def select_uniform(config: Config, pool: Pool) -> Plan:
    """Keeps equally many random rows from each of CluSTER's clusters, without weights.

    A cluster that is smaller than its share is kept whole, and the sampler repeats its rows.
    """
    clusters, distances = cluster_pool(config, pool)
    sizes = np.bincount(clusters)
    ranks = ranks_within(clusters, pick_priority("random", distances, config.seed))
    if tokens := config.selection.budget_tokens:
        members = members_of(clusters, ranks)

        def with_repeats(count: int) -> np.ndarray:
            return np.concatenate([np.resize(rows, count) for rows in members])

        per_cluster = count_within_tokens(tokens, pool.examples.lengths, with_repeats, sizes.max())
    else:
        is_full = config.selection.budget == 1
        per_cluster = int(sizes.max()) if is_full else kept_per_cluster(config.selection, sizes)
    if repeats := int((per_cluster - sizes).clip(0).sum()):
        log.info(
            f"An epoch takes {per_cluster:,} rows from each cluster, so it has "
            f"{per_cluster * len(sizes):,}, of which {repeats:,} are repeats from the smaller "
            "clusters."
        )
    selected = ranks < per_cluster
    return Plan("uniform", pool.examples.rows, clusters, distances, selected, np.ones(len(sizes)))
