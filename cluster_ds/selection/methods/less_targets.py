"""Chooses LESS's target: examples of what the model should get better at."""

from dataclasses import dataclass

import numpy as np

from cluster_ds.config import Config
from cluster_ds.console import log
from cluster_ds.data.examples import Examples
from cluster_ds.errors import UserError
from cluster_ds.random_streams import LESS_TARGET
from cluster_ds.selection.pool import Pool
from cluster_ds.selection.target.reading import read_target, take_from_tasks


@dataclass(frozen=True)
class Target:
    examples: Examples
    tasks: np.ndarray  # each example's task, numbered from 0
    set_aside: np.ndarray  # bool mask of the pool's rows that were taken as the target


def choose_target(config: Config, pool: Pool) -> Target:
    """Reads the target from `selection.target_path`, or sets random rows of the pool aside.

    The target never contains a held-out row, or a duplicate of one.
    """
    held_out = {row.content_hash for row in pool.data.held_out}
    generator = np.random.default_rng([config.seed, LESS_TARGET])
    choose = _from_path if config.selection.target_path else _from_pool
    return choose(config, pool, held_out, generator)


def _from_pool(
    config: Config, pool: Pool, held_out: set[int], generator: np.random.Generator
) -> Target:
    n_rows = len(pool.examples)
    wanted = config.selection.target_rows or min(100, max(1, n_rows // 20))
    allowed = np.flatnonzero([row.content_hash not in held_out for row in pool.examples])
    if wanted > min(len(allowed), n_rows - 1):
        raise UserError(
            f"LESS cannot set {wanted:,} rows aside as its target: the pool has {n_rows:,}, of "
            f"which {len(allowed):,} are not also held out. Lower selection.target_rows, or "
            "give selection.target_path."
        )
    set_aside = np.zeros(n_rows, dtype=bool)
    set_aside[generator.choice(allowed, wanted, replace=False)] = True
    log.warning(
        f"LESS needs a target, and selection.target_path is not set. {wanted:,} random rows of "
        "the pool are set aside as the target, and will not be trained on."
    )
    return Target(pool.examples.take(set_aside), np.zeros(wanted, dtype=np.int64), set_aside)


def _from_path(
    config: Config, pool: Pool, held_out: set[int], generator: np.random.Generator
) -> Target:
    path, read = config.selection.target_path, read_target(config, pool)
    allowed = np.array([row.content_hash not in held_out for row in read.examples])
    if not allowed.any():
        raise UserError(
            f"Every row of selection.target_path={path} is one that the run is evaluated on, "
            "which would flatter LESS. Give other rows, or leave the key out."
        )
    if not allowed.all():
        log.warning(f"{(~allowed).sum():,} target rows are left out: the run is evaluated on them.")

    indices, tasks = take_from_tasks(read, allowed, config.selection.target_rows, generator)
    log.info(f"LESS's target: {len(indices):,} rows; tasks: {tasks.max() + 1:,}.")
    return Target(read.examples.take(indices), tasks, np.zeros(len(pool.examples), dtype=bool))
