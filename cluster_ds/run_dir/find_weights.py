"""Finds a run's finished model, or one of its checkpoints."""

import copy
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cluster_ds.config import Config, from_dict
from cluster_ds.errors import UserError
from cluster_ds.run_dir.folder import RunFolder
from cluster_ds.training.checkpoint.store import Checkpoint


@dataclass(frozen=True)
class SavedWeights:
    """A run's trained weights on disk, with the config and summary that go with them.

    `checkpoint` is None if the weights are the finished run's model/ folder.
    """

    folder: RunFolder
    config: Config
    summary: dict[str, Any]
    checkpoint: Checkpoint | None

    @classmethod
    def find(cls, run: str | None, checkpoint: str | None, command: str) -> "SavedWeights":
        """Finds the weights that a command's `run` and `checkpoint` keys name.

        `run` is a run's folder or a checkpoint's. Without `checkpoint`, a finished run gives its
        model, and any other run its latest checkpoint. `command` is only for error messages.
        """
        if not run:
            raise UserError(f"Name the run to {command}: cluster-ds {command} run=DIR")
        path = Path(run).expanduser()
        if (path / "checkpoint.json").exists():
            return cls._from_checkpoint(
                RunFolder(path.resolve().parent.parent), _open_complete(path)
            )
        folder = RunFolder(path)
        summary, config = folder.read_summary(), folder.read_config()
        if summary is None or config is None:
            is_sweep = RunFolder(path / "0").read_summary()
            raise UserError(
                f"run={path} is a sweep. Give one of its jobs, such as {path / '0'}."
                if is_sweep
                else f"run={path} is not a run's folder. Give the output_dir of one."
            )
        if checkpoint is None and summary["status"] == "finished" and summary["steps"]:
            if not folder.model.is_dir():
                raise UserError(f"{folder.model} is gone. Restore it, or set checkpoint=latest.")
            return cls(folder, config, summary, None)
        return cls._from_checkpoint(folder, _choose_checkpoint(folder, checkpoint or "latest"))

    @classmethod
    def _from_checkpoint(cls, folder: RunFolder, checkpoint: Checkpoint) -> "SavedWeights":
        state = checkpoint.state
        return cls(folder, from_dict(Config, state["config"]), state["summary"], checkpoint)

    @property
    def is_plain_model(self) -> bool:
        """Whether the weights are a plain transformers model, not an adapter or a checkpoint."""
        return self.checkpoint is None and self.config.peft.method == "none"

    @property
    def tokenizer_folder(self) -> Path:
        return self.checkpoint.path / "tokenizer" if self.checkpoint else self.folder.model

    def local_config(self, base: str | None) -> Config:
        """Returns the run's config, adapted to a single process on this machine.

        `base` replaces `model.name`. The run may be someone else's, so its `trust_remote_code` is
        turned off.
        """
        config, data = copy.deepcopy(self.config), self.summary["data"]
        config.zero.stage, config.zero.offload = 0, "none"
        config.model.name, config.model.trust_remote_code = base or config.model.name, False
        config.output_dir, config.verbose = None, False
        if not (config.cache_dir and Path(config.cache_dir, "tokens").is_dir()):
            config.cache_dir = None
        # Use the stored text of a custom template, because its file may have changed since the run.
        # A chat template is saved with the tokenizer.
        is_custom = data["template"] == "your own"
        custom_text = data.get("template_text") or data["prompt"]
        config.data.template = custom_text if is_custom else data["template"]
        return config


def _choose_checkpoint(folder: RunFolder, asked: str) -> Checkpoint:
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
    return _open_complete(paths[int(step)])


def _open_complete(path: Path) -> Checkpoint:
    if checkpoint := Checkpoint.open(path):
        return checkpoint
    raise UserError(f"{path} lacks a file or has one cut short. Copy it again, or take another.")
