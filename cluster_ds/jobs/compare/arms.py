"""Turns the user's job into the runs of three arms: the job, random rows and all rows."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import xxhash

from cluster_ds.config import Config, SelectionConfig, with_overrides
from cluster_ds.config.compose import Job
from cluster_ds.reporting.paired_interval import RUNS_FOR_SPREAD
from cluster_ds.run_dir.run import Run

NAMES = {"job": "the job", "random": "random rows", "all": "all rows"}
# Random rows differ most from seed to seed, and lend their spread to an arm with few runs.
_RANDOM_RUNS = 5


class Length(NamedTuple):
    """How much the job trains, which the controls follow."""

    tokens: int  # in an epoch
    epochs: float  # `train.max_steps` may end the job within one


class PoolSize(NamedTuple):
    """What the controls draw from: the pool without `data.drop_rows`."""

    rows: int
    tokens: int


def length_of(run: Run) -> Length:
    """Reads the length from a finished run. `train.patience` may end the controls early too."""
    summary, train = run.summary, run.config.train
    done = summary.rows_trained / summary.rows_per_epoch
    if summary.epoch_tokens:  # epochs then have equal tokens, but not equal rows
        done = summary.tokens_trained / summary.tokens_kept
    epochs = train.epochs or math.inf
    if train.max_steps:
        epochs = min(epochs, done * (train.max_steps / summary.steps))
    if epochs >= 1 and summary.rows_per_epoch == summary.rows_kept and not summary.resample:
        return Length(summary.tokens_kept, epochs)
    if not train.patience and epochs == train.epochs:
        done = epochs
    return Length(round(summary.tokens_trained / done), epochs)


def _ends_by_steps(config: Config, epochs: float) -> bool:
    """Whether `train.max_steps` ends the job within an epoch."""
    return bool(epochs % 1) and epochs != config.train.epochs


def count_runs(config: Config, length: Length, pool: PoolSize, seeds: int) -> dict[str, int]:
    """Returns each arm's number of runs. An arm that would repeat another has none."""
    if length.tokens < pool.tokens or _ends_by_steps(config, length.epochs):
        return {"job": seeds, "random": max(seeds, _RANDOM_RUNS), "all": seeds}
    method = config.selection.traits
    is_unweighted = method.keeps_all_rows or method.ranks_rows
    if is_unweighted and config.train.order == "shuffled":
        return {"job": 1, "random": 0, "all": 0}
    return {"job": seeds, "random": 0, "all": max(seeds, RUNS_FOR_SPREAD)}


def folder_name(arm: str, index: int) -> str:
    return f"{arm}-{index + 1}"


def arm_job(job: Job, arm: str, index: int, values: dict[str, Any]) -> Job:
    """Returns one run of an arm, with the keys in `values` replaced.

    No two runs share a seed, nor do comparisons with neighbouring seeds. A control would otherwise
    draw the very rows that `selection=random` has.
    """
    seed = job.config.seed
    if (arm, index) != ("job", 0):
        seed = xxhash.xxh32_intdigest(f"{arm} {index}".encode(), seed)
    config = with_overrides(job.config, {**values, "seed": seed})
    if index:
        config.train.sample_answers = 0  # the arm's first report has them
    varied = (f"selection={config.selection.method}", f"seed={seed}")
    job = replace(job, config=config, varied=varied, subdir=folder_name(arm, index))
    if arm == "job":
        return job
    written = {key for key in job.written - values.keys() if not key.startswith("selection.")}
    return replace(job, written=frozenset(written), warnings=())


def plain_values(config: Config) -> dict[str, Any]:
    """Returns the keys that take away whatever helps the job, and so train on all rows."""
    values = {"recipe": "none", "selection": SelectionConfig(method="full"), "data.drop": None}
    values |= {"train.order": "shuffled", "train.max_steps": None}
    return values if config.data.drop_rows is not None else values | {"data.keep_rows": None}


def control_values(config: Config, arm: str, first: Run, pool: PoolSize) -> dict[str, Any]:
    """Returns the keys that make a control of the job, whose `first` run has finished."""
    tokens, epochs = length_of(first)
    values, by_steps = plain_values(config), _ends_by_steps(config, epochs)
    values["train.epochs"] = epochs if epochs == config.train.epochs else max(1, round(epochs))
    if arm == "all":
        return values
    if by_steps and epochs < 1:
        tokens = round(tokens * epochs)
    elif by_steps:
        batch = first.config.train.global_batch
        steps = round(epochs * math.ceil(pool.rows * min(1, tokens / pool.tokens) / batch))
        values |= {"train.epochs": None, "train.max_steps": steps, "train.global_batch": batch}
    resample = first.summary.resample and epochs > 1
    selection = SelectionConfig(method="random", budget_tokens=tokens, resample=resample)
    return values | {"selection": selection}
