"""Finds what is to be exported: a run's finished model, or one of its checkpoints."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cluster_ds.config import Config, ExportConfig, from_dict
from cluster_ds.errors import UserError
from cluster_ds.reporting.run_folder import RunFolder
from cluster_ds.training.checkpoints import Checkpoint


@dataclass(frozen=True)
class Source:
    folder: RunFolder
    config: Config
    summary: dict[str, Any]
    checkpoint: Checkpoint | None

    @classmethod
    def find(cls, settings: ExportConfig) -> "Source":
        if not settings.run:
            raise UserError("Name the run to export: cluster-ds export run=DIR")
        path = Path(settings.run).expanduser()
        if (path / "checkpoint.json").exists():
            return cls._of(RunFolder(path.resolve().parent.parent), _whole(path))
        folder = RunFolder(path)
        summary, config = folder.read_summary(), folder.read_config()
        if summary is None or config is None:
            is_sweep = RunFolder(path / "0").read_summary()
            raise UserError(
                f"run={path} is a sweep. Give one of its jobs, such as {path / '0'}."
                if is_sweep
                else f"run={path} is not a run's folder. Give the output_dir of one."
            )
        if settings.checkpoint is None and summary["status"] == "finished" and summary["steps"]:
            if not folder.model.is_dir():
                raise UserError(f"{folder.model} is gone. Restore it, or set checkpoint=latest.")
            return cls(folder, config, summary, None)
        return cls._of(folder, _choose(folder, settings.checkpoint or "latest"))

    @classmethod
    def _of(cls, folder: RunFolder, checkpoint: Checkpoint) -> "Source":
        state = checkpoint.state
        return cls(folder, from_dict(Config, state["config"]), state["summary"], checkpoint)

    @property
    def default_target(self) -> Path:
        suffix = f"-{self.checkpoint.path.name}" if self.checkpoint else ""
        return self.folder.path / f"export{suffix}"


def _choose(folder: RunFolder, asked: str) -> Checkpoint:
    paths = folder.checkpoints.paths()
    if asked == "latest" and (latest := folder.checkpoints.latest()):
        return latest
    if not paths:
        raise UserError(
            f"{folder.path} has no checkpoint. Train until it finishes, or until it saves one."
        )
    step = Path(asked).name.removeprefix("step-")
    if not step.isdecimal() or int(step) not in paths:
        raise UserError(
            f"checkpoint={asked} is not in {folder.checkpoints.folder}. "
            f"Give latest, or one of {', '.join(map(str, paths))}."
        )
    return _whole(paths[int(step)])


def _whole(path: Path) -> Checkpoint:
    if checkpoint := Checkpoint.open(path):
        return checkpoint
    raise UserError(f"{path} lacks a file or has one cut short. Copy it again, or take another.")
