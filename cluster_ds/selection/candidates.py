"""The rows that a method gets to see: without near-duplicates, or only a random part."""

import math

import numpy as np

from cluster_ds.config import Config, assign
from cluster_ds.console import log
from cluster_ds.selection.budget import rows_per_group
from cluster_ds.selection.duplicates import near_duplicates
from cluster_ds.selection.pool import Pool


def draw_candidates(config: Config, pool: Pool) -> tuple[Config, Pool]:
    """The candidates, and settings that keep as much of them as `config` would of all rows."""
    settings, n_rows = config.selection, len(pool.examples)
    multiple = None if settings.method in ("full", "random") else settings.pool
    if not (multiple or settings.deduplicate):
        return config, pool
    is_copy = _copies_in(pool) if settings.deduplicate else np.zeros(n_rows, dtype=bool)
    order = np.argsort(np.random.default_rng([config.seed, 6]).random(n_rows) + is_copy)
    k = (
        min(settings.cluster_count(pool.workers.count), n_rows)
        if settings.draws_from_clusters
        else 1
    )
    kept = k * rows_per_group(settings.budget, n_rows, k) if settings.budget else None

    def rows_for(budgets: float) -> int:
        if tokens := settings.budget_tokens:
            return 1 + int(pool.examples.lengths[order].cumsum().searchsorted(budgets * tokens))
        return math.ceil(round(budgets * (kept or 0), 6))

    size = min(n_rows - int(is_copy.sum()), rows_for(multiple) if multiple else n_rows)
    if settings.method != "full":  # a budget that needs copies gets them
        size = max(size, rows_for(1), k)
    done = {"selection.pool": None, "selection.deduplicate": False}
    if size >= n_rows:
        return assign(config, done), pool
    log.info(f"Selecting from {size:,} candidates of the {n_rows:,} rows.")
    own = assign(config, {**done, "selection.budget": kept and kept / size})
    return own, pool.take(np.sort(order[:size]))


def _copies_in(pool: Pool) -> np.ndarray:
    with pool.clock("cluster"):
        is_copy = pool.workers.on_main(lambda: near_duplicates(pool.examples))
    log.info(
        f"{is_copy.sum():,} rows nearly repeat an earlier one, and are left out if they can be."
    )
    return is_copy
