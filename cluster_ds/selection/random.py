"""A uniform draw: the baseline that selection has to beat."""

import numpy as np

from cluster_ds.config import Config
from cluster_ds.selection.budget import Keep
from cluster_ds.selection.plan import Plan
from cluster_ds.selection.pool import Pool


def select_random(config: Config, pool: Pool, keep: Keep) -> Plan:
    order = np.random.default_rng(config.seed).permutation(len(pool.examples))
    plan = Plan.unclustered("random", pool.examples.rows, keep(lambda count: order[:count]))
    if config.selection.resample:
        return plan.resampled([order], config.selection.budget_tokens, pool.examples.lengths)
    return plan
