"""Checks and sorts paths without reading them. This module must import nothing heavy."""

import glob
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from cluster_ds.config.fields import as_list

_FILE_ENDING = re.compile(
    r"\.(jsonl?|ndjson|[ct]sv|txt|parquet|arrow|xls[xm]?|gz|bz2|xz|zip)$", re.I
)
_DOCUMENT_NAME = re.compile(r"[^/]+\.(md|markdown|text)", re.I)  # owner/name.md may be a hub id
_NAMES_LISTED = 10


def natural_sort_key(path: Path) -> list[int | str]:
    """Returns a key that sorts part-2 before part-10."""
    parts = re.split(r"(\d+)", str(path))
    return [int(part) if part.isdecimal() else part for part in parts]


def list_names(files: list[Path]) -> str:
    names = ", ".join(file.name for file in files[:_NAMES_LISTED])
    more = len(files) - _NAMES_LISTED
    return f"{names} and {more:,} more" if more > 0 else names


def could_be_hub_id(given: str) -> bool:
    """Returns whether a path that does not exist may be a hub id, rather than a typing error."""
    looks_like_id = re.fullmatch(r"\w[\w.-]*(/\w[\w.-]*)?", given, re.ASCII)
    parent_exists = "/" in given and Path(given).parent.is_dir()
    is_file_name = _FILE_ENDING.search(given) or _DOCUMENT_NAME.fullmatch(given)
    return bool(looks_like_id) and not is_file_name and not parent_exists


def missing_path_message(given: str) -> str:
    return f"{given} matches no file or folder. Check the path; it is read from {Path.cwd()}."


def missing_path_problems(key: str, paths: Any) -> Iterator[str]:
    """Yields an error message for each path that matches nothing and cannot be a hub id."""
    for given in as_list(paths):
        path = Path(given).expanduser()
        matches = glob.iglob(str(path), recursive=True)  # noqa: PTH207
        if not (path.exists() or any(matches) or could_be_hub_id(given)):
            yield f"{key}={missing_path_message(given)}"
