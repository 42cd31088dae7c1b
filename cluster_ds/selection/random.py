"""A uniform draw: the baseline that selection has to beat."""

import numpy as np

from cluster_ds.config import Config
from cluster_ds.console import log
from cluster_ds.selection.budget import rows_per_group
from cluster_ds.selection.cluster import select_cluster
from cluster_ds.selection.plan import Plan
from cluster_ds.selection.pool import Pool


def select_random(config: Config, pool: Pool) -> Plan:
    n_rows = len(pool.examples)
    if config.selection.budget is not None:
        count = rows_per_group(config.selection.budget, n_rows, groups=1)
    else:
        log.info("Clustering to keep as many rows as CluSTER would; selection.budget skips this.")
        count = int(select_cluster(config, pool).kept.sum())
    selected = np.zeros(n_rows, dtype=bool)
    selected[np.random.default_rng(config.seed).permutation(n_rows)[:count]] = True
    return Plan.unclustered("random", pool.examples.rows, selected)
