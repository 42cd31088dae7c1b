"""A uniform draw: the baseline that selection has to beat."""

import numpy as np

from cluster_ds.config import Config
from cluster_ds.selection.plan import Plan
from cluster_ds.selection.pool import Pool


def select_random(config: Config, pool: Pool, count: int) -> Plan:
    drawn = np.random.default_rng(config.seed).permutation(len(pool.examples))[:count]
    return Plan.unclustered("random", pool.examples.rows, drawn)
