"""Every row."""

from cluster_ds.config import Config
from cluster_ds.selection.plan import Plan
from cluster_ds.selection.pool import Pool


def select_full(config: Config, pool: Pool) -> Plan:
    return Plan.unclustered("full", pool.examples.rows, slice(None))
