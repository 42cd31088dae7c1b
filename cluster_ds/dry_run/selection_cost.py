"""What selection would keep, and how long it would take."""

import logging
import math
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from cluster_ds.config import Config, SelectionConfig, with_overrides
from cluster_ds.console import log
from cluster_ds.data.examples import Examples
from cluster_ds.distributed.zero import inference_engine
from cluster_ds.models.packed.inference import InferenceRunner, row_losses
from cluster_ds.selection.budget import rows_per_cluster, rows_per_group
from cluster_ds.selection.candidates import draw_candidates
from cluster_ds.selection.clustering import pick_priority
from cluster_ds.selection.embeddings import stored_embeddings
from cluster_ds.selection.plan import Plan
from cluster_ds.selection.pool import Pool
from cluster_ds.selection.ranking import first_of_each
from cluster_ds.selection.select import apply_train_order, select_plan
from cluster_ds.timing import SELECTION_PHASES

_SAMPLE_SHARE, _LEAST_ROWS, _MOST_ROWS, _ROWS_PER_CLUSTER = 0.02, 128, 4096, 16
_MORE_FOR_R = 4  # r hangs on the size of the smallest cluster, which a small sample gets wrong


@dataclass(frozen=True)
class SelectionCost:
    plan: Plan
    examples: Examples  # those that the plan is of: the pool, or a sample of it
    rows_per_epoch: int  # of the real job
    seconds: float

    @property
    def kept(self) -> Examples:
        return self.examples.take(self.plan.selected)


def estimate_selection(config: Config, pool: Pool, saved_plan: Plan | None) -> SelectionCost:
    """The real plan where that needs no long pass of the model, and otherwise a sample's."""
    _ = pool.weights_hash  # here, where every worker asks and no clock runs
    if saved_plan:
        plan = apply_train_order(config, pool, saved_plan)
    else:
        config, pool = draw_candidates(config, pool)
        size = _sample_size(config.selection, pool)
        if 2 * size < len(pool.examples) and not _needs_no_pass(config, pool):
            return _from_a_sample(config, pool, size)
        plan = select_plan(config, pool)
    seconds = sum(pool.clock.seconds().get(phase, 0) for phase in SELECTION_PHASES)
    return SelectionCost(plan, pool.examples, plan.k * int(plan.kept.max()), seconds)


def _sample_size(settings: SelectionConfig, pool: Pool) -> int:
    size = max(round(len(pool.examples) * _SAMPLE_SHARE), _LEAST_ROWS)
    size *= _MORE_FOR_R if settings.size[0] == "r" else 1
    k = settings.cluster_count(pool.workers.count)
    return max(min(size, _MOST_ROWS), _ROWS_PER_CLUSTER * k)


def _from_a_sample(config: Config, pool: Pool, size: int) -> SelectionCost:
    settings, n_rows, tokens = config.selection, len(pool.examples), pool.examples.lengths.sum()
    method = settings.traits
    drawn = np.sort(np.random.default_rng([config.seed, 5]).permutation(n_rows)[:size])
    sample = pool.take(drawn)
    log.info(f"Selecting from a sample of {size:,} rows.")
    with inference_engine(pool.model, config) as engine:  # a first batch is slower than any other
        runner = InferenceRunner(pool.model, engine, pool.workers, config.train.micro_batch_tokens)
        first = sample.examples.take(slice(8 * pool.workers.count))
        replace(runner, shows_progress=False).collect(row_losses, first, "Warming up")
    budget = min(1, settings.budget_tokens / tokens) if settings.budget_tokens else settings.budget
    with _on_a_sample(config, budget, size, settings.cluster_count(pool.workers.count)) as own:
        plan = select_plan(own, sample)
    spent, scale = pool.clock.seconds(), tokens / sample.examples.lengths.sum()
    passes = sum(spent.get(phase, 0) for phase in SELECTION_PHASES if phase != "cluster")

    if method.keeps_all_rows:
        share = n_rows
    elif settings.budget_tokens:
        each = plan.k * sample.examples.lengths[plan.selected].mean()
        share = int(np.clip(settings.budget_tokens / each, 1, n_rows // plan.k))
    elif budget:
        share = rows_per_group(budget, n_rows, plan.k)
        if method.uses_clusters and not method.budget_sets_floor and budget == 1:
            share = int(plan.sizes.max()) * n_rows // size
    else:
        share = rows_per_cluster(settings.r or 1, plan.kept * n_rows // size, warns=False)
        if "pick" in method.own_keys:
            pick = "random" if settings.pick == "matched" else settings.pick  # as typical
            priority = pick_priority(pick, plan.distances, config.seed)
            selected = first_of_each(plan.clusters, priority, math.ceil(share * size / n_rows))
            plan = replace(plan, selected=selected)
    return SelectionCost(
        plan, sample.examples, share * plan.k, float(scale * passes + spent["cluster"])
    )


def _needs_no_pass(config: Config, pool: Pool) -> bool:
    settings = config.selection
    method = settings.traits
    if method.runs_model:
        return False
    # A method that ranks rows clusters them only to turn `selection.r` into a row count.
    is_drawn = method.keeps_all_rows or (method.ranks_rows and settings.r is None)
    if settings.embedding == "tokens" or (is_drawn and config.train.order == "shuffled"):
        return True
    return pool.workers.on_main(lambda: stored_embeddings(config, pool) is not None)


@contextmanager
def _on_a_sample(config: Config, budget: float | None, size: int, k: int) -> Iterator[Config]:
    """Settings that keep some rows of so few, and a cache that holds nothing but the tokens.

    What the method would say of its rows is not true of the pool, and is not shown.
    """
    settings, hush = config.selection, logging.Filter("nothing")
    budget = budget and max(budget, 4 * k / size)
    values = {"selection.budget": budget, "selection.r": None if budget else 1.0}
    values["selection.budget_tokens"] = None
    if not settings.target_path:
        values["selection.target_rows"] = None
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "tokens").symlink_to(config.cache_folder().resolve() / "tokens")
        log.addFilter(hush)
        try:
            yield with_overrides(config, {**values, "cache_dir": folder})
        finally:
            log.removeFilter(hush)
