"""Choosing rows. Every method is a function from a `Pool` to a `Plan`."""

from collections.abc import Callable

from cluster_ds.config import Config
from cluster_ds.selection.cluster import select_cluster
from cluster_ds.selection.full import select_full
from cluster_ds.selection.plan import Plan
from cluster_ds.selection.pool import Pool
from cluster_ds.selection.random import select_random

_METHODS: dict[str, Callable[[Config, Pool], Plan]] = {
    "cluster": select_cluster,
    "full": select_full,
    "random": select_random,
}


def select(config: Config, pool: Pool) -> Plan:
    """Every worker calls this, and gets the same plan."""
    return _METHODS[config.selection.method](config, pool)
