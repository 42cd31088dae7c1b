"""The versioned JSON files that describe a run: its plan, analysis and sample answers."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

from cluster_ds.console import log
from cluster_ds.errors import UserError, require_known_version
from cluster_ds.files import atomic_write
from cluster_ds.run_dir.scores import without_nan

PLAN_SUMMARY, ANALYSIS = "selection/portrait.json", "analysis.json"
SAMPLE_ANSWERS, PLAN_OVERVIEW = "sample_answers.json", "selection/plan.json"
COMPARISON, ROW_LOSSES = "comparison.json", "row_losses.json"
_VERSIONS = {PLAN_SUMMARY: 1, ANALYSIS: 1, SAMPLE_ANSWERS: 1, PLAN_OVERVIEW: 4}
_VERSIONS |= {COMPARISON: 1, ROW_LOSSES: 1}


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
