"""A run's folder: the paths of its files, and how its path is chosen.

docs/outputs.md describes the files.
"""

import itertools
import os
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

from cluster_ds.config.compose import Job
from cluster_ds.config.overrides import quoted
from cluster_ds.errors import UserError
from cluster_ds.run_summary import FILE_NAME, RunSummary
from cluster_ds.training.checkpoint.store import CheckpointStore


class RunFolder:
    """The paths in a run's folder."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.config = path / "config.yaml"
        self.summary = path / FILE_NAME
        self.metrics = path / "metrics.jsonl"
        self.selection = path / "selection"
        self.subset = self.selection / "subset.jsonl"
        self.model = path / "model"
        self.sample_answers = path / "sample_answers.json"
        self.row_losses = path / "row_losses.json"
        self.checkpoints = CheckpointStore(path / "checkpoints")

    @property
    def has_plan(self) -> bool:
        return (self.selection / "plan.json").exists()

    def require_unfinished(self) -> None:
        """Raises if a job would overwrite a finished run, or files that no run wrote."""
        summary = RunSummary.read(self.path)
        if summary is None and (checkpoint := self.checkpoints.newest_complete()):
            summary = checkpoint.summary
        if summary and summary.is_finished:
            raise UserError(f"{self.path} holds a finished run. Choose another output_dir.")
        paths = [self.config, self.summary, self.metrics, self.selection, self.checkpoints.folder]
        foreign = [] if summary else [*paths, self.sample_answers, self.row_losses]
        if not (summary and summary.has_model):
            foreign.append(self.model)
        if taken := [path.name for path in foreign if path.exists()]:
            raise UserError(
                f"{self.path} already holds {', '.join(taken)}, which the run would overwrite. "
                "Choose another output_dir."
            )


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
            summary = RunSummary.read(folders[-1])
            if not (multirun and summary and summary.is_finished):
                RunFolder(folders[-1]).require_unfinished()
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


def task_error_file(sweep: Path, job: int) -> Path:
    """Returns where a SLURM task leaves its error, for the command that submitted it.

    The job's summary cannot hold it if the folder is a finished run's.
    """
    return sweep / ".submitit" / f"job-{job}.error"


def as_value(path: Path) -> str:
    """Writes `path` as the value of a key, for a command that a message advises."""
    text = str(path)
    is_plain = all(c.isascii() and (c.isalnum() or c in "_-./") for c in text) and "/" in text
    return text if is_plain else quoted(text)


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
