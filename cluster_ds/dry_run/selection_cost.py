"""Estimates how many rows selection would keep, and how long it would take."""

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
from cluster_ds.random_streams import DRY_RUN_SAMPLE
from cluster_ds.selection.budget import rows_per_cluster, rows_per_group
from cluster_ds.selection.candidates import draw_candidates
from cluster_ds.selection.clustering import pick_priority
from cluster_ds.selection.embeddings import embeddings_if_cached
from cluster_ds.selection.plan import Plan
from cluster_ds.selection.pool import Pool
from cluster_ds.selection.ranking import first_of_each
from cluster_ds.selection.select import apply_train_order, select_plan
from cluster_ds.timing import SELECTION_PHASES

_SAMPLE_SHARE, _MIN_ROWS, _MAX_ROWS, _ROWS_PER_CLUSTER = 0.02, 128, 4096, 16
# `selection.r` depends on the size of the smallest cluster, which a small sample gets wrong.
_SAMPLE_FACTOR_FOR_R = 4


@dataclass(frozen=True)
class SelectionCost:
    plan: Plan
    examples: Examples  # the rows that `plan` covers: the pool, or a sample of it
    rows_per_epoch: int  # of the real job
    seconds: float

    @property
    def kept(self) -> Examples:
        return self.examples.take(self.plan.selected)


def estimate_selection(config: Config, pool: Pool, saved_plan: Plan | None) -> SelectionCost:
    """Selects for real if that is cheap, and otherwise extrapolates from a sample of the rows."""
    if saved_plan:
        plan = apply_train_order(config, pool, saved_plan)
    else:
        config, candidates = draw_candidates(config, pool)
        size = _sample_size(config.selection, candidates)
        if 2 * size < len(candidates.examples) and not _needs_no_forward_pass(config, candidates):
            return _estimate_from_sample(config, candidates, size)
        plan = select_plan(config, candidates).spread_over(pool.examples.rows)
    seconds = sum(pool.clock.seconds().get(phase, 0) for phase in SELECTION_PHASES)
    return SelectionCost(plan, pool.examples, plan.rows_per_epoch, seconds)


def _sample_size(settings: SelectionConfig, pool: Pool) -> int:
    size = max(round(len(pool.examples) * _SAMPLE_SHARE), _MIN_ROWS)
    if settings.size[0] == "r":
        size *= _SAMPLE_FACTOR_FOR_R
    k = settings.cluster_count(pool.workers.count)
    return max(min(size, _MAX_ROWS), _ROWS_PER_CLUSTER * k)


def _estimate_from_sample(config: Config, pool: Pool, size: int) -> SelectionCost:
    settings, n_rows, tokens = config.selection, len(pool.examples), pool.examples.lengths.sum()
    method = settings.traits
    drawn = np.sort(np.random.default_rng([config.seed, DRY_RUN_SAMPLE]).permutation(n_rows)[:size])
    sample = pool.take(drawn)
    log.info(f"Selecting from a sample of {size:,} rows.")
    # The first batch is slower than any other, so run one before the timing starts.
    with inference_engine(pool.model, config) as engine:
        runner = InferenceRunner(pool.model, engine, pool.workers, config.train.micro_batch_tokens)
        first_rows = sample.examples.take(slice(8 * pool.workers.count))
        replace(runner, shows_progress=False).collect(row_losses, first_rows, "Warming up")
    budget = min(1, settings.budget_tokens / tokens) if settings.budget_tokens else settings.budget
    k = settings.cluster_count(pool.workers.count)
    with _sample_config(config, budget, size, k) as sample_config:
        plan = select_plan(sample_config, sample)
    spent, scale = pool.clock.seconds(), tokens / sample.examples.lengths.sum()
    unscaled = spent["cluster"] + spent.get("audit", 0)  # the audit was of the whole pool
    model_seconds = sum(spent.get(phase, 0) for phase in SELECTION_PHASES) - unscaled
    # The whole pool may share more of its prefixes than rows that are drawn from it do.
    sharing = runner.computed_share(pool.examples) / runner.computed_share(sample.examples)
    # It may also repeat more of its rows, and equal rows are embedded once.
    sharing *= _distinct_share(pool.examples) / _distinct_share(sample.examples)
    model_seconds -= (1 - sharing) * spent["embed"]

    if method.keeps_all_rows:
        per_cluster = n_rows
    elif method.finds_groups:
        per_cluster = math.ceil(plan.rows_per_epoch * n_rows / size / plan.k)
    elif settings.budget_tokens:
        tokens_per_round = plan.k * sample.examples.lengths[plan.selected].mean()
        per_cluster = int(np.clip(settings.budget_tokens / tokens_per_round, 1, n_rows // plan.k))
    elif budget:
        per_cluster = rows_per_group(budget, n_rows, plan.k)
        if method.uses_clusters and not method.budget_sets_floor and budget == 1:
            per_cluster = int(plan.sizes.max()) * n_rows // size
    else:
        per_cluster = rows_per_cluster(settings.r or 1, plan.kept * n_rows // size, warns=False)
        if "pick" in method.own_keys:
            # A random pick stands in for herding, since both keep typical rows.
            pick = "random" if settings.pick == "matched" else settings.pick
            priority = pick_priority(pick, plan.distances, config.seed)
            selected = first_of_each(
                plan.clusters, priority, math.ceil(per_cluster * size / n_rows)
            )
            plan = replace(plan, selected=selected)
    return SelectionCost(
        plan, sample.examples, per_cluster * plan.k, float(scale * model_seconds + unscaled)
    )


def _distinct_share(examples: Examples) -> float:
    firsts = np.unique(examples.row_hashes(), return_index=True)[1]
    return float(examples.lengths[firsts].sum() / examples.lengths.sum())


def _needs_no_forward_pass(config: Config, pool: Pool) -> bool:
    settings = config.selection
    method = settings.traits
    if method.runs_model:
        return False
    # A method that ranks rows clusters them only to turn `selection.r` into a row count.
    is_drawn = method.keeps_all_rows or (method.ranks_rows and settings.r is None)
    if settings.embedding == "tokens" or (is_drawn and config.train.order == "shuffled"):
        return True
    return pool.workers.on_main(lambda: embeddings_if_cached(config, pool) is not None)


@contextmanager
def _sample_config(config: Config, budget: float | None, size: int, k: int) -> Iterator[Config]:
    """Yields a config for selecting from a sample of `size` rows.

    The budget is large enough to keep some of the rows, and the cache is temporary, except for the
    tokenised data. The log is silenced, because the method's messages would describe the sample and
    not the pool.
    """
    settings, drop_all = config.selection, logging.Filter("nothing")
    if budget:
        budget = max(budget, 4 * k / size)
    values = {"selection.budget": budget, "selection.r": None if budget else 1.0}
    values["selection.budget_tokens"] = None
    if not settings.target_path:
        values["selection.target_rows"] = None
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "tokens").symlink_to(config.cache_folder().resolve() / "tokens")
        log.addFilter(drop_all)
        try:
            yield with_overrides(config, {**values, "cache_dir": folder})
        finally:
            log.removeFilter(drop_all)
