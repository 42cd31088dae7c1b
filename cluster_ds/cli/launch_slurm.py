"""Submits each job of a sweep to SLURM, through Hydra's submitit launcher."""

import argparse
import signal
import subprocess
import sys
from collections.abc import Sequence
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from hydra import initialize_config_dir
from hydra.core.global_hydra import GlobalHydra
from hydra.errors import HydraException
from omegaconf.errors import OmegaConfBaseException

from cluster_ds.config import flatten
from cluster_ds.config.compose import CONF, Job, quoted
from cluster_ds.config.diff import changed_settings
from cluster_ds.console import log, start_log
from cluster_ds.errors import UserError, first_line
from cluster_ds.reporting.sweep_table import finish_sweep
from cluster_ds.run_dir.folder import RunFolder, choose_folders


def submit(
    command: str, argv: Sequence[str], arguments: argparse.Namespace, jobs: list[Job]
) -> bool:
    """Submits the unfinished jobs, waits for them, and returns whether all succeeded."""
    if not arguments.multirun:
        raise UserError("hydra/launcher sends the jobs of a sweep. Add -m, also for a single job.")
    if find_spec("submitit") is None:
        raise UserError(
            "hydra/launcher needs Hydra's submitit plugin. Install it with "
            "pip install '.[slurm]' in the checkout of cluster_ds."
        )
    start_log(is_main=True)
    folders = choose_folders(jobs, multirun=True)
    root, job_argv = folders[0].parent, [word for word in argv if word not in arguments.launcher]
    if not jobs[0].config.output_dir:
        job_argv.append(f"output_dir={quoted(str(root))}")
    waiting = [n for n, job in enumerate(jobs) if not _is_done(job, folders[n])]

    logs, codes = root.resolve() / ".submitit", {}
    if waiting:
        log.info(f"Submitting {len(waiting)} of {len(jobs)} jobs. Their output goes to {logs}.")
        task = partial(_run_job, command, job_argv, Path.cwd())
        codes = dict(zip(waiting, _launch(task, waiting, arguments, logs), strict=True))
    causes = {n: _failure_cause(folders[n], logs) for n, code in codes.items() if code}
    print(f"\n{finish_sweep(jobs, folders, causes)}")
    return not causes


def _failure_cause(folder: Path, logs: Path) -> str:
    summary = RunFolder(folder).read_summary() or {}
    return summary.get("error") or f"It did not end well; see {logs}."


def _is_done(job: Job, path: Path) -> bool:
    """Returns whether the job has finished already, so that it need not wait in the queue.

    In any doubt this returns False, and the job checks for itself once it starts.
    """
    folder = RunFolder(path)
    summary, earlier = folder.read_summary(), folder.read_config()
    if job.config.evaluate.suite or not (summary and earlier) or summary["status"] != "finished":
        return False
    resolved_keys = ("model.dtype", "selection.k", "selection.r", "train.epochs")
    unset = [key for key in resolved_keys if flatten(job.config)[key] in (None, "auto")]
    return not changed_settings(earlier, job.config, unset)


def _launch(task: Any, jobs: list[int], arguments: argparse.Namespace, logs: Path) -> list[int]:
    """Runs `task` for each job index, and returns the exit codes. Hydra sees only the indices."""
    overrides = [
        f"hydra.sweep.dir={quoted(str(logs))}",
        "hydra.sweep.subdir=${job}",
        "hydra.launcher.submitit_folder=${hydra.sweep.dir}/%j",
        "hydra.job.name=cluster_ds",
        *arguments.launcher,
        f"+job={','.join(map(str, jobs))}",
    ]
    with initialize_config_dir(
        str(Path(arguments.config_dir or CONF).resolve()), version_base="1.3"
    ):
        hydra = GlobalHydra.instance().hydra
        assert hydra
        try:
            (returns,) = hydra.multirun(None, task, overrides, with_log_configuration=False)
        except (HydraException, OmegaConfBaseException) as error:
            raise UserError(
                f"{' '.join(arguments.launcher)} cannot be used: {first_line(error)}. Give "
                "hydra/launcher=submitit_slurm or submitit_local, and keys of that launcher."
            ) from None
        except (RuntimeError, OSError) as error:  # submitit raises RuntimeErrors
            raise UserError(
                f"A job could not be submitted, or was ended from outside: {first_line(error)}\n"
                f"See {logs}. Others may still be running; the same command resumes the rest."
            ) from None
    return [job.return_value for job in returns]


def _run_job(command: str, argv: list[str], cwd: Path, config: Any) -> int:
    """Runs one job inside its SLURM allocation, and returns the exit code.

    A single task starts its own workers. With several tasks, each task is one worker.
    """
    import submitit

    flags = ["--job", str(config.job), *argv]
    if submitit.JobEnvironment().num_tasks > 1:
        submitit.helpers.TorchDistributedEnvironment().export(False, overwrite=True)
        flags = ["cluster_ds.train", *["--select-only"] * (command == "select"), *flags]
    else:
        flags = ["cluster_ds", command, *flags]
    # SLURM sends SIGUSR2 to every process before the time limit. It is meant for submitit, which
    # requeues the job and exits, so the child process ignores it.
    ignore_sigusr2 = partial(signal.signal, signal.SIGUSR2, signal.SIG_IGN)
    process = subprocess.Popen([sys.executable, "-m", *flags], cwd=cwd, preexec_fn=ignore_sigusr2)
    try:
        return process.wait()
    finally:
        process.terminate()  # the job saves a checkpoint on SIGTERM
        process.wait()
