"""Finds the field that a dotted path, such as instances.0.output, names within a row."""

import re
from collections.abc import Iterator
from typing import Any

from cluster_ds.data.rows.cells import normalise, parse_if_json

_MAX_DEPTH = 4  # of the paths that an error lists


def column_of(path: str, columns: set[str]) -> str | None:
    """Returns the column in which `path` starts. The longest name wins, as names may hold dots."""
    ends = (dot.start() for dot in reversed(list(re.finditer(r"\.", path))))
    return next((path[:end] for end in ends if path[:end] in columns), None)


def field_at(value: Any, path: str) -> Any:
    """Returns the field, or None. A key that is asked of a list is asked of each of its items."""
    value = _as_container(value)
    if isinstance(value, dict):
        fields = {normalise(str(key)): item for key, item in value.items()}
        if path in fields:
            return fields[path]
        key = column_of(path, set(fields))
        return None if key is None else field_at(fields[key], path[len(key) + 1 :])
    if not isinstance(value, list):
        return None
    step, _, rest = path.partition(".")
    if not re.fullmatch(r"-?[0-9]{1,9}", step):
        items = [field_at(item, path) for item in value]
        return items if any(item is not None for item in items) else None
    if not -len(value) <= int(step) < len(value):
        return None
    return field_at(value[int(step)], rest) if rest else value[int(step)]


def fields_beside(values: dict[str, Any], path: str) -> dict[str, Any]:
    """Returns the other fields of the object that holds the one at `path`, by their paths."""
    parent = path.rpartition(".")[0]
    holder = _as_container(field_at(values, parent))
    if not isinstance(holder, dict):
        return {}
    return {f"{parent}.{normalise(str(key))}": item for key, item in holder.items()}


def nested_paths(name: str, value: Any, depth: int = 0) -> Iterator[str]:
    """Yields the paths within a column, for a user to choose from. Lists show their first item."""
    value = _as_container(value)
    if isinstance(value, list) and value and isinstance(value[0], dict):
        value = {"0": value[0]}
    if isinstance(value, dict) and depth < _MAX_DEPTH:
        for key, item in value.items():
            yield from nested_paths(f"{name}.{key}", item, depth + 1)
    elif depth:
        yield f"{name}.0" if isinstance(value, list) else name


def _as_container(value: Any) -> Any:
    value = parse_if_json(value, numbers_as_typed=True)  # as a CSV file holds it
    is_arrow_map = isinstance(value, list) and value and isinstance(value[0], tuple)
    return dict(value) if is_arrow_map else value
