"""What selection would keep, and how long it would take."""

import logging
import math
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from cluster_ds.config import Config, assign
from cluster_ds.console import log
from cluster_ds.data.examples import Examples
from cluster_ds.models.runner import Runner, row_losses
from cluster_ds.models.sharding import for_inference
from cluster_ds.selection import Pool, select
from cluster_ds.selection.budget import rows_per_cluster, rows_per_group
from cluster_ds.selection.cluster import first_of_each, priority_of
from cluster_ds.selection.embeddings import stored_embeddings
from cluster_ds.selection.plan import Plan

_SAMPLE_SHARE, _LEAST_ROWS, _MOST_ROWS, _ROWS_PER_CLUSTER = 0.02, 128, 4096, 16
_MORE_FOR_R = 4  # r hangs on the size of the smallest cluster, which a small sample gets wrong
_PASSES = ("embed", "score", "warm_up")  # the phases whose time follows the tokens


@dataclass(frozen=True)
class Preview:
    plan: Plan
    examples: Examples  # those that the plan is of: the pool, or a sample of it
    rows_per_epoch: int  # of the real job
    seconds: float

    @property
    def kept(self) -> Examples:
        return self.examples.take(self.plan.selected)


def preview(config: Config, pool: Pool, given: Plan | None) -> Preview:
    """The real plan where that needs no long pass of the model, and otherwise a sample's."""
    settings, n_rows = config.selection, len(pool.examples)
    budget, k = settings.budget, settings.cluster_count(pool.workers.count)
    size = max(round(n_rows * _SAMPLE_SHARE), _LEAST_ROWS) * (1 if budget else _MORE_FOR_R)
    size = max(min(size, _MOST_ROWS), _ROWS_PER_CLUSTER * k)
    _ = pool.weights_digest  # here, where every worker asks and no clock runs
    if given or 2 * size >= n_rows or _needs_no_pass(config, pool):
        plan = given or select(config, pool)
        seconds = sum(pool.clock.seconds().get(phase, 0) for phase in (*_PASSES, "cluster"))
        return Preview(plan, pool.examples, plan.k * int(plan.kept.max()), seconds)

    drawn = np.sort(np.random.default_rng([config.seed, 5]).permutation(n_rows)[:size])
    sample = pool.take(drawn)
    log.info(f"Selecting from a sample of {size:,} rows.")
    with for_inference(pool.model, config) as engine:  # a first batch is slower than any other
        runner = Runner(pool.model, engine, pool.workers, config.train.micro_batch_tokens)
        first = sample.examples.take(slice(8 * pool.workers.count))
        replace(runner, shows_progress=False).collect(row_losses, first, "Warming up")
    with _on_a_sample(config, size, k) as own:
        plan = select(own, sample)
    spent, scale = pool.clock.seconds(), pool.examples.lengths.sum() / sample.examples.lengths.sum()
    seconds = scale * sum(spent.get(phase, 0) for phase in _PASSES) + spent["cluster"]

    if budget:
        share = rows_per_group(budget, n_rows, plan.k)
        if settings.method == "uniform" and budget == 1:
            share = int(plan.sizes.max()) * n_rows // size
    else:
        share = rows_per_cluster(settings.r or 1, plan.kept * n_rows // size, warns=False)
        if settings.method == "cluster":
            priority = priority_of(settings.pick, plan.distances, config.seed)
            selected = first_of_each(plan.clusters, priority, math.ceil(share * size / n_rows))
            plan = replace(plan, selected=selected)
    return Preview(plan, sample.examples, share * plan.k, float(seconds))


def _needs_no_pass(config: Config, pool: Pool) -> bool:
    method = config.selection.method
    if method == "full" or (method == "random" and config.selection.budget is not None):
        return True
    if method not in ("cluster", "uniform", "random"):
        return False
    return pool.workers.on_main(lambda: stored_embeddings(config, pool) is not None)


@contextmanager
def _on_a_sample(config: Config, size: int, k: int) -> Iterator[Config]:
    """Settings that keep some rows of so few, and a cache that holds nothing but the tokens.

    What the method would say of its rows is not true of the pool, and is not shown.
    """
    settings, hush = config.selection, logging.Filter("nothing")
    budget = settings.budget and max(settings.budget, 4 * k / size)
    values = {"selection.budget": budget, "selection.r": None if budget else 1.0}
    if not settings.target_path:
        values["selection.target_rows"] = None
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "tokens").symlink_to(config.cache_folder().resolve() / "tokens")
        log.addFilter(hush)
        try:
            yield assign(config, {**values, "cache_dir": folder})
        finally:
            log.removeFilter(hush)
