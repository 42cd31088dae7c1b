"""Choosing rows. Every method is a function from a `Pool` to a `Plan`."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cluster_ds.config import Config
from cluster_ds.console import log
from cluster_ds.selection.budget import Keep, count_within, rows_per_group
from cluster_ds.selection.candidates import draw_candidates
from cluster_ds.selection.cluster import cluster_pool, select_cluster, share_of_each
from cluster_ds.selection.full import select_full
from cluster_ds.selection.ifd import select_ifd
from cluster_ds.selection.less import select_less
from cluster_ds.selection.order import in_matched_order
from cluster_ds.selection.plan import Plan
from cluster_ds.selection.pool import Pool
from cluster_ds.selection.random import select_random
from cluster_ds.selection.s2l import select_s2l
from cluster_ds.selection.uniform import select_uniform

_METHODS: dict[str, Callable[[Config, Pool], Plan]] = {
    "cluster": select_cluster,
    "full": select_full,
    "uniform": select_uniform,
}
# These rank or draw rows, and are told how many to keep.
_COUNTED_METHODS: dict[str, Callable[[Config, Pool, Keep], Plan]] = {
    "random": select_random,
    "ifd": select_ifd,
    "less": select_less,
    "s2l": select_s2l,
}


def select(config: Config, pool: Pool) -> Plan:
    """Every worker calls this, and gets the same plan."""
    name, start = config.selection.method, pool.clock.cost()
    own, candidates = draw_candidates(config, pool)
    if name in _METHODS:
        plan = _METHODS[name](own, candidates)
    else:
        paused = pool.clock.cost()
        keep = _keeper(own, candidates)
        start += pool.clock.cost() - paused  # matching CluSTER's count is no part of the cost
        plan = _COUNTED_METHODS[name](own, candidates, keep)
    if candidates is not pool:
        plan = plan.spread_over(pool.examples.rows)
    return replace(in_order(config, pool, plan), seconds=pool.clock.cost() - start)


def in_order(config: Config, pool: Pool, plan: Plan) -> Plan:
    """The plan with the order that `train.order` asks for, unless it has one."""
    if plan.ordered or config.train.order != "matched":
        return plan
    return in_matched_order(config, pool, plan)


def _keeper(config: Config, pool: Pool) -> Keep:
    settings, lengths = config.selection, pool.examples.lengths
    if tokens := settings.budget_tokens:
        return lambda choose: choose(count_within(tokens, lengths, choose, len(lengths)))
    if settings.budget is not None:
        count = rows_per_group(settings.budget, len(lengths), groups=1)
    else:
        log.info("Clustering to keep as many rows as CluSTER would; selection.budget skips this.")
        sizes = np.bincount(cluster_pool(config, pool).clusters)
        count = len(sizes) * share_of_each(settings, sizes)
        pool.embedded.clear()  # or an order would seem to get them for nothing
    return lambda choose: choose(count)
