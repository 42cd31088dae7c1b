"""Runs a command's jobs in turn on every worker. In a sweep, one may fail and the rest go on."""

import gc
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TextIO

import torch

from cluster_ds.config import Config
from cluster_ds.config.compose import Job
from cluster_ds.console import log, printable
from cluster_ds.distributed.watchdog import Interrupted
from cluster_ds.distributed.workers import Workers
from cluster_ds.dry_run.estimate import estimate_job
from cluster_ds.errors import UserError, combine_problems
from cluster_ds.evaluation.command import evaluate_after_training
from cluster_ds.jobs.more_training import refuse_more_training
from cluster_ds.jobs.recorder import RunRecorder
from cluster_ds.jobs.resolve import is_done, resolve
from cluster_ds.reporting.sweep_table import finish_sweep
from cluster_ds.run_dir.folder import RunFolder, choose_folders
from cluster_ds.tracking.wandb_run import JobLabel

RunJob = Callable[[Config, Workers, JobLabel], str]


def run_one(run: RunJob, job: Job, command: str, workers: Workers, stdout: TextIO) -> None:
    if command == "train" and job.config.output_dir:
        workers.on_main(partial(_refuse_if_finished, job, workers))
    (folder,) = workers.on_main(lambda: choose_folders([job], multirun=False))
    config = workers.on_main(partial(resolve, job.config, workers, folder))
    _run(run, config, JobLabel(command), workers, stdout)


def run_sweep(
    run: RunJob,
    jobs: Sequence[Job],
    command: str,
    workers: Workers,
    stdout: TextIO,
    only: int | None = None,
) -> bool:
    """Runs the jobs, prints the sweep's table, and returns whether none failed.

    A SLURM task passes `only`, the index of the one job that it runs, and prints no table.
    """
    folders = workers.on_main(lambda: choose_folders(jobs, multirun=True))
    causes = {}
    for index in range(len(jobs)) if only is None else [only]:
        # A deferred signal may have arrived while the previous job was saving its model.
        if workers.watchdog.stop_requested:
            raise Interrupted
        job, folder = jobs[index], folders[index]
        log.info(f"\nJob {index} ({index + 1} of {len(jobs)}): {' '.join(job.varied)}")
        label = JobLabel.in_sweep(command, job.varied, folder)
        if cause := _try_job(run, job, folder, label, workers, stdout):
            log.error(f"Job {index} has failed: {cause}")
            causes[index] = cause
        _free_memory()
    if workers.is_main and only is None:
        print(f"\n{finish_sweep(jobs, folders, causes)}", file=stdout, flush=True)
    return not causes


def run_dry(jobs: Sequence[Job], command: str, workers: Workers, stdout: TextIO) -> bool:
    """Prints each job's estimate. Returns whether every job could be estimated."""
    failures = 0
    for index, job in enumerate(jobs):
        heading = f"Job {index}: {' '.join(job.varied)}\n" if len(jobs) > 1 else ""
        try:
            _require_no_problems(job, workers)
            config = workers.on_main(partial(resolve, job.config, workers, None))
            estimate = estimate_job(config, workers, trains=command == "train")
            if workers.is_main:
                print(printable(f"\n{heading}{estimate}"), file=stdout, flush=True)
        except UserError as error:
            if len(jobs) == 1 or not workers.try_barrier():
                raise
            log.error(f"Job {index} would fail: {error}")
            failures += 1
        _free_memory()
    return not failures


def _refuse_if_finished(job: Job, workers: Workers) -> None:
    folder = RunFolder(Path(job.config.output_dir or "").expanduser())
    if (folder.read_summary() or {}).get("status") == "finished":
        refuse_more_training(job, resolve(job.config, workers, folder.path), folder)


def _require_no_problems(job: Job, workers: Workers) -> None:
    if problems := workers.on_main(lambda: job.problems):  # only rank 0 has checked the paths
        raise combine_problems(list(problems))


def _free_memory() -> None:
    gc.collect()
    torch.cuda.empty_cache()


def _try_job(
    run: RunJob, job: Job, folder: Path, label: JobLabel, workers: Workers, stdout: TextIO
) -> str | None:
    """Runs one job of a sweep. Returns None on success, or the message of its `UserError`.

    The sweep can go on only if every worker raised the error. If some did not, they may be stuck in
    a collective, so the error propagates and ends the sweep.
    """
    config = replace(job.config, output_dir=str(folder))
    try:
        config = workers.on_main(partial(resolve, job.config, workers, folder))
        _require_no_problems(job, workers)
        if label.command == "train":
            workers.on_main(partial(refuse_more_training, job, config, RunFolder(folder)))
        if done := workers.on_main(partial(is_done, config, label.command)):
            log.info(f"It is finished already, in {folder}.")
        _run(None if done else run, config, label, workers, stdout)
        return None
    except UserError as error:
        if not workers.try_barrier():
            raise
        cause = str(error)
    watchdog = workers.watchdog
    if not watchdog.on_end:
        # The job failed before it had a recorder. A new one sets `on_end`, to record the failure.
        with suppress(UserError):  # if the folder belongs to another job, leave it alone
            RunRecorder(config, workers, label)
    if (on_end := watchdog.on_end) and workers.is_main:
        on_end("failed", cause)
    watchdog.on_end, watchdog.defer_signals = None, False
    return cause


def _run(
    run: RunJob | None, config: Config, label: JobLabel, workers: Workers, stdout: TextIO
) -> None:
    """Runs the job, then its evaluation suites. Without `run`, it only adds missing scores."""
    if run:
        summary = run(config, workers, label)
        if workers.is_main:
            print(f"\n{printable(summary)}", file=stdout, flush=True)
    if config.evaluate.suite and label.command == "train":
        gc.collect()  # free the trained model before evaluation loads its own
        evaluate_after_training(config, workers, stdout)
