"""Turns the arguments of `finetune` and `select` into the keys of a job."""

import json
import os
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import xxhash

from cluster_ds.config.compose import compose_job
from cluster_ds.config.overrides import as_override, key_of
from cluster_ds.errors import UserError
from cluster_ds.files import atomic_write, cache_errors_as_user_errors, remove, tmp_path_for

PathLike = str | os.PathLike[str]
# A DataFrame and a `datasets.Dataset` are iterable too.
Rows = PathLike | Iterable[Any]
Overrides = Sequence[str] | Mapping[str, Any]

_FORMS = "Give a path, a list of paths or of dicts, a DataFrame, or one split of a data set."


def as_overrides(overrides: Overrides) -> list[str]:
    """Returns the overrides as they would be typed on the command line."""
    if isinstance(overrides, Mapping):
        return [f"{key}={as_override(value)}" for key, value in overrides.items()]
    if isinstance(overrides, str) or not all(isinstance(text, str) for text in overrides):
        raise UserError(
            f"overrides={overrides!r} cannot be used. Give a list such as ['seed=1', 'peft=lora'], "
            "or a dict such as {'seed': 1}."
        )
    return list(overrides)


def paths_in(data: Rows) -> str | list[str] | None:
    """Returns the path or the paths that `data` is, or None if it is rows in memory."""
    if isinstance(data, str | os.PathLike):
        return os.fspath(data)
    if isinstance(data, list | tuple) and data and all(map(_is_path, data)):
        return list(map(os.fspath, data))
    return None


def as_data_path(argument: str, data: Rows, overrides: Sequence[str]) -> str | list[str]:
    """Returns a value for `data.path`. `argument` names `data` in error messages.

    Rows in memory are written to a file, so that they are read exactly as the rows of a file are.
    It stays in the cache, named by its content, because resuming and evaluating read it again.
    """
    if (paths := paths_in(data)) is not None:
        return paths
    given = [text for text in overrides if key_of(text) == "cache_dir"]
    folder = compose_job(given).config.cache_folder().absolute() / "rows"
    draft, hasher = tmp_path_for(folder / "rows.jsonl"), xxhash.xxh3_128()
    with cache_errors_as_user_errors(folder):
        folder.mkdir(parents=True, exist_ok=True)
        try:
            with draft.open("wb") as file:
                for line in _json_lines(argument, data):
                    hasher.update(line)
                    file.write(line)
            if draft.stat().st_size == 0:
                raise UserError(f"{argument} has no rows. {_FORMS}")
            path = folder / f"v1-{hasher.hexdigest()}.jsonl"
            with atomic_write(path) as tmp:
                draft.rename(tmp)
        finally:
            remove(draft)
    return str(path)


def _json_lines(argument: str, data: Any) -> Iterator[bytes]:
    pandas = sys.modules.get("pandas")
    if pandas and isinstance(data, pandas.DataFrame):
        if not data.columns.is_unique:
            name = data.columns[data.columns.duplicated()][0]
            raise UserError(f"{argument} has two columns named {name}. Rename or drop one.")
        data = data.astype(object).where(data.notna(), None).to_dict("records")
    if isinstance(data, Mapping) or not isinstance(data, Iterable):
        raise UserError(f"{argument} is of type {type(data).__name__}. {_FORMS}")
    for number, row in enumerate(data):
        if not isinstance(row, Mapping):
            raise UserError(f"{argument} holds a {type(row).__name__} as row {number}. {_FORMS}")
        yield json.dumps(dict(row), default=_json_default).encode() + b"\n"


def _is_path(value: object) -> bool:
    return isinstance(value, str | os.PathLike)


def _json_default(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)
