"""Watches a worker's launchers, kills its subprocesses, and keeps the launcher notes.

The notes are values that workers leave for the `cluster-ds` process: the run's folder, and whether
a failure has been reported. With them it can report a worker that died silently.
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

_NOTES_VARIABLE = "CLUSTER_DS_NOTES"


def find_launchers() -> list[psutil.Process]:
    """Returns the launcher processes above this worker, nearest first.

    A shell does not count as one, because a job may outlive its shell.
    """
    found = []
    with suppress(psutil.Error):
        for parent in psutil.Process().parents():
            program, *arguments = parent.cmdline() or [""]
            script = next((word for word in arguments if not word.startswith("-")), "")
            if "python" not in Path(program).name or Path(script).name not in _LAUNCHERS:
                break
            found.append(parent)
    return found


def wait_for_any_exit(processes: list[psutil.Process]) -> None:
    """Blocks until one of `processes` has exited, or forever if there are none.

    Meanwhile it redirects stdout or stderr to /dev/null if the reader goes away. A write would
    otherwise raise, and end the job before it saves a checkpoint.
    """
    streams = select.poll()
    for descriptor in 1, 2:
        streams.register(descriptor, 0)  # errors and hang-ups only
    while all(map(is_alive, processes)):
        for descriptor, _ in streams.poll(500):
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
    """Creates the notes file, and passes its path to the workers through the environment.

    The file is in memory, so it needs no clean-up and works when the disk is full.
    """
    os.environ[_NOTES_VARIABLE] = f"/proc/{os.getpid()}/fd/{os.memfd_create('notes')}"


def write_launcher_note(**note: Any) -> None:
    """Appends `note`. It does nothing unless `cluster-ds` started this worker."""
    with suppress(KeyError, OSError), Path(os.environ[_NOTES_VARIABLE]).open("a") as file:
        file.write(json.dumps(note) + "\n")


def read_launcher_notes() -> dict[str, Any]:
    """Returns the last value written for each key."""
    lines = Path(os.environ[_NOTES_VARIABLE]).read_text().splitlines()
    return {key: value for line in lines for key, value in json.loads(line).items()}
