"""Starts the DeepSpeed launcher on this node, for the commands that use several workers."""

import base64
import json
import os
import signal
import socket
import subprocess
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NoReturn

import psutil
import torch

from cluster_ds.distributed.failure_messages import worker_death_message
from cluster_ds.distributed.network import LOOPBACK
from cluster_ds.distributed.processes import open_launcher_notes, read_launcher_notes
from cluster_ds.distributed.timeouts import requested_timeout
from cluster_ds.distributed.watchdog import STOP_SIGNALS
from cluster_ds.errors import UserError
from cluster_ds.run_dir.folder import RunFolder


def visible_gpus() -> int:
    return torch.cuda.device_count() if torch.cuda.is_available() else 0


def launch(
    argv: Sequence[str], workers: int | None, verbose: bool, module: str = "cluster_ds.train"
) -> NoReturn:
    """Runs `module` with `argv` on each local worker, and exits with the job's code."""
    requested_timeout()  # DeepSpeed's launcher would fail on a bad value, with a traceback
    gpus = visible_gpus()
    devices = choose_devices(workers, gpus, os.environ.get("CUDA_VISIBLE_DEVICES"))
    if not gpus:
        # Without this, DeepSpeed prints a warning in every process.
        os.environ.setdefault("DS_ACCELERATOR", "cpu")
    with socket.create_server((LOOPBACK, 0)) as probe:
        port = probe.getsockname()[1]
    world = base64.urlsafe_b64encode(json.dumps({"localhost": devices}).encode()).decode()
    # `deepspeed` runs this module on each node. Calling it directly respects CUDA_VISIBLE_DEVICES,
    # which `deepspeed --num_gpus` ignores.
    command = [sys.executable, "-u", "-m", "deepspeed.launcher.launch", f"--world_info={world}"]
    command += [f"--master_addr={LOOPBACK}", f"--master_port={port}"]
    command += [f"--log_level={'info' if verbose else 'critical'}"]
    open_launcher_notes()
    code = _supervise([*command, "--module", module, *argv])
    if code not in (0, 1, *(128 + number for number in STOP_SIGNALS)):
        _report_death(code)
    sys.exit(code)


def _supervise(command: list[str]) -> int:
    """Runs the launcher and returns its exit code. Stop signals go straight to its workers.

    The launcher must not receive them: it would kill each worker after 30 seconds, whether or not
    the checkpoint was saved.
    """
    # Under nohup, SIGHUP is ignored and must stay so.
    signals = {n for n in STOP_SIGNALS if n != signal.SIGHUP or not signal.getsignal(n)}
    received: list[int] = []
    for number in signals:
        signal.signal(number, lambda number, _: received.append(number))
    signal.pthread_sigmask(signal.SIG_BLOCK, signals)  # the launcher inherits this mask
    launcher = subprocess.Popen(command)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, signals)

    signalled: set[psutil.Process] = set()
    while True:
        with suppress(subprocess.TimeoutExpired):
            return launcher.wait(0.1)
        with suppress(psutil.Error):
            workers = psutil.Process(launcher.pid).children() if received else ()
            for worker in set(workers) - signalled:
                signalled.add(worker)
                # Send SIGTERM: the terminal may have sent SIGINT, and a second one skips the save.
                worker.terminate()


def _report_death(code: int) -> None:
    """Reports a worker's death, unless another worker already has.

    Nobody else can when the job has one worker, or when the worker died before the watchdogs
    connected.
    """
    notes = read_launcher_notes()
    # A negative code means that the launcher itself was killed. The workers then stop on their own.
    if code < 0 or notes.get("reported"):
        sys.exit(1)
    number = 256 - code  # the launcher exits with its worker's negative code
    killed = number in set(signal.Signals)
    how = f"was killed by {signal.Signals(number).name}" if killed else f"exited with code {code}"
    cause = worker_death_message("A worker", how)
    if "folder" in notes:
        RunFolder(Path(notes["folder"])).mark_failed(cause)
    raise UserError(cause)


def choose_devices(workers: int | None, gpus: int, visible: str | None) -> list[str]:
    """Returns a device id for each worker. `visible` is the value of CUDA_VISIBLE_DEVICES."""
    if not gpus:
        # The launcher makes these ids visible, which must not bring back GPUs that were hidden.
        return [str(index) if visible is None else "-1" for index in range(workers or 1)]
    if workers and workers > gpus:
        raise UserError(
            f"workers={workers}, but only {gpus} GPUs are visible. "
            "Lower workers, or widen CUDA_VISIBLE_DEVICES."
        )
    devices = visible.split(",") if visible else [str(index) for index in range(gpus)]
    return devices[: workers or gpus]
