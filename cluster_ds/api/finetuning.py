"""`cluster_ds.finetune`: the job of `cluster-ds train`, run inside the caller's process.

The slow libraries are imported only once the process's state has been noted, since importing them
changes it.
"""

import gc
import os
import sys
import traceback
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cluster_ds import train
from cluster_ds.api import process
from cluster_ds.api.arguments import Overrides, PathLike, Rows, as_data_path, as_overrides
from cluster_ds.config.compose import Job, compose_job
from cluster_ds.config.overrides import key_of
from cluster_ds.console import log
from cluster_ds.distributed.failure_messages import explain_error, known_cause
from cluster_ds.distributed.network import local_workers
from cluster_ds.distributed.watchdog import Interrupted, Watchdog
from cluster_ds.errors import UserError
from cluster_ds.jobs.job_warnings import collecting_warnings
from cluster_ds.jobs.preflight import job_problems
from cluster_ds.run_dir.run import Run, load_run
from cluster_ds.tracking.callback import Callback

if TYPE_CHECKING:
    from cluster_ds.distributed.workers import Workers


def finetune(
    data: Rows,
    model: PathLike,
    *,
    eval_data: Rows | None = None,
    output_dir: PathLike | None = None,
    callbacks: Iterable[Callback] = (),
    overrides: Overrides = (),
    recipe: str | None = None,
    target: Rows | None = None,
    drop: str | Sequence[str] | None = None,
    selection: str | None = None,
    budget: float | None = None,
    peft: str | None = None,
    lr: float | str | None = None,
    epochs: float | None = None,
    max_steps: int | None = None,
    global_batch: int | str | None = None,
    seed: int | None = None,
    report_to: str | Sequence[str] | None = None,
) -> Run:
    """Selects rows of `data` and tunes `model` on them, as `cluster-ds train` does.

    `data`, `eval_data` and `target` are each a path, a list of paths, a `datasets.Dataset`, a
    DataFrame or a list of rows. `model` is a hub id or a folder. The keywords after `overrides` are
    the common keys, and `overrides` sets any other. An unfinished run in `output_dir` is resumed.

    Under a launcher, every worker must call this, and each gets the same `Run`.
    """
    values = {
        "model.name": _as_path("model", model),
        "output_dir": None if output_dir is None else _as_path("output_dir", output_dir),
        "recipe": recipe,
        "data.drop": drop,
        "selection": selection,
        "selection.budget": budget,
        "peft": peft,
        "optimizer.lr": lr,
        "train.epochs": epochs,
        "train.max_steps": max_steps,
        "train.global_batch": global_batch,
        "seed": seed,
        "report_to": report_to,
    }
    overrides, callbacks = as_overrides(overrides), _checked(callbacks)
    with ExitStack() as stack:
        stack.enter_context(process.restored_environment())
        stack.enter_context(process.restored_loggers("root"))
        stack.enter_context(process.default_torch_settings())
        from cluster_ds.distributed.cpu_setup import divide_cores
        from cluster_ds.distributed.workers import workers_of_caller

        workers = stack.enter_context(workers_of_caller())
        divide_cores(local_workers())  # beside a GPU, an offloaded optimiser runs on them
        job = workers.on_main(lambda: _compose(data, eval_data, target, overrides, values, workers))
        stack.enter_context(process.job_output(workers.is_main, job.config.verbose))
        stack.enter_context(collecting_warnings())
        for warning in job.warnings:
            log.warning(warning)
        for callback in callbacks:
            _warn_of_unknown_hooks(callback)
        with process.deferred_signals(workers.watchdog):
            folder = _run(job, workers, callbacks)
        return workers.on_main(lambda: load_run(folder))


def _as_path(argument: str, value: object) -> str:
    if not isinstance(value, str | os.PathLike):
        wanted = "a hub id or a folder" if argument == "model" else "a folder"
        raise UserError(f"{argument} is of type {type(value).__name__}. Give {wanted}.")
    return os.fspath(value)


def _checked(callbacks: Iterable[Callback]) -> list[Callback]:
    given = list(callbacks) if isinstance(callbacks, Iterable) else [callbacks]
    for callback in given:
        if not isinstance(callback, Callback):
            raise UserError(
                f"callbacks holds {callback!r}. Give instances of cluster_ds.Callback's subclasses."
            )
    return given


def _warn_of_unknown_hooks(callback: Callback) -> None:
    """A class may also serve another trainer, so such a method is no error."""
    hooks = [name for name in vars(Callback) if name.startswith("on_")]
    for name in dir(type(callback)):
        if name.startswith("on_") and name not in hooks:
            log.warning(
                f"{type(callback).__name__}.{name} is never called. The methods of a callback are "
                f"{', '.join(hooks)}."
            )


def _compose(
    data: Rows,
    eval_data: Rows | None,
    target: Rows | None,
    overrides: list[str],
    values: dict[str, Any],
    workers: "Workers",
) -> Job:
    given = {key: value for key, value in values.items() if value is not None}
    given["data.path"] = as_data_path("data", data, overrides)
    if eval_data is not None:
        given["data.eval_path"] = as_data_path("eval_data", eval_data, overrides)
    if target is not None:
        given["selection.target_path"] = as_data_path("target", target, overrides)
    for text in overrides:
        if key_of(text) in given:
            raise UserError(f"overrides has {text}, which an argument sets too. Leave one out.")
    check = partial(job_problems, "train", workers.count, True)
    job = compose_job([*overrides, *as_overrides(given)], check)
    if job.config.dry_run:
        raise UserError("A dry run makes no run to return. Use `cluster-ds train dry_run=true`.")
    return job


def _run(job: Job, workers: "Workers", callbacks: list[Callback]) -> Path:
    """Runs the job, and returns its folder. If it fails, this records why, and raises."""
    import torch

    from cluster_ds.distributed.zero import deepspeed_patches_undone
    from cluster_ds.jobs.sweep import run_one
    from cluster_ds.tracking.wandb_run import own_wandb_session

    watchdog = workers.watchdog
    with own_wandb_session(), deepspeed_patches_undone():
        try:
            run_job = partial(train.run, callbacks=callbacks)
            folder = run_one(run_job, job, "train", workers, sys.stdout)
        except BaseException as error:
            # A notebook keeps the last traceback, whose frames would keep the model in memory.
            traceback.clear_frames(error.__traceback__)
            if isinstance(error, Interrupted):
                cause = _cause_of_stop(workers)
                _record_end(watchdog, cause)
                workers.try_barrier()  # a launcher would kill rank 0 as soon as another has exited
                raise cause from cause.__cause__
            _record_end(watchdog, error)
            if watchdog.cause is None and (message := known_cause(error)):
                raise UserError(message) from error
            raise
        finally:
            gc.collect()
            torch.cuda.empty_cache()
    if watchdog.cause:  # it came while the model was being saved, and the run has finished
        raise watchdog.cause
    return folder


def _cause_of_stop(workers: "Workers") -> BaseException:
    """Returns what to raise once all workers have saved and stopped. Only some may know why."""
    cause = workers.watchdog.cause
    has_failed = isinstance(cause, Exception)
    if workers.sum(has_failed) and not has_failed:
        return RuntimeError("A callback has raised an error on another worker.")
    return cause or KeyboardInterrupt()


def _record_end(watchdog: Watchdog, cause: BaseException) -> None:
    watchdog.defer_signals = False
    if on_end := watchdog.on_end:
        if isinstance(cause, Exception):
            note = on_end("failed", explain_error(cause))
        else:
            note = on_end("interrupted", None)
        if note:
            log.info(note)
