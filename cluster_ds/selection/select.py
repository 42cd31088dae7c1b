"""Choosing rows. Every method is a function from a `Pool` to a `Plan`."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cluster_ds.config import Config
from cluster_ds.console import log
from cluster_ds.selection.budget import ApplyBudget, count_within, rows_per_group
from cluster_ds.selection.candidates import draw_candidates
from cluster_ds.selection.clustering import cluster_pool, kept_per_cluster
from cluster_ds.selection.matched_order import apply_matched_order
from cluster_ds.selection.methods.cluster import select_cluster
from cluster_ds.selection.methods.ifd import select_ifd
from cluster_ds.selection.methods.less import select_less
from cluster_ds.selection.methods.s2l import select_s2l
from cluster_ds.selection.methods.simple import select_full, select_random, select_uniform
from cluster_ds.selection.plan import Plan
from cluster_ds.selection.pool import Pool

_METHODS: dict[str, Callable[[Config, Pool], Plan]] = {
    "cluster": select_cluster,
    "full": select_full,
    "uniform": select_uniform,
}
# These rank or draw rows, and are told how many to keep.
_COUNTED_METHODS: dict[str, Callable[[Config, Pool, ApplyBudget], Plan]] = {
    "random": select_random,
    "ifd": select_ifd,
    "less": select_less,
    "s2l": select_s2l,
}


def select_plan(config: Config, pool: Pool) -> Plan:
    """Every worker calls this, and gets the same plan."""
    name, start = config.selection.method, pool.clock.elapsed_with_cached()
    own, candidates = draw_candidates(config, pool)
    if name in _METHODS:
        plan = _METHODS[name](own, candidates)
    else:
        paused = pool.clock.elapsed_with_cached()
        apply_budget = _budget_fn(own, candidates)
        start += (
            pool.clock.elapsed_with_cached() - paused
        )  # matching CluSTER's count is no part of the cost
        plan = _COUNTED_METHODS[name](own, candidates, apply_budget)
    if candidates is not pool:
        plan = plan.spread_over(pool.examples.rows)
    return replace(
        apply_train_order(config, pool, plan), seconds=pool.clock.elapsed_with_cached() - start
    )


def apply_train_order(config: Config, pool: Pool, plan: Plan) -> Plan:
    """The plan with the order that `train.order` asks for, unless it has one."""
    if plan.ordered or config.train.order != "matched":
        return plan
    return apply_matched_order(config, pool, plan)


def _budget_fn(config: Config, pool: Pool) -> ApplyBudget:
    settings, lengths = config.selection, pool.examples.lengths
    if tokens := settings.budget_tokens:
        return lambda choose: choose(count_within(tokens, lengths, choose, len(lengths)))
    if settings.budget is not None:
        count = rows_per_group(settings.budget, len(lengths), groups=1)
    else:
        log.info("Clustering to keep as many rows as CluSTER would; selection.budget skips this.")
        sizes = np.bincount(cluster_pool(config, pool).clusters)
        count = len(sizes) * kept_per_cluster(settings, sizes)
        pool.embedded.clear()  # or an order would seem to get them for nothing
    return lambda choose: choose(count)
