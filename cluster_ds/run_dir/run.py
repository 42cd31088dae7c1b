"""`Run`: a run as its folder holds it. Opening one imports no slow library, such as torch."""

import copy
import json
import os
import re
import shlex
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import yaml

from cluster_ds.config import Config, from_dict
from cluster_ds.config.diff import changed_settings, refuse_changes
from cluster_ds.config.overrides import key_of
from cluster_ds.data.sources.paths import natural_sort_key
from cluster_ds.errors import UserError
from cluster_ds.run_dir.folder import RunFolder, as_value
from cluster_ds.run_dir.json_files import PLAN_OVERVIEW, ROW_LOSSES, read_run_json
from cluster_ds.run_dir.scores import ScoreFile
from cluster_ds.run_summary import RunSummary
from cluster_ds.training.checkpoint.store import Checkpoint

if TYPE_CHECKING:
    from transformers import PreTrainedTokenizerBase


def load_run(path: str | os.PathLike[str]) -> "Run":
    """Opens the run in `path`, which is its `output_dir` or the folder of a checkpoint."""
    return Run.open(Path(path).expanduser().absolute())


class Headline(NamedTuple):
    """A benchmark's first score, which for the paper's suites is their average."""

    suite: str
    name: str
    score: float | None  # None if it is not finite


@dataclass(frozen=True, repr=False)
class Run:
    """A run's folder, settings and summary. `path`, `summary` and `load_model` are public.

    With `checkpoint`, it is the run as of that checkpoint, and has the checkpoint's weights.
    """

    folder: RunFolder
    config: Config
    summary: RunSummary
    checkpoint: Checkpoint | None = None

    @classmethod
    def read(cls, path: Path) -> "Run | None":
        """Returns the run in `path`, or None if there is none."""
        folder = RunFolder(path)
        if (summary := RunSummary.read(path)) is None:
            return None
        try:
            return cls(
                folder, from_dict(Config, yaml.safe_load(folder.config.read_bytes())), summary
            )
        except (OSError, yaml.YAMLError, TypeError, AttributeError):
            return None

    @classmethod
    def read_to_resume(cls, path: Path) -> "Run | None":
        """Reads an unfinished run from its checkpoint, since its other files may be cut short."""
        run, folder = cls.read(path), RunFolder(path)
        is_finished = run and run.summary.is_finished
        if not is_finished and (checkpoint := folder.checkpoints.newest_complete()):
            return cls.as_of(checkpoint, folder)
        return run

    @classmethod
    def open(cls, path: Path, key: str | None = None) -> "Run":
        """Opens a run's folder or a checkpoint's, which the user gave as `key`."""
        if (path / "checkpoint.json").exists():
            return cls.as_of(_open_complete(path), RunFolder(path.resolve().parent.parent))
        if run := cls.read(path):
            return run
        given = f"{key}={path}" if key else path
        if RunSummary.read(path / "0"):
            raise UserError(f"{given} is a sweep. Give one of its jobs, such as {path / '0'}.")
        raise UserError(f"{given} is not a run's folder. Give the output_dir of one.")

    @classmethod
    def open_weights(cls, run: str | None, checkpoint: str | None, command: str) -> "Run":
        """Opens what the `run` and `checkpoint` keys of `cluster-ds COMMAND` name."""
        if not run:
            raise UserError(f"Name the run to {command}: cluster-ds {command} run=DIR")
        return cls.open(Path(run).expanduser(), "run").with_weights(checkpoint)

    @classmethod
    def as_of(cls, checkpoint: Checkpoint, folder: RunFolder) -> "Run":
        return cls(folder, checkpoint.config, checkpoint.summary, checkpoint)

    @classmethod
    def all_in(cls, path: Path) -> list["Run"]:
        """Returns the run at `path`, or all the jobs in order if `path` is a sweep."""
        folders = [] if RunFolder(path).summary.exists() else list(_runs_below(path))
        # A sweep's folder may hold other runs too, such as one that went on from a job.
        numbered = [folder for folder in folders if re.fullmatch("[0-9]+", folder.name)]
        if not (folders or cls.read(path)):
            raise UserError(
                f"{path} is not a run's folder. Give the output_dir of a run or a sweep."
            )
        return [cls.open(folder) for folder in numbered or folders or [path]]

    @classmethod
    def jobs_in(cls, sweep: Path) -> list["Run"]:
        """Returns the jobs that a sweep's folder holds so far, which may be none."""
        runs = map(cls.read, _runs_below(sweep))
        return [run for run in runs if run and run.summary.varied]

    def __repr__(self) -> str:
        return f"Run({str(self.path)!r}, {self.summary.status}, {self.summary.steps:,} steps)"

    @property
    def path(self) -> Path:
        """The run's folder."""
        return self.folder.path

    def load_model(
        self, *, base: str | os.PathLike[str] | None = None, trust_remote_code: bool = False
    ) -> tuple[Any, "PreTrainedTokenizerBase"]:
        """Returns the tuned model in eval mode, and its tokenizer. docs/api.md describes them.

        An unfinished run gives its latest checkpoint. `base` is the base model, if it has moved.
        """
        from cluster_ds.run_dir.load_weights import load_for_user

        run = self.with_weights()
        config = run.local_config(None if base is None else os.fspath(base))
        config.model.trust_remote_code = trust_remote_code
        return load_for_user(run, config)

    def command(self) -> str:
        """Returns the command that runs the same job alone, in another folder."""
        given = (self.summary.role or {}).get("arguments") or [str(self.folder.config)]
        kept = [text for text in given if key_of(text) not in ("output_dir", "sweep.keep_models")]
        folder = self.sweep_folder or self.path
        again = as_value(Path(os.path.relpath(f"{folder.resolve()}-chosen")))
        return shlex.join(["cluster-ds", "train", *kept, f"output_dir={again}"])

    @property
    def sweep_folder(self) -> Path | None:
        """The folder of the sweep or the comparison that the run is a job of."""
        depth, parents = (self.summary.role or {}).get("depth"), self.path.absolute().parents
        return parents[depth - 1] if depth and depth <= len(parents) else None

    @cached_property
    def row_losses(self) -> dict[int, float]:
        """The saved model's loss on each held-out row, by the hash of the row's tokens."""
        stored = read_run_json(self.path, ROW_LOSSES) or {}
        pairs = zip(stored.get("digests", ()), stored.get("losses", ()), strict=False)
        return {digest: loss for digest, loss in pairs if loss is not None}

    @property
    def has_default_k(self) -> bool:
        """Whether `selection.k` is what the run's number of workers would have made it."""
        selection, workers = self.config.selection, self.config.workers or 1
        return selection.k == replace(selection, k=None).cluster_count(workers)

    def is_done(self, config: Config, command: str, ignored: Collection[str] = ()) -> bool:
        """Returns whether this is the finished result of a job, apart from the `ignored` keys.

        Raises if it has finished with other settings, or was made by another command.
        """
        if not self.summary.is_finished:
            return False
        changes = changed_settings(self.config, config, ignored, self.summary.auto)
        refuse_changes(changes, f"{self.path} holds a finished run")
        if not (self.summary.steps if command == "train" else self.folder.subset.exists()):
            raise UserError(
                f"{self.path} holds a finished run of another command. Choose another output_dir."
            )
        return True

    def with_weights(self, checkpoint: str | None = None) -> "Run":
        """Returns the run as of `checkpoint`, which is a step or "latest".

        Without one, a finished run stands for its model, and any other for its latest checkpoint.
        """
        if self.checkpoint:
            return self
        if checkpoint is None and self.summary.is_finished and self.summary.steps:
            if self.summary.model_removed:
                raise UserError(
                    f"{self.path} has no weights, because of sweep.keep_models. To train them "
                    f"again: {self.command()}"
                )
            if not self.folder.model.is_dir():
                raise UserError(
                    f"{self.folder.model} is gone. Restore it, or set checkpoint=latest."
                )
            return self
        return self.as_of(_choose_checkpoint(self.folder, checkpoint or "latest"), self.folder)

    @property
    def is_plain_model(self) -> bool:
        """Whether the weights are a plain transformers model, not an adapter or a checkpoint."""
        return self.checkpoint is None and self.config.peft.method == "none"

    @property
    def best_step_saved(self) -> int | None:
        """The step whose weights model/ has, if `train.keep_best` chose it."""
        return self.summary.best_step if self.config.train.keeps_best else None

    @property
    def tokenizer_folder(self) -> Path:
        return self.checkpoint.path / "tokenizer" if self.checkpoint else self.folder.model

    def local_config(self, base: str | None) -> Config:
        """Returns the run's config, adapted to a single process on this machine.

        `base` replaces `model.name`. The run may be someone else's, so its `trust_remote_code` is
        turned off.
        """
        config = copy.deepcopy(self.config)
        config.zero.stage, config.zero.offload = 0, "none"
        if base and base != config.model.name:  # a commit belongs to one repository
            config.model.revision = None
        config.model.name, config.model.trust_remote_code = base or config.model.name, False
        config.output_dir, config.verbose = None, False
        if not (config.cache_dir and Path(config.cache_dir, "tokens").is_dir()):
            config.cache_dir = None
        config.data.template = self.summary.template
        return config

    @cached_property
    def overview(self) -> dict[str, Any] | None:
        """The content of selection/plan.json, or None if it is missing or damaged."""
        return read_run_json(self.path, PLAN_OVERVIEW)

    @cached_property
    def scores(self) -> dict[str, dict[str, Any]]:
        return ScoreFile(self.path).read()

    @property
    def data_digest(self) -> str | None:
        """The hash of the rows of `data.path` as they were read, whatever the tokenizer."""
        return (self.overview or {}).get("origin", {}).get("data", {}).get("digest")

    @property
    def headlines(self) -> dict[str, Headline]:
        """Each benchmark's headline, by its title in a table."""
        headlines = {}
        for suite, entry in self.scores.items():
            name, score = next(iter(entry["scores"].items()), (None, None))
            if suite != "loss" and name is not None:
                limited = f" (first {limit})" if (limit := entry["asked"]["limit"]) else ""
                headlines[f"{suite} {name}{limited}"] = Headline(suite, name, score)
        return headlines

    def steps(self) -> list[dict[str, Any]]:
        """Returns each step's metrics without its row ids. It stops at a line that a kill cut."""
        steps = []
        if self.folder.metrics.exists():
            with self.folder.metrics.open("rb") as file:
                for line in file:
                    try:
                        steps.append({**json.loads(line), "rows": None})
                    except (ValueError, TypeError):
                        break
        return steps


def _runs_below(path: Path) -> Iterator[Path]:
    """Yields the runs at any depth, as `hydra.sweep.subdir` may nest them, in natural order."""
    for folder in sorted(path.glob("[!.]*/"), key=natural_sort_key):
        if RunFolder(folder).config.exists() and RunFolder(folder).summary.exists():
            yield folder
        elif not folder.is_symlink():
            yield from _runs_below(folder)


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
