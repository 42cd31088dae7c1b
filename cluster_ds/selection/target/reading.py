"""Reads `selection.target_path`: examples of what the model should get better at."""

import copy
from dataclasses import replace

import numpy as np
import xxhash

from cluster_ds.config import Config
from cluster_ds.console import log
from cluster_ds.data.loading import fix_for_skipped
from cluster_ds.data.source_rows import SourceRows
from cluster_ds.data.token_cache import TokenisedRows
from cluster_ds.data.tokenising import tokenise
from cluster_ds.distributed.workers import Workers
from cluster_ds.errors import UserError
from cluster_ds.selection.plan import Plan
from cluster_ds.selection.pool import Pool


def read_target(config: Config, pool: Pool, unanswered: str | None = None) -> TokenisedRows:
    """Tokenises the target. It has few rows, so each one that is skipped or cut gets a warning.

    `unanswered` is as for `SourceRows`.
    """
    read = tokenise(
        _as_data(config), pool.tokenizer, pool.workers, is_target=True, unanswered=unanswered
    )
    report, context_length = read.report, pool.tokenizer.context_length
    as_given = f"selection.target_path={config.selection.target_path}"
    counts, fix = report.counts, fix_for_skipped(report, context_length)
    for notice in report.notices:
        log.warning(notice)
    if report.truncation.rows_cut:
        log.warning(report.truncation.describe("selection.target_path", context_length))
    if not counts.usable:
        raise UserError(f"{as_given} has no usable row: {counts}. {fix}.")
    if counts.lost:
        log.warning(f"{as_given} loses {counts.lost:,} of its rows: {counts}. {fix}.")
    else:
        log.info(f"{as_given}: {counts}.")
    return read


def take_from_tasks(
    read: TokenisedRows, allowed: np.ndarray, most: int | None, generator: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Returns up to `most` of the `allowed` rows, and the task of each: its file and category."""
    names = zip(*(read.index[name].to_pylist() for name in ("source", "category")), strict=True)
    by_task: dict[tuple[str, str], list[int]] = {}
    for index, name in enumerate(names):
        if allowed[index]:
            by_task.setdefault(name, []).append(index)
    # The tasks take turns, so that a small one is not lost.
    turns = sorted(
        (turn, task, index)
        for task, indices in enumerate(by_task.values())
        for turn, index in enumerate(generator.permutation(indices))
    )[:most]
    _, tasks, indices = np.array(sorted(turns, key=lambda entry: entry[2])).T
    return indices, tasks


def target_hash(config: Config, workers: Workers) -> str | None:
    """Returns a hash of the target's files, if the job selects for them. Every worker calls it."""
    settings = config.selection
    if settings.plan or not settings.target_path or "target_path" not in settings.traits.own_keys:
        return None

    def hashed() -> str:
        sources = SourceRows(_as_data(config).data, is_target=True).sources
        return xxhash.xxh3_128_hexdigest(" ".join(s.content_hash() for s in sources).encode())

    return workers.on_main(hashed)


def is_held_out_off_target(config: Config, plan: Plan) -> bool:
    """Returns whether the held-out rows are a draw from a pool that is mostly not the target's."""
    if config.data.eval_path or not config.data.holdout or not plan.target_parts:
        return False
    relevant = sum(part["relevant"] for part in plan.target_parts)
    return 2 * relevant <= np.isfinite(plan.details["score"]).sum()


def _as_data(config: Config) -> Config:
    changed, path = copy.copy(config), config.selection.target_path
    changed.data = replace(
        config.data,
        path=path,
        split=None,
        subset=None,
        revision=None,
        max_rows=None,
        max_rows_per_path=None,
    )
    return changed
