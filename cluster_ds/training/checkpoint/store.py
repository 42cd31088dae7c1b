"""A run's checkpoints on disk. Each is written atomically, before any older one is deleted."""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cluster_ds.console import log
from cluster_ds.errors import UserError, require_known_version
from cluster_ds.files import atomic_remove, atomic_write

FORMAT_VERSION = 1
_MANIFEST = "checkpoint.json"
_NAME = re.compile(r"step-(\d+)")


@dataclass(frozen=True)
class Checkpoint:
    path: Path
    step: int
    state: dict[str, Any]  # the run's state outside DeepSpeed: config, inputs and summary

    @classmethod
    def open(cls, path: Path) -> "Checkpoint | None":
        """Reads the manifest. Returns None if a file is missing or truncated, as by a bad copy."""
        try:
            manifest = json.loads((path / _MANIFEST).read_text())
            require_known_version(manifest["format_version"], FORMAT_VERSION, path)
            sizes = _sizes(path)
            is_whole = all(sizes[name] == size for name, size in manifest["files"].items())
            return cls(path, manifest["step"], manifest["run"]) if is_whole else None
        except UserError:
            raise
        except (OSError, ValueError, KeyError, TypeError):
            return None


@dataclass(frozen=True)
class CheckpointStore:
    folder: Path

    def paths(self) -> dict[int, Path]:
        """Returns each checkpoint's folder by its step, the oldest first."""
        matches = ((_NAME.fullmatch(path.name), path) for path in self.folder.glob("step-*"))
        return dict(sorted((int(match[1]), path) for match, path in matches if match))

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

    @contextmanager
    def adding(self, step: int, state: dict[str, Any], keep: int) -> Iterator[Path]:
        """Yields a temporary folder to fill, then commits it and keeps the newest `keep`."""
        with atomic_write(self.folder / f"step-{step:06}") as tmp:
            tmp.mkdir()
            yield tmp
            manifest = {"format_version": FORMAT_VERSION, "step": step, "run": state}
            (tmp / _MANIFEST).write_text(json.dumps({**manifest, "files": _sizes(tmp)}))
        paths = self.paths()
        # Checkpoints of later steps go too: the run was unable to resume from them.
        kept = [number for number in paths if number <= step][-keep:]
        for number in paths.keys() - kept:
            atomic_remove(paths[number])


def _sizes(folder: Path) -> dict[str, int]:
    files = (path for path in sorted(folder.rglob("*")) if path.is_file())
    return {str(path.relative_to(folder)): path.stat().st_size for path in files}
