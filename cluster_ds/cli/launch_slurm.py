"""Submits each job of a sweep to SLURM, through Hydra's submitit launcher."""

import argparse
import json
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from hydra.core.global_hydra import GlobalHydra
from hydra.errors import HydraException
from omegaconf.errors import OmegaConfBaseException

from cluster_ds.cli.slurm_task import OUT_OF_TIME, run_task
from cluster_ds.config import flatten
from cluster_ds.config.compose import Job
from cluster_ds.config.layers import own_hydra
from cluster_ds.config.overrides import quoted
from cluster_ds.console import log, printable
from cluster_ds.errors import UserError, first_line
from cluster_ds.jobs.best_models import keep_best_models
from cluster_ds.jobs.changed_data import refuse_changed_data
from cluster_ds.jobs.preflight import job_problems
from cluster_ds.jobs.search import search
from cluster_ds.reporting.sweep_table import finish_sweep
from cluster_ds.run_dir.folder import choose_folders, sweep_folder, task_error_file
from cluster_ds.run_dir.run import Run
from cluster_ds.run_summary import RunSummary

_ONLY_FOR_SLURM = ("cpus_per_task", "mem_gb", "name")
_OUT_OF_TIME = (
    "It reached its time limit. The same command resumes it, and "
    "hydra.launcher.max_num_timeout=N lets it go on by itself N times."
)


def submit(
    command: str, argv: Sequence[str], arguments: argparse.Namespace, jobs: list[Job]
) -> bool:
    """Submits the unfinished jobs and waits for them.

    Returns whether all the jobs of a grid succeeded, or any job of a search.
    """
    sweep = jobs[0].sweep
    assert sweep
    _refuse_unused_keys(sweep.launcher)
    folders = choose_folders(jobs, multirun=True)
    refuse_changed_data(jobs, folders)
    root = sweep_folder(jobs[0], folders[0])
    job_argv = [*argv, f"--now={arguments.now}"]
    if not jobs[0].config.output_dir:
        job_argv.append(f"output_dir={quoted(str(root))}")
    queue = _Queue(command, job_argv, sweep.launcher, root)
    if sweep.plugin:
        best = search(arguments, partial(job_problems, command, None, True), root, queue.run)
        print(f"\n{queue.finish()}\n{printable(best)}")
        return len(queue.causes) < len(queue.jobs)
    queue.run(jobs)
    print(f"\n{queue.finish()}")
    return not queue.causes


class _Queue:
    """Sends a sweep's jobs to the launcher, in one batch or in several, and keeps their results."""

    def __init__(self, command: str, argv: list[str], launcher: Sequence[str], root: Path) -> None:
        self._command, self._argv, self._launcher, self._root = command, argv, launcher, root
        self.jobs: list[Job] = []
        self.causes: dict[int, str] = {}  # the error message of each failed job, by its number

    def run(self, jobs: list[Job]) -> dict[int, str]:
        self.jobs += jobs
        waiting = {job.number: job for job in jobs if not self._is_done(job)}
        if not waiting:
            return self.causes
        logs = self._root.resolve() / ".submitit"
        output = _given(self._launcher).get("hydra.launcher.submitit_folder", str(logs))
        log.info(f"Submitting {len(waiting)} of {len(jobs)} jobs. Their output goes to {output}.")
        argvs = {number: self._argv_of(job) for number, job in waiting.items()}
        for number in waiting:
            task_error_file(self._root, number).unlink(missing_ok=True)
        task = partial(run_task, self._command, argvs, Path.cwd())
        codes = _launch(task, list(waiting), self._launcher, logs)
        for job, code in zip(waiting.values(), codes, strict=True):
            if code == OUT_OF_TIME:
                self.causes[job.number] = _OUT_OF_TIME
            elif code:
                self.causes[job.number] = self._failure_cause(job, output)
        return self.causes

    def finish(self) -> str:
        folders = [self._folder(job) for job in self.jobs]
        if not folders:
            return ""
        keep_best_models(self.jobs[0], folders[0])
        return finish_sweep(self.jobs, folders, self.causes)

    def _is_done(self, job: Job) -> bool:
        """Returns whether the job has finished already, so that it need not wait in the queue.

        In any doubt this returns False, and the job checks for itself once it starts.
        """
        run = Run.read(self._folder(job))
        if run is None or job.config.evaluate.suite:
            return False
        # A key that the job leaves unset agrees with the run only if the run had its default too.
        stored, asked = run.config, flatten(job.config)
        had_default = {
            "model.dtype": True,  # only the job's own node can tell
            "selection.k": run.has_default_k,
            "selection.r": stored.selection.r == 1,
            "train.epochs": stored.train.epochs == 1 and stored.train.max_steps is None,
        }
        unset = [key for key, had in had_default.items() if had and asked[key] in (None, "auto")]
        try:
            return run.is_done(job.config, self._command, unset)
        except UserError:
            return False

    def _failure_cause(self, job: Job, logs: str) -> str:
        if (file := task_error_file(self._root, job.number)).exists():
            return file.read_text()
        summary = RunSummary.read(self._folder(job))
        return summary.error if summary and summary.error else f"It did not end well; see {logs}."

    def _argv_of(self, job: Job) -> list[str]:
        trial = [f"--trial={json.dumps(job.varied)}"] if job.sweep and job.sweep.plugin else []
        return [f"--job={job.number}", *trial, *self._argv]

    def _folder(self, job: Job) -> Path:
        return Path(job.config.output_dir or self._root).expanduser() / str(job.subdir)


def _given(launcher: Sequence[str]) -> dict[str, str]:
    return {key: value for key, _, value in (word.lstrip("+").partition("=") for word in launcher)}


def _refuse_unused_keys(launcher: Sequence[str]) -> None:
    given = _given(launcher)
    unused = [key for key in given if key.removeprefix("hydra.launcher.") in _ONLY_FOR_SLURM]
    if unused and given.get("hydra/launcher") == "submitit_local":
        raise UserError(
            f"submitit_local would ignore {', '.join(unused)}. Leave that out, or give "
            "hydra/launcher=submitit_slurm."
        )


def _launch(task: Any, jobs: list[int], launcher: Sequence[str], logs: Path) -> list[int]:
    """Runs `task` for each job index, and returns the exit codes. Hydra sees only the indices."""
    overrides = [
        f"hydra.sweep.dir={quoted(str(logs))}",
        "hydra.sweep.subdir=${job}",
        "hydra.launcher.submitit_folder=${hydra.sweep.dir}/%j",
        "hydra.job.name=cluster_ds",
        *launcher,
        f"+job={','.join(map(str, jobs))}",
    ]
    with own_hydra():
        hydra = GlobalHydra.instance().hydra
        assert hydra
        try:
            (returns,) = hydra.multirun(None, task, overrides, with_log_configuration=False)
        # submitit raises the last three for a key or a value that it cannot use.
        except (HydraException, OmegaConfBaseException, NameError, TypeError, ValueError) as error:
            raise UserError(
                f"{' '.join(launcher)} cannot be used: {first_line(error)}. Give "
                "hydra/launcher=submitit_slurm or submitit_local, and keys of that launcher."
            ) from None
        except (RuntimeError, OSError) as error:  # submitit raises RuntimeErrors
            raise UserError(
                f"A job could not be submitted, or was ended from outside: {first_line(error)}\n"
                f"See {logs}. Others may still be running; the same command resumes the rest."
            ) from None
    return [job.return_value for job in returns]
