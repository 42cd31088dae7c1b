"""Writes a running job's config, summary and metrics, under the lock of its folder."""

import itertools
import json
import os
import socket
import threading
import time
from collections.abc import Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from cluster_ds.config import Config
from cluster_ds.config.compose import to_yaml
from cluster_ds.console import log
from cluster_ds.errors import UserError
from cluster_ds.files import (
    acquire_lock,
    atomic_remove,
    atomic_write,
    fsync_path,
    open_for_update,
    remove_tmp_files,
)
from cluster_ds.run_dir.folder import RunFolder
from cluster_ds.run_dir.scores import without_nan
from cluster_ds.run_summary import RunSummary

_RESERVE_BYTES = 2**18
_LOCK_WAIT_SECONDS = 3  # a killed process takes a moment to release its lock


class RunWriter:
    """Writes only between `start` and `finish`, so a writer that is never started does nothing.

    That is the writer of every rank but 0. A watchdog's thread may call `finish` at any time.
    """

    def __init__(self, folder: RunFolder) -> None:
        self.folder, self.is_writing = folder, False
        self._folder_lock: RunLock | None = None
        self._thread_lock = threading.Lock()

    def lock(self) -> None:
        """Keeps other jobs out of the folder, until `unlock` or `finish`."""
        self._folder_lock = RunLock(self.folder.path)

    def unlock(self) -> None:
        if self._folder_lock:
            self._folder_lock.close()

    def start(self, config: Config, summary: RunSummary) -> None:
        """Rolls the folder back to the step in `summary`, and writes the summary and config."""
        assert self._folder_lock
        folder = self.folder
        with self._thread_lock:
            self.is_writing = True
            for path in folder.path, folder.selection, folder.checkpoints.folder:
                remove_tmp_files(path)
            atomic_remove(folder.model)
            folder.sample_answers.unlink(missing_ok=True)
            # Write the summary before the other files, because it marks the folder as a run's.
            _write_summary(folder, summary)
            folder.subset.unlink(missing_ok=True)
            _truncate_metrics(folder.metrics, summary.steps)
            self._folder_lock.reserve_space()
        self.write_config(config)

    def write_config(self, config: Config) -> None:
        with self._thread_lock:
            if self.is_writing:
                with atomic_write(self.folder.config) as tmp:
                    tmp.write_text(to_yaml(config), encoding="utf-8")

    def write_summary(self, summary: RunSummary) -> None:
        with self._thread_lock:
            if self.is_writing:
                _write_summary(self.folder, summary)

    def append_metrics(self, metrics: dict[str, Any]) -> None:
        with self._thread_lock:
            if self.is_writing:
                with self.folder.metrics.open("a") as file:
                    file.write(json.dumps(metrics) + "\n")

    def amend_metrics(self, step: int, values: dict[str, Any]) -> None:
        """Adds `values` to the last line of metrics.jsonl, if that is the line of `step`."""
        with self._thread_lock:
            if self.is_writing and (lines := self.folder.metrics.read_bytes().splitlines(True)):
                if (metrics := json.loads(lines[-1]))["step"] != step:
                    return
                with self.folder.metrics.open("r+b") as file:
                    file.seek(-len(lines[-1]), os.SEEK_END)
                    file.write(json.dumps(metrics | values).encode() + b"\n")
                    file.truncate()

    def sync_metrics(self) -> None:
        fsync_path(self.folder.metrics)

    def finish(self, summary: RunSummary) -> bool:
        """Writes the last summary and releases the folder. Returns whether it was still writing."""
        with self._thread_lock:
            was_writing, self.is_writing = self.is_writing, False
            try:
                if was_writing and self._folder_lock:
                    self._folder_lock.release_space()
                    _write_summary(self.folder, summary)
            finally:
                self.unlock()
        return was_writing


def mark_failed(folder: RunFolder, cause: str) -> None:
    """Marks a running job as failed, from a process that has outlived rank 0.

    That process may not share rank 0's disk, so this does nothing if the summary is out of reach.
    """
    with suppress(UserError, OSError):
        if folder.summary.exists():
            with closing(RunLock(folder.path)) as lock:
                lock.release_space()
                if (summary := RunSummary.read(folder.path)) and summary.status == "running":
                    summary.status, summary.error = "failed", cause.splitlines()[0]
                    _write_summary(folder, summary)


def add_warnings(folder: RunFolder, warnings: Sequence[str]) -> None:
    """Adds to a finished run's summary those of `warnings` that it lacks, if it can be written."""
    summary = RunSummary.read(folder.path)
    if summary and summary.is_finished and not set(warnings) <= set(summary.warnings):
        summary.warnings = list(dict.fromkeys([*summary.warnings, *warnings]))
        with suppress(OSError):
            _write_summary(folder, summary)


def remove_weights(folder: RunFolder, summary: RunSummary) -> None:
    """Removes a finished run's model and checkpoints, and leaves what describes it."""
    summary.model_removed = True
    _write_summary(folder, summary)
    for path in folder.model, folder.checkpoints.folder:
        if path.exists():
            atomic_remove(path)


def _write_summary(folder: RunFolder, summary: RunSummary) -> None:
    with atomic_write(folder.summary) as tmp:
        tmp.write_text(json.dumps(without_nan(summary.to_json()), indent=2))


def _truncate_metrics(path: Path, steps: int) -> None:
    """Keeps the intact lines of metrics.jsonl up to step `steps`.

    Later steps are about to run again, and a kill may have left half a line.
    """
    if steps == 0:
        path.unlink(missing_ok=True)
        return

    def is_kept(line: bytes) -> bool:
        try:
            return line.endswith(b"\n") and json.loads(line)["step"] <= steps
        except (ValueError, KeyError, TypeError):
            return False

    with path.open("a+b") as file:
        file.seek(0)
        lengths = list(map(len, itertools.takewhile(is_kept, file)))
        file.truncate(sum(lengths))
    if missing := steps - len(lengths):
        log.warning(f"{path} is damaged, so the report's curves lack {missing:,} of the steps.")


class RunLock:
    """Keeps other jobs out of a run's folder, and reserves disk space for the final summary."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._file = open_for_update(folder / ".lock")
        deadline = time.monotonic() + _LOCK_WAIT_SECONDS
        while not acquire_lock(self._file, wait=False):
            if time.monotonic() > deadline:
                with self._file:
                    holder = self._file.readline(200).decode(errors="replace").strip()
                raise UserError(
                    f"{folder} is in use by another job ({holder or 'which is just starting'}). "
                    "Wait for it, stop it, or choose another output_dir."
                )
            time.sleep(0.1)

    def reserve_space(self) -> None:
        """Writes the holder's name and 256 KiB of filler to the lock file.

        Releasing that space lets the job record its failure when the disk is full.
        """
        holder = f"process {os.getpid()} on {socket.gethostname()}\n".encode()
        self._file.write(holder + os.urandom(_RESERVE_BYTES))  # zeros might be compressed away
        self._file.flush()

    def release_space(self) -> None:
        self._file.truncate(0)

    def close(self) -> None:
        self._file.close()
