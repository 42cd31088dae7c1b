"""Runs a command's jobs in turn on every worker. In a sweep, one may fail and the rest go on."""

import argparse
import gc
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TextIO

import torch

from cluster_ds.audit.counts import count_reasons, describe_audit, describe_dropped, needs_warning
from cluster_ds.audit.job_audit import audit_job
from cluster_ds.config import Config
from cluster_ds.config.compose import Job
from cluster_ds.config.diff import refuse_changes
from cluster_ds.console import log, printable
from cluster_ds.distributed.watchdog import Interrupted
from cluster_ds.distributed.workers import Workers
from cluster_ds.dry_run.estimate import Estimate, estimate_job
from cluster_ds.errors import UserError, combine_problems
from cluster_ds.evaluation.command import evaluate_after_training, missing_suites
from cluster_ds.jobs.best_models import keep_best_models
from cluster_ds.jobs.changed_data import data_change, refuse_changed_data
from cluster_ds.jobs.job_warnings import collected_warnings, collecting_warnings
from cluster_ds.jobs.more_training import refuse_more_training
from cluster_ds.jobs.preflight import job_problems
from cluster_ds.jobs.prepare import prepare_job
from cluster_ds.jobs.recorder import RunRecorder
from cluster_ds.jobs.resolve import resolve
from cluster_ds.jobs.search import search
from cluster_ds.reporting.report_html.command import write_shared_plotly
from cluster_ds.reporting.sweep_table import finish_sweep
from cluster_ds.run_dir.folder import RunFolder, choose_folders, sweep_folder, task_error_file
from cluster_ds.run_dir.run import Run
from cluster_ds.run_dir.writer import add_warnings
from cluster_ds.timing import Clock
from cluster_ds.tracking.job_label import JobLabel
from cluster_ds.training.metrics import memory_in_use
from cluster_ds.training.trainer import Trainer

RunJob = Callable[[Config, Workers, JobLabel], str]


def run_one(run: RunJob, job: Job, command: str, workers: Workers, stdout: TextIO) -> Path:
    """Runs a job that is not part of a sweep, and returns its folder."""
    unscored = workers.on_main(partial(_unscored_run, job, workers)) if command == "train" else None
    folder = unscored or workers.on_main(lambda: choose_folders([job], multirun=False))[0]
    with collecting_warnings(job.warnings):
        config = workers.on_main(partial(resolve, job, workers, folder))
        _run(None if unscored else run, config, JobLabel(command), workers, stdout)
    return folder


def run_sweep(
    run: RunJob,
    jobs: Sequence[Job],
    command: str,
    workers: Workers,
    stdout: TextIO,
    only: int | None = None,
) -> bool:
    """Runs the jobs, prints the sweep's table, and returns whether none failed.

    A SLURM task passes `only`, the number of the one job that it runs, and prints no table.
    """
    folders = workers.on_main(lambda: choose_folders(jobs, multirun=True))
    if only is None:  # otherwise the command that submitted the task has checked
        workers.on_main(lambda: refuse_changed_data(jobs, folders))
    causes: dict[int, str] = {}
    for job, folder in zip(jobs, folders, strict=True):
        if only in (None, job.number):
            place = f" ({job.number + 1} of {len(jobs)})" if job.number < len(jobs) else ""
            causes |= run_in_sweep(run, job, place, folder, command, workers, stdout)
            if workers.is_main and only is None:  # a task would race with those beside it
                keep_best_models(job, folder)
    if workers.is_main and only is None:
        print(f"\n{finish_sweep(jobs, folders, causes)}", file=stdout, flush=True)
    elif workers.is_main and only in causes:
        with suppress(OSError):
            task_error_file(sweep_folder(jobs[0], folders[0]), only).write_text(causes[only])
    return not causes


def run_search(
    run: RunJob, arguments: argparse.Namespace, first: Job, workers: Workers, stdout: TextIO
) -> bool:
    """Runs the jobs that a sweeper plugin chooses on rank 0, and returns whether any succeeded."""
    jobs, folders = [], []
    causes: dict[int, str] = {}

    def run_next(job: Job | None) -> bool:
        """Rank 0 passes the job, or None after the last. The other ranks learn it here."""
        if job := workers.on_main(lambda: job):
            (folder,) = workers.on_main(partial(choose_folders, [job], multirun=True))
            causes.update(run_in_sweep(run, job, "", folder, "train", workers, stdout))
            if workers.is_main:
                keep_best_models(job, folder)
            jobs.append(job)
            folders.append(folder)
        return job is not None

    def run_batch(batch: list[Job]) -> dict[int, str]:
        for job in batch:
            run_next(job)
        return causes

    (first_folder,) = workers.on_main(lambda: choose_folders([first], multirun=True))
    workers.on_main(lambda: refuse_changed_data([first], [first_folder]))
    root = sweep_folder(first, first_folder)
    if workers.is_main:
        check = partial(job_problems, "train", workers.count, True)
        best = search(arguments, check, root, run_batch)
        table = finish_sweep(jobs, folders, causes) if jobs else ""
        print(f"\n{table}\n{printable(best)}", file=stdout, flush=True)
    while run_next(None):
        pass
    return len(causes) < len(jobs)


def run_in_sweep(
    run: RunJob, job: Job, place: str, folder: Path, command: str, workers: Workers, stdout: TextIO
) -> dict[int, str]:
    """Returns the job's error message by its number, if it has failed."""
    # A deferred signal may have arrived while the previous job was saving its model.
    if workers.watchdog.stop_requested:
        raise Interrupted
    log.info(f"\nJob {job.number}{place}: {' '.join(job.varied)}")
    label = JobLabel.in_sweep(command, job, sweep_folder(job, folder))
    if workers.is_main:
        write_shared_plotly(sweep_folder(job, folder))
    with collecting_warnings(job.warnings):
        cause = _try_job(run, job, folder, label, workers, stdout)
    if cause:
        log.error(f"Job {job.number} has failed: {cause}")
    _free_memory()
    return {job.number: cause} if cause else {}


def run_dry(jobs: Sequence[Job], command: str, workers: Workers, stdout: TextIO) -> bool:
    """Prints each job's estimate. Returns whether every job could be estimated."""
    failures = 0
    for index, job in enumerate(jobs):
        heading = f"Job {index}: {' '.join(job.varied)}\n" if len(jobs) > 1 else ""
        try:
            _require_no_problems(job, workers)
            config = workers.on_main(partial(resolve, job, workers, None))
            _, text = estimate_one(config, workers, trains=command == "train")
            if workers.is_main:
                print(printable(f"\n{heading}{text}"), file=stdout, flush=True)
        except UserError as error:
            if len(jobs) == 1 or not workers.try_barrier():
                raise
            log.error(f"Job {index} would fail: {error}")
            failures += 1
        _free_memory()
    return not failures


def estimate_one(config: Config, workers: Workers, trains: bool) -> tuple[Estimate, str]:
    """Returns a dry run's estimate, and the text that it prints."""
    memory_in_use(workers.device)  # resets the GPU's peak memory from an earlier job
    job = prepare_job(config, workers, trains)
    pool = job.load_pool(Clock(), Trainer.on_every_row)
    config, audited = job.config, audit_job(job.config, pool)
    estimate = estimate_job(config, audited.applied_to(pool), job.saved_plan, job.memory, trains)
    text = str(estimate)
    plan, reasons = job.saved_plan, list(audited.dropped.values())
    if plan and plan.dropped.any():
        reasons = plan.details["dropped"][plan.dropped].tolist()
    if reasons:
        text += f"\n{describe_dropped(len(reasons), len(pool.examples), count_reasons(reasons))}"
    if counts := audited.counts(plan):
        label = "Warning: " if needs_warning(counts) else ""
        text += f"\n{label}{describe_audit(counts, len(pool.examples), config)}"
    return estimate, text


def _unscored_run(job: Job, workers: Workers) -> Path | None:
    """Returns the job's folder if it has finished there, and only its scores are missing.

    It raises, with advice, if the job asks a finished run for more steps.
    """
    run = Run.read(Path(job.config.output_dir).expanduser()) if job.config.output_dir else None
    if not (run and run.summary.is_finished):
        return None
    config = resolve(job, workers, run.path)
    refuse_more_training(job, config, run)
    if not (missing_suites(config, run) and run.is_done(config, "train")):
        return None
    if change := data_change(run, config):
        refuse_changes([change], f"{run.path} holds a finished run")
    log.info(f"It is finished already, in {run.path}, and only its scores are missing.")
    return run.path


def _is_done(job: Job, config: Config, folder: Path, command: str) -> bool:
    """Returns whether an earlier start of the same sweep finished this job."""
    if (run := Run.read(folder)) is None:
        return False
    if command == "train":
        refuse_more_training(job, config, run)
    return run.is_done(config, command)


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
        config = workers.on_main(partial(resolve, job, workers, folder))
        _require_no_problems(job, workers)
        if done := workers.on_main(partial(_is_done, job, config, folder, label.command)):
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
        if workers.sum(workers.watchdog.stop_requested):  # it came while the model was being saved
            raise Interrupted
        gc.collect()  # free the trained model before evaluation loads its own
        evaluate_after_training(config, workers, stdout)
    if workers.is_main and config.output_dir:  # the trackers and the suites warn after the job
        add_warnings(RunFolder(Path(config.output_dir)), collected_warnings())
