"""Reads a run from its folder for reports, and stores its plan summary, analysis and samples.

It imports no slow library, such as torch.
"""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from cluster_ds.config import Config
from cluster_ds.console import log
from cluster_ds.errors import UserError, require_known_version
from cluster_ds.files import atomic_write
from cluster_ds.run_dir.folder import RunFolder
from cluster_ds.run_dir.scores import ScoreFile, without_nan

PLAN_SUMMARY, ANALYSIS = "selection/portrait.json", "analysis.json"
SAMPLE_ANSWERS = "sample_answers.json"
_VERSIONS = {PLAN_SUMMARY: 1, ANALYSIS: 1, SAMPLE_ANSWERS: 1, "selection/plan.json": 3}


@dataclass(frozen=True)
class StoredRun:
    """A read-only view of a run's folder."""

    folder: RunFolder
    config: Config
    summary: dict[str, Any]

    @classmethod
    def open(cls, path: Path) -> "StoredRun":
        folder = RunFolder(path)
        summary, config = folder.read_summary(), folder.read_config()
        if summary is None or config is None:
            raise UserError(
                f"{path} is not a run's folder. Give the output_dir of a run or a sweep."
            )
        return cls(folder, config, summary)

    @classmethod
    def all_in(cls, path: Path) -> list["StoredRun"]:
        """Returns the run at `path`, or all the jobs in order if `path` is a sweep."""
        folders = [] if (path / "summary.json").exists() else list(_runs_below(path))
        # A sweep's folder may hold other runs too, such as one that went on from a job.
        numbered = [folder for folder in folders if re.fullmatch("[0-9]+", folder.name)]
        return [cls.open(folder) for folder in numbered or folders or [path]]

    @property
    def varied(self) -> list[str]:
        """The overrides that set the run apart from the other jobs of its sweep."""
        return self.summary.get("role", {}).get("varied", [])

    @cached_property
    def overview(self) -> dict[str, Any] | None:
        """The content of selection/plan.json, or None if it is missing or damaged."""
        return read_run_json(self.folder.path, "selection/plan.json")

    @cached_property
    def scores(self) -> dict[str, dict[str, Any]]:
        return ScoreFile(self.folder.path).read()

    @property
    def headline_scores(self) -> dict[str, float]:
        """Each benchmark's first score, which for the paper's suites is their average."""
        headlines = {}
        for suite, entry in self.scores.items():
            name, score = next(iter(entry["scores"].items()), (None, None))
            if suite != "loss" and score is not None:
                limit = entry["asked"]["limit"]
                headlines[f"{suite} {name}" + f" (first {limit})" * bool(limit)] = score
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

    def natural(folder: Path) -> list[int | str]:
        parts = re.split("([0-9]+)", folder.name)
        return [int(part) if n % 2 else part for n, part in enumerate(parts)]

    for folder in sorted(path.glob("[!.]*/"), key=natural):
        if RunFolder(folder).config.exists() and RunFolder(folder).summary.exists():
            yield folder
        elif not folder.is_symlink():
            yield from _runs_below(folder)


def write_run_json(folder: Path, name: str, content: dict[str, Any]) -> None:
    with atomic_write(folder / name) as tmp:
        tmp.write_text(json.dumps({"format_version": _VERSIONS[name], **without_nan(content)}))


def remove_plan_descriptions(folder: Path) -> None:
    """Removes the plan summary and the analysis, which are stale once the plan is replaced."""
    for name in (PLAN_SUMMARY, ANALYSIS):
        with suppress(UserError):
            if read_run_json(folder, name):  # an unrecognised file may be the user's
                (folder / name).unlink()


def read_run_json(folder: Path, name: str) -> dict[str, Any] | None:
    """Returns the content of a versioned JSON file, or None if it is missing or damaged."""
    try:
        content = json.loads((folder / name).read_bytes())
        version = content["format_version"]
    except FileNotFoundError:
        return None
    except (OSError, ValueError, KeyError, TypeError):
        log.warning(f"{folder / name} is damaged, and is left out.")
        return None
    require_known_version(version, _VERSIONS[name], folder / name)
    return content
