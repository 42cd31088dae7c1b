"""`selection.pool`: a method sees only a random part of the rows."""

import math

import numpy as np

from cluster_ds.config import Config, assign
from cluster_ds.console import log
from cluster_ds.selection.budget import rows_per_group
from cluster_ds.selection.pool import Pool


def draw_candidates(config: Config, pool: Pool) -> tuple[Config, Pool]:
    """The candidates, and settings that keep as much of them as `config` would of all rows."""
    settings, lengths = config.selection, pool.examples.lengths
    if settings.pool is None or settings.method in ("full", "random"):
        return config, pool
    order = np.random.default_rng([config.seed, 6]).permutation(len(lengths))
    k = settings.cluster_count(pool.workers.count) if settings.draws_from_clusters else 1
    if settings.budget is None:
        assert settings.budget_tokens
        kept = None
        size = 1 + int(lengths[order].cumsum().searchsorted(settings.pool * settings.budget_tokens))
    else:
        kept = k * rows_per_group(settings.budget, len(lengths), min(k, len(lengths)))
        size = math.ceil(round(settings.pool * kept, 6))
    if (size := max(size, k)) >= len(lengths):
        log.info(f"selection.pool={settings.pool:g} leaves no row out at this budget.")
        return config, pool
    log.info(f"Selecting from {size:,} random candidates of the {len(lengths):,} rows.")
    budget = kept and kept / size
    return assign(config, {"selection.budget": budget}), pool.take(np.sort(order[:size]))
