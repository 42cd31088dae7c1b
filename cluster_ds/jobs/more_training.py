"""Tells a user who asks a finished run for more steps how to go on from it."""

import shlex
from pathlib import Path

from cluster_ds.config import Config
from cluster_ds.config.compose import Job
from cluster_ds.config.diff import changed_settings
from cluster_ds.config.overrides import key_of
from cluster_ds.errors import UserError
from cluster_ds.jobs.changed_data import data_change
from cluster_ds.run_dir.folder import as_value
from cluster_ds.run_dir.run import Run

_LENGTH_KEYS = ("train.epochs", "train.max_steps")


def refuse_more_training(job: Job, config: Config, run: Run) -> None:
    """Raises, with a command that goes on, if `run` has finished and `config` is longer."""
    folder, summary, earlier = run.folder, run.summary, run.config
    if not (summary.is_finished and folder.model.is_dir()):
        return
    epochs, steps = config.train.epochs, config.train.max_steps
    if steps:
        epochs, steps = None, steps - summary.steps
        is_longer = steps > 0 and earlier.train.max_steps != config.train.max_steps
    else:
        done = earlier.train.epochs or 0
        if earlier.train.max_steps:  # that may have ended the run before its epochs did
            done = summary.rows_trained // summary.rows_per_epoch
        epochs = round((epochs or 0) - done, 9)
        is_longer = epochs > 0
    if not is_longer:
        return

    replaced = {"model.name": as_value(folder.path)}
    # A plan that takes fresh rows in each epoch would start again from its first, and one
    # of other data would be refused.
    changes = changed_settings(earlier, config, _LENGTH_KEYS, summary.auto)
    if not (changes or summary.resample or data_change(run, config)):
        replaced["selection.plan"] = as_value(folder.path)
    for key, value in zip(_LENGTH_KEYS, (epochs, steps), strict=True):
        if value or (key == "train.epochs" and config.train.epochs and steps):
            replaced[key] = str(value or "null")
    replaced["output_dir"] = as_value(_unused_beside(folder.path))
    dropped = {*replaced, "model.revision"}  # the run's folder has no revisions
    kept = [text for text in job.arguments if key_of(text) not in dropped]
    command = ["cluster-ds", "train", *kept, *(f"{key}={value}" for key, value in replaced.items())]
    raise UserError(
        f"{folder.path} holds a finished run, whose schedule has ended. This command goes on from "
        "its weights in a new folder, with a fresh optimiser and schedule:\n"
        f"  {shlex.join(command)}"
    )


def _unused_beside(folder: Path) -> Path:
    folder = folder if folder.name not in ("", "..") else folder.resolve()
    path, number = folder.with_name(f"{folder.name}-continued"), 1
    while path.exists():
        number += 1
        path = folder.with_name(f"{folder.name}-continued-{number}")
    return path
