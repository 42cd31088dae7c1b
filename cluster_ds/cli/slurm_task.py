"""Runs one job of a sweep inside the allocation that submitit got for it."""

import math
import os
import re
import signal
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import submitit
from hydra.core.hydra_config import HydraConfig

from cluster_ds.distributed.network import worker_program

OUT_OF_TIME = 124  # the exit code of timeout(1)
_INTERRUPTED = (128 + signal.SIGTERM, -signal.SIGTERM)
_LOCAL_WARNING_SECONDS = 30  # submitit_local has no key for it
_SECONDS_TO_REQUEUE = 10


def run_task(command: str, argvs: dict[int, list[str]], cwd: Path, config: Any) -> int:
    """Runs the job, and returns its exit code unless it is to be continued.

    `argvs` holds each job's arguments by its number, and `config.job` is this job's number.
    A single task starts its own workers. With several tasks, each task is one worker.
    """
    task = submitit.JobEnvironment()
    flags = argvs[config.job]
    if task.num_tasks > 1:
        submitit.helpers.TorchDistributedEnvironment().export(False, overwrite=True)
        flags = [*worker_program(command), *flags]
    else:
        flags = ["cluster_ds", command, *flags]
    # SLURM warns every process before the time limit. That is meant for this one alone.
    warning = signal.Signals[f"SIG{task.USR_SIG}"]
    ignore_warning = partial(signal.signal, warning, signal.SIG_IGN)
    process = subprocess.Popen([sys.executable, "-m", *flags], cwd=cwd, preexec_fn=ignore_warning)
    try:
        return _supervise(process, task, warning)
    finally:
        process.terminate()  # the job saves a checkpoint on SIGTERM
        process.wait()


def _supervise(process: subprocess.Popen[bytes], task: Any, warning: signal.Signals) -> int:
    """Lets the job save before submitit requeues it, since SLURM then soon kills it."""
    notice = HydraConfig.get().launcher.get("signal_delay_s", _LOCAL_WARNING_SECONDS)
    deadline = math.inf

    def save_and_stop(*_: object) -> None:
        nonlocal deadline
        deadline = min(deadline, time.monotonic() + notice - _SECONDS_TO_REQUEUE)
        process.terminate()

    submitit_handler: Any = signal.signal(warning, save_and_stop)
    while process.returncode is None and time.monotonic() < deadline:
        with suppress(subprocess.TimeoutExpired):
            process.wait(0.5)
    if task.global_rank or process.returncode not in (None, *_INTERRUPTED):
        return process.wait()
    requeue = partial(submitit_handler, warning, None)
    return _requeue_if_due(task, requeue, warned=deadline < math.inf) or process.wait()


def _requeue_if_due(task: Any, requeue: Callable[[], None], warned: bool) -> int | None:
    """Exits if the interrupted job will start again, since a result would mark it as over."""
    shown = _show_job(task.job_id) if task.cluster == "slurm" else {}
    if int(shown.get("Restarts", 0)) > int(os.environ.get("SLURM_RESTART_COUNT", 0)):
        sys.exit(_INTERRUPTED[0])  # SLURM has requeued it
    was_cancelled = shown.get("JobState", "RUNNING") != "RUNNING"
    if not was_cancelled and (warned or shown.get("PreemptTime", "None") != "None"):
        try:
            requeue()
        except submitit.core.utils.UncompletedJobError:
            return OUT_OF_TIME
    return None


def _show_job(job_id: str) -> dict[str, str]:
    shown = subprocess.run(["scontrol", "show", "job", job_id], capture_output=True, text=True)
    return dict(re.findall(r"(\w+)=(\S*)", shown.stdout))
