"""Starts a job's workers on this node, with the variables that DeepSpeed's launcher would set.

That launcher imports all of DeepSpeed before it starts a worker, which takes a third of the time
until the first step. For the same reason torch is imported here only to count GPUs.
"""

import argparse
import os
import signal
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NoReturn

import psutil

from cluster_ds.config.compose import Job
from cluster_ds.distributed.failure_messages import worker_death_message
from cluster_ds.distributed.network import worker_environments, worker_program
from cluster_ds.distributed.processes import is_alive, open_launcher_notes, read_launcher_notes
from cluster_ds.distributed.timeouts import requested_timeout
from cluster_ds.distributed.visible_devices import visible_gpus
from cluster_ds.distributed.watchdog import STOP_SIGNALS
from cluster_ds.errors import UserError
from cluster_ds.jobs.compare.request import check_comparison
from cluster_ds.jobs.preflight import launcher_of

_POLL_SECONDS = 0.05
_SECONDS_TO_END = 30  # for the other workers, once one has failed


def start_jobs(
    command: str, argv: Sequence[str], arguments: argparse.Namespace, jobs: list[Job]
) -> NoReturn:
    """Runs `train` or `select` on this node, unless the jobs are to be submitted to SLURM."""
    if launcher_of(arguments, jobs):
        from cluster_ds.cli.launch_slurm import submit

        sys.exit(0 if submit(command, argv, arguments, jobs) else 1)
    launch(worker_program(command), argv, jobs[0].config.workers)


def start_comparison(
    command: str, argv: Sequence[str], arguments: argparse.Namespace, jobs: list[Job]
) -> NoReturn:
    check_comparison(jobs[0])  # here once, and not by every worker
    launch([*worker_program(command), "--compare"], argv, jobs[0].config.workers)


def launch(program: Sequence[str], argv: Sequence[str], workers: int | None) -> NoReturn:
    """Runs `python -m` with `program` and `argv` on each worker, and exits with the job's code."""
    requested_timeout()  # a bad value is reported here once, and not by every worker
    gpus = visible_gpus()
    devices = choose_devices(workers, gpus, os.environ.get("CUDA_VISIBLE_DEVICES"))
    open_launcher_notes()
    visible = {"CUDA_VISIBLE_DEVICES": ",".join(devices)}
    environments = worker_environments(len(devices), has_gpu=gpus > 0)
    code = _supervise(program, argv, [environment | visible for environment in environments])
    if code not in (0, 1, *(128 + number for number in STOP_SIGNALS)):
        _report_death(code)
    sys.exit(code)


def _supervise(
    program: Sequence[str], argv: Sequence[str], environments: list[dict[str, str]]
) -> int:
    """Runs a worker in each environment, and returns the code of the first to fail, or 0."""
    # Under nohup, SIGHUP is ignored and must stay so.
    signals = {n for n in STOP_SIGNALS if n != signal.SIGHUP or not signal.getsignal(n)}
    received: list[int] = []
    for number in signals:
        signal.signal(number, lambda number, _: received.append(number))
    # The workers inherit this mask, which holds a signal back until their watchdog has started.
    signal.pthread_sigmask(signal.SIG_BLOCK, signals)
    command = [sys.executable, "-u", "-m", *program]
    workers = [
        subprocess.Popen([*command, f"--local_rank={rank}", *argv], env=environment)
        for rank, environment in enumerate(environments)
    ]
    signal.pthread_sigmask(signal.SIG_UNBLOCK, signals)

    is_stopping = False
    while True:
        codes = [worker.poll() for worker in workers]
        if failure := next(filter(None, codes), 0):
            _end_processes([worker.pid for worker in workers if worker.returncode is None])
        if failure or None not in codes:
            return failure
        if received and not is_stopping:
            is_stopping = True
            for worker in workers:
                # Send SIGTERM: the terminal may have sent SIGINT, and a second one skips the save.
                worker.terminate()
        time.sleep(_POLL_SECONDS)


def _end_processes(pids: list[int]) -> None:
    """Ends the workers that outlived a failed one, with their subprocesses.

    A worker that has noticed the failure first records it. One that is still starting just exits.
    """
    workers, children = [], []
    for pid in pids:
        with suppress(psutil.Error):
            workers.append(worker := psutil.Process(pid))
            children += worker.children(recursive=True)
    grace = time.monotonic() + 1  # so that they report the failure, and not this signal
    while any(map(is_alive, workers)) and time.monotonic() < grace:
        time.sleep(_POLL_SECONDS)
    for worker in workers:
        with suppress(psutil.Error):
            worker.terminate()
    _, alive = psutil.wait_procs(workers, _SECONDS_TO_END)
    for process in *alive, *children:
        with suppress(psutil.Error):
            process.kill()


def _report_death(code: int) -> None:
    """Reports a worker's death, unless another worker already has.

    Nobody else can when the job has one worker, or when the worker died before the watchdogs
    connected.
    """
    from cluster_ds.run_dir.folder import RunFolder
    from cluster_ds.run_dir.writer import mark_failed

    notes = read_launcher_notes()
    if notes.get("reported"):
        sys.exit(1)
    killed = -code in set(signal.Signals)
    how = f"was killed by {signal.Signals(-code).name}" if killed else f"exited with code {code}"
    cause = worker_death_message("A worker", how)
    if "folder" in notes:
        mark_failed(RunFolder(Path(notes["folder"])), cause)
    raise UserError(cause)


def choose_devices(workers: int | None, gpus: int, visible: str | None) -> list[str]:
    """Returns a device id for each worker. `visible` is the value of CUDA_VISIBLE_DEVICES."""
    if not gpus:
        # These ids are made visible, which must not bring back GPUs that were hidden.
        return [str(index) if visible is None else "-1" for index in range(workers or 1)]
    if workers and workers > gpus:
        raise UserError(
            f"workers={workers}, but only {gpus} GPUs are visible. "
            "Lower workers, or widen CUDA_VISIBLE_DEVICES."
        )
    devices = visible.split(",") if visible else [str(index) for index in range(gpus)]
    return devices[: workers or gpus]
