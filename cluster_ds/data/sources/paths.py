"""What can be said of `data.path` without reading it. Nothing heavy is imported here."""

import glob
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

_FILE_ENDING = re.compile(
    r"\.(jsonl?|ndjson|[ct]sv|txt|parquet|arrow|xls[xm]?|gz|bz2|xz|zip)$", re.I
)


def as_list(paths: Any) -> list[str]:
    """Hydra reads a folder called 2024 as a number."""
    return [] if paths is None else list(map(str, paths if isinstance(paths, list) else [paths]))


def could_be_hub_id(typed: str) -> bool:
    shaped = re.fullmatch(r"\w[\w.-]*(/\w[\w.-]*)?", typed, re.ASCII)
    beside_a_folder = "/" in typed and Path(typed).parent.is_dir()
    return bool(shaped) and not _FILE_ENDING.search(typed) and not beside_a_folder


def missing_path_message(typed: str) -> str:
    return f"{typed} matches no file or folder. Check the path; it is read from {Path.cwd()}."


def missing_path_problems(key: str, paths: Any) -> Iterator[str]:
    for typed in as_list(paths):
        path = Path(typed).expanduser()
        matches = glob.iglob(str(path), recursive=True)  # noqa: PTH207
        if not (path.exists() or any(matches) or could_be_hub_id(typed)):
            yield f"{key}={missing_path_message(typed)}"
