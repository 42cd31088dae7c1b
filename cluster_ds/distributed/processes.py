"""The processes above and below a worker.

What workers leave for `cluster-ds`, so that it can speak for a job that died without a word.
"""

import json
import os
import select
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

_LAUNCHERS = {
    *("cluster-ds", "cluster_ds", "deepspeed", "ds", "torchrun"),
    *("deepspeed.launcher.launch", "deepspeed.launcher.runner", "torch.distributed.run"),
}

_VARIABLE = "CLUSTER_DS_NOTES"


def launchers() -> list[psutil.Process]:
    """Those that started this worker. A shell is not one: a job may well outlive it."""
    found = []
    with suppress(psutil.Error):
        for parent in psutil.Process().parents():
            program, *arguments = parent.cmdline() or [""]
            script = next((word for word in arguments if not word.startswith("-")), "")
            if "python" not in Path(program).name or Path(script).name not in _LAUNCHERS:
                break
            found.append(parent)
    return found


def wait_for_any(processes: list[psutil.Process]) -> None:
    """Returns when one has ended. Meanwhile, output that nobody reads any more is dropped."""
    streams = select.poll()
    for descriptor in 1, 2:
        streams.register(descriptor, 0)  # errors and hang-ups only
    while all(map(is_alive, processes)):
        for descriptor, _ in streams.poll(500):  # a write would fail, and cost the checkpoint
            os.dup2(os.open(os.devnull, os.O_WRONLY), descriptor)


def kill_children() -> None:
    """Kills this worker's subprocesses, such as wandb's service."""
    for child in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            child.kill()


def is_alive(process: psutil.Process) -> bool:
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False


def open_launcher_notes() -> None:
    """In memory, so that there is nothing to clear away and a full disk does not matter."""
    os.environ[_VARIABLE] = f"/proc/{os.getpid()}/fd/{os.memfd_create('notes')}"


def write_launcher_note(**note: Any) -> None:
    with suppress(KeyError, OSError), Path(os.environ[_VARIABLE]).open("a") as file:
        file.write(json.dumps(note) + "\n")


def read_launcher_notes() -> dict[str, Any]:
    """The last value of each key."""
    lines = Path(os.environ[_VARIABLE]).read_text().splitlines()
    return {key: value for line in lines for key, value in json.loads(line).items()}
