"""A run's checkpoints on disk. Each is written atomically, before any older one is deleted.

The final checkpoint has only the trained weights. It keeps them from the last step until the job
has finished, so that no failure in between costs the training.
"""

import json
import re
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import asdict, dataclass
from pathlib import Path

from cluster_ds.config import Config, from_dict
from cluster_ds.console import log
from cluster_ds.errors import UserError, require_known_version
from cluster_ds.files import atomic_remove, atomic_write
from cluster_ds.run_summary import RunSummary

FORMAT_VERSION = 1
_MANIFEST = "checkpoint.json"
_NAME = re.compile(r"(?:step|final)-(\d+)")
FINAL_WEIGHTS = "weights.safetensors"


@dataclass(frozen=True)
class Checkpoint:
    path: Path
    step: int
    config: Config
    summary: RunSummary
    decays_all_matrices: bool  # as earlier releases did; the optimiser's groups depend on it

    @classmethod
    def open(cls, path: Path) -> "Checkpoint | None":
        """Reads the manifest. Returns None if a file is missing or truncated, as by a bad copy."""
        try:
            manifest = json.loads((path / _MANIFEST).read_text())
            require_known_version(manifest["format_version"], FORMAT_VERSION, path)
            sizes = _sizes(path)
            if any(sizes[name] != size for name, size in manifest["files"].items()):
                return None
            run = manifest["run"]
            summary = RunSummary.from_json(run["summary"])
            decays_all = run.get("decays_all_matrices", True)
            return cls(
                path, manifest["step"], from_dict(Config, run["config"]), summary, decays_all
            )
        except UserError:
            raise
        except (OSError, ValueError, KeyError, TypeError):
            return None

    @property
    def is_final(self) -> bool:
        return (self.path / FINAL_WEIGHTS).exists()


@dataclass(frozen=True)
class CheckpointStore:
    folder: Path

    def paths(self) -> dict[int, Path]:
        """Returns each checkpoint's folder by its step, the oldest first."""
        # If the last step has two, the final one is listed later, and so it counts.
        folders = [*self.folder.glob("step-*"), *self.folder.glob("final-*")]
        matches = ((_NAME.fullmatch(path.name), path) for path in folders)
        return dict(sorted({int(match[1]): path for match, path in matches if match}.items()))

    def latest(self) -> Checkpoint | None:
        """Returns the newest complete checkpoint, or None if the run has not saved one."""
        paths = list(self.paths().values())
        for path in reversed(paths):
            if checkpoint := Checkpoint.open(path):
                if path != paths[-1]:
                    log.warning(f"{paths[-1]} is damaged, so {path.name} is used.")
                return checkpoint
        if paths:
            raise UserError(
                f"Every checkpoint in {self.folder} lacks a file or has one cut short. Copy them "
                "again, or delete that folder to train from the start."
            )
        return None

    def newest_complete(self) -> Checkpoint | None:
        """Returns what `latest` does, but says nothing of damaged checkpoints."""
        return next(filter(None, map(Checkpoint.open, reversed(self.paths().values()))), None)

    @contextmanager
    def adding(
        self, step: int, config: Config, summary: RunSummary, decays_all_matrices: bool
    ) -> Iterator[Path]:
        """Yields a temporary folder to fill, then commits it and keeps the newest ones."""
        with self._writing("step", step, config, summary, decays_all_matrices) as tmp:
            yield tmp
        paths = self.paths()
        # Checkpoints of later steps go too: the run was unable to resume from them.
        kept = [number for number in paths if number <= step][-config.train.keep_checkpoints :]
        for number in paths.keys() - kept:
            atomic_remove(paths[number])

    def adding_final(
        self, step: int, config: Config, summary: RunSummary
    ) -> AbstractContextManager[Path]:
        return self._writing("final", step, config, summary, decays_all_matrices=False)

    def remove_final(self) -> None:
        for path in self.folder.glob("final-*"):
            atomic_remove(path)
        with suppress(OSError):  # the folder stays if it holds anything else
            self.folder.rmdir()

    @contextmanager
    def _writing(
        self, kind: str, step: int, config: Config, summary: RunSummary, decays_all_matrices: bool
    ) -> Iterator[Path]:
        with atomic_write(self.folder / f"{kind}-{step:06}") as tmp:
            tmp.mkdir()
            yield tmp
            run = {
                "config": asdict(config),
                "summary": summary.to_json(),
                "decays_all_matrices": decays_all_matrices,
            }
            manifest = {"format_version": FORMAT_VERSION, "step": step, "run": run}
            (tmp / _MANIFEST).write_text(json.dumps({**manifest, "files": _sizes(tmp)}))


def _sizes(folder: Path) -> dict[str, int]:
    files = (path for path in sorted(folder.rglob("*")) if path.is_file())
    return {str(path.relative_to(folder)): path.stat().st_size for path in files}
