"""Choosing rows. Every method is a function from a `Pool` to a `Plan`."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from cluster_ds.config import Config
from cluster_ds.console import log
from cluster_ds.selection.budget import rows_per_group
from cluster_ds.selection.cluster import select_cluster
from cluster_ds.selection.full import select_full
from cluster_ds.selection.ifd import select_ifd
from cluster_ds.selection.less import select_less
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
# These are told how many rows to keep.
_COUNTED_METHODS: dict[str, Callable[[Config, Pool, int], Plan]] = {
    "random": select_random,
    "ifd": select_ifd,
    "less": select_less,
    "s2l": select_s2l,
}


def select(config: Config, pool: Pool) -> Plan:
    """Every worker calls this, and gets the same plan."""
    name = config.selection.method
    if name in _METHODS:
        method = partial(_METHODS[name], config, pool)
    else:  # matching CluSTER's count is no part of the method's cost
        method = partial(_COUNTED_METHODS[name], config, pool, _rows_to_keep(config, pool))
    start = pool.clock.cost()
    plan = method()
    return replace(plan, seconds=pool.clock.cost() - start)


def _rows_to_keep(config: Config, pool: Pool) -> int:
    if config.selection.budget is not None:
        return rows_per_group(config.selection.budget, len(pool.examples), groups=1)
    log.info("Clustering to keep as many rows as CluSTER would; selection.budget skips this.")
    return int(select_cluster(config, pool).kept.sum())
