"""Takes a command's jobs in turn on every worker. In a sweep, one may fail and the rest go on."""

import gc
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TextIO

import torch

from cluster_ds.config import Config
from cluster_ds.console import log, printable
from cluster_ds.dry_run.job import estimate_job
from cluster_ds.errors import UserError, all_at_once
from cluster_ds.evaluation.command import evaluate_after_training
from cluster_ds.overrides import Job
from cluster_ds.reporting.record import Record
from cluster_ds.reporting.run_folder import choose_folders
from cluster_ds.reporting.sweep_table import conclude
from cluster_ds.reporting.tracker import Role
from cluster_ds.resolution import is_done, resolve
from cluster_ds.supervision.watch import Interrupted
from cluster_ds.workers import Workers

RunJob = Callable[[Config, Workers, Role], str]


def run_one(run: RunJob, job: Job, command: str, workers: Workers, stdout: TextIO) -> None:
    (folder,) = workers.on_main(lambda: choose_folders([job], multirun=False))
    config = workers.on_main(partial(resolve, job.config, workers, folder))
    _run(run, config, Role(command), workers, stdout)


def run_sweep(
    run: RunJob,
    jobs: Sequence[Job],
    command: str,
    workers: Workers,
    stdout: TextIO,
    only: int | None = None,
) -> bool:
    """Whether no job failed. With `only`, that one is run, and others are run elsewhere."""
    folders = workers.on_main(lambda: choose_folders(jobs, multirun=True))
    causes = {}
    for index in range(len(jobs)) if only is None else [only]:
        if workers.watch.stop_asked:  # it came while the last job was saving its model
            raise Interrupted
        job, folder = jobs[index], folders[index]
        log.info(f"\nJob {index} ({index + 1} of {len(jobs)}): {' '.join(job.varied)}")
        role = Role.in_sweep(command, job.varied, folder)
        if cause := _attempt(run, job, folder, role, workers, stdout):
            log.error(f"Job {index} has failed: {cause}")
            causes[index] = cause
        _free_memory()
    if workers.is_main and only is None:
        print(f"\n{conclude(jobs, folders, causes)}", file=stdout, flush=True)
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
            if len(jobs) == 1 or not workers.all_arrive():
                raise
            log.error(f"Job {index} would fail: {error}")
            failures += 1
        _free_memory()
    return not failures


def _require_no_problems(job: Job, workers: Workers) -> None:
    if problems := workers.on_main(lambda: job.problems):  # only the first sees the files
        raise all_at_once(list(problems))


def _free_memory() -> None:
    gc.collect()
    torch.cuda.empty_cache()


def _attempt(
    run: RunJob, job: Job, folder: Path, role: Role, workers: Workers, stdout: TextIO
) -> str | None:
    """The cause, if the job failed in a way that left every worker free for the next."""
    config = replace(job.config, output_dir=str(folder))
    try:
        config = workers.on_main(partial(resolve, job.config, workers, folder))
        _require_no_problems(job, workers)
        if done := workers.on_main(partial(is_done, config, role.command)):
            log.info(f"It is finished already, in {folder}.")
        _run(None if done else run, config, role, workers, stdout)
        return None
    except UserError as error:
        if not workers.all_arrive():
            raise
        cause = str(error)
    watch = workers.watch
    if not watch.recorder:
        with suppress(UserError):  # the folder is another job's, and stays as it is
            Record(config, workers, role)
    if (recorder := watch.recorder) and workers.is_main:
        recorder("failed", cause)
    watch.recorder, watch.postponing = None, False
    return cause


def _run(run: RunJob | None, config: Config, role: Role, workers: Workers, stdout: TextIO) -> None:
    """Without `run`, only scores that are missing are made up."""
    if run:
        summary = run(config, workers, role)
        if workers.is_main:
            print(f"\n{printable(summary)}", file=stdout, flush=True)
    if config.evaluate.suite and role.command == "train":
        gc.collect()  # the trained model, whose memory is needed again
        workers.on_main(partial(evaluate_after_training, config, stdout))
