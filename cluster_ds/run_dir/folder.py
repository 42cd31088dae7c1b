"""A run's folder: its files, its lock, and how its path is chosen.

docs/outputs.md describes the files.
"""

import itertools
import json
import os
import socket
import tempfile
import time
from collections.abc import Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

import yaml

from cluster_ds.config import Config, from_dict
from cluster_ds.config.compose import Job, to_yaml
from cluster_ds.errors import UserError, require_known_version
from cluster_ds.files import (
    acquire_lock,
    atomic_remove,
    atomic_write,
    fsync_path,
    open_for_update,
    remove_tmp_files,
)
from cluster_ds.run_dir.scores import without_nan
from cluster_ds.training.checkpoint.store import CheckpointStore

FORMAT_VERSION = 1
_STATUSES = ("running", "finished", "failed", "interrupted")

_RESERVE_BYTES = 2**18
_LOCK_WAIT_SECONDS = 3  # a killed process takes a moment to release its lock


class RunFolder:
    """The paths in a run's folder, and access to its config, summary and metrics."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.config = path / "config.yaml"
        self.summary = path / "summary.json"
        self.metrics = path / "metrics.jsonl"
        self.selection = path / "selection"
        self.subset = self.selection / "subset.jsonl"
        self.model = path / "model"
        self.sample_answers = path / "sample_answers.json"
        self.checkpoints = CheckpointStore(path / "checkpoints")

    @property
    def has_plan(self) -> bool:
        return (self.selection / "plan.json").exists()

    def read_summary(self) -> dict[str, Any] | None:
        """Returns summary.json, or None if it is missing, damaged or not written by a run."""
        try:
            summary = json.loads(self.summary.read_bytes())
            version = summary["format_version"]
        except (OSError, ValueError, KeyError, TypeError):
            return None
        require_known_version(version, FORMAT_VERSION, f"The run in {self.path}")
        return summary if summary.get("status") in _STATUSES else None

    def read_config(self) -> Config | None:
        if self.read_summary() is None:
            return None
        try:
            return from_dict(Config, yaml.safe_load(self.config.read_bytes()))
        except (OSError, yaml.YAMLError, TypeError, AttributeError):
            return None

    def require_unfinished(self) -> None:
        """Raises if a job would overwrite a finished run, or files that no run wrote."""
        summary = self.read_summary()
        if summary and summary["status"] == "finished":
            raise UserError(f"{self.path} holds a finished run. Choose another output_dir.")
        paths = [self.config, self.summary, self.metrics, self.selection, self.checkpoints.folder]
        foreign = [] if summary else [*paths, self.sample_answers]
        if not (summary and summary.get("has_model")):
            foreign.append(self.model)
        if taken := [path.name for path in foreign if path.exists()]:
            raise UserError(
                f"{self.path} already holds {', '.join(taken)}, which the run would overwrite. "
                "Choose another output_dir."
            )

    def start(self, config: Config, summary: dict[str, Any]) -> None:
        """Rolls the folder back to the step in `summary`, and writes the summary and config."""
        for folder in self.path, self.selection, self.checkpoints.folder:
            remove_tmp_files(folder)
        atomic_remove(self.model)
        self.sample_answers.unlink(missing_ok=True)
        # Write the summary before the other files, because it marks the folder as a run's.
        self.write_summary(summary)
        self.subset.unlink(missing_ok=True)
        self._truncate_metrics(summary["steps"])
        self.write_config(config)

    def write_config(self, config: Config) -> None:
        with atomic_write(self.config) as tmp:
            tmp.write_text(to_yaml(config), encoding="utf-8")

    def write_summary(self, summary: dict[str, Any]) -> None:
        values = without_nan(summary)
        with atomic_write(self.summary) as tmp:
            tmp.write_text(json.dumps({"format_version": FORMAT_VERSION, **values}, indent=2))

    def mark_failed(self, cause: str) -> None:
        """Marks a running job as failed, from a process that has outlived rank 0.

        That process may not share rank 0's disk, so this does nothing if the summary is out of
        reach.
        """
        with suppress(UserError, OSError):
            if self.summary.exists():
                with closing(RunLock(self.path)) as lock:
                    lock.release_space()
                    if (summary := self.read_summary()) and summary["status"] == "running":
                        error = cause.splitlines()[0]
                        self.write_summary({**summary, "status": "failed", "error": error})

    def append_metrics(self, metrics: dict[str, Any]) -> None:
        with self.metrics.open("a") as file:
            file.write(json.dumps(metrics) + "\n")

    def sync_metrics(self) -> None:
        fsync_path(self.metrics)

    def _truncate_metrics(self, steps: int) -> None:
        """Truncates metrics.jsonl to its first `steps` complete lines.

        Later steps are about to run again, and a kill may have left half a line.
        """
        if steps == 0:
            self.metrics.unlink(missing_ok=True)
            return
        with self.metrics.open("a+b") as file:
            file.seek(0)
            complete_lines = (
                line for line in itertools.islice(file, steps) if line.endswith(b"\n")
            )
            file.truncate(sum(map(len, complete_lines)))


def choose_folders(jobs: Sequence[Job], multirun: bool) -> list[Path]:
    """Returns each job's folder, after checking that the job may write there.

    Call it on one rank only: the default name is a timestamp, which would differ between ranks.
    """
    try:
        default = None if all(job.config.output_dir for job in jobs) else create_default_folder()
        folders = []
        for index, job in enumerate(jobs):
            root = Path(job.config.output_dir or default or "").expanduser()
            folders.append(root / (job.subdir or str(index)) if multirun else root)
            folder = RunFolder(folders[-1])
            if not (multirun and (folder.read_summary() or {}).get("status") == "finished"):
                folder.require_unfinished()
            root.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=root).close()
    except OSError as error:
        raise UserError(
            f"{error.filename} cannot be written: {error.strerror}. Choose another output_dir."
        ) from None
    return folders


def sweep_folder(job: Job, folder: Path) -> Path:
    """Returns the folder of the sweep in which `job` has `folder`."""
    return folder.parents[len(Path(job.subdir or "0").parts) - 1]


def create_default_folder() -> Path:
    """Creates and returns an unused folder in runs/, named after the current time.

    launch/slurm.sh names the folder instead, so that a requeued job finds it again.
    """
    if named := os.environ.get("CLUSTER_DS_DEFAULT_FOLDER"):
        return Path(named)
    name = time.strftime("%Y-%m-%d_%H-%M-%S")
    for attempt in itertools.count():
        folder = Path("runs", f"{name}_{attempt}" if attempt else name)
        try:
            folder.mkdir(parents=True)
            return folder
        except FileExistsError:
            continue
    raise AssertionError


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
