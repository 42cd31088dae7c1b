"""A row as its source stores it, and the limits on a row's size and nesting."""

import json
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from cluster_ds.errors import UserError

MAX_ROW_CHARACTERS = 16_000_000
MAX_ROW_VALUES = 8_000_000  # the items of all its lists and objects, which may hold no text
MAX_NESTING = 64


class RawRow(NamedTuple):
    columns: dict[str, Any]
    location: str  # its file and line, for messages


@dataclass(frozen=True)
class ReadContext:
    """What a format's reader needs besides its file."""

    # Says whether these column names fit a schema. Readers use it to find a header below a title.
    recognises: Callable[[Iterable[str]], bool]
    # Given a source's name and its parts, such as a workbook's sheets, returns the part to read.
    choose_split: Callable[[str, list[str]], str]
    encoding: str | None = None
    # Warnings for the user. The token cache stores them, so that a cached run shows them too.
    notices: list[str] = field(default_factory=list)


class NumberText(str):
    """A JSON number kept as it was typed, because a model should see 1.10 and not 1.1."""

    __slots__ = ()


def is_missing(value: object) -> bool:
    """Returns whether `value` is None or NaN, which pandas writes for a missing value."""
    if isinstance(value, NumberText):
        return value == "NaN"
    return value is None or (isinstance(value, float) and math.isnan(value))


def to_json(value: Any) -> str:
    """Serialises `value`, keeping numbers as typed. Dates and other objects become strings."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{to_json(str(k))}: {to_json(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(to_json, value)) + "]"
    if is_missing(value):
        return "null"
    if isinstance(value, NumberText):
        return str(value)
    return json.dumps(value, ensure_ascii=False, default=str)


def require_within_limits(value: object, location: str) -> int:
    """Raises if `value` holds too much text or too many values, or is nested too deeply.

    Returns the number of its characters and values.
    """
    level, characters, values = [value], 0, 0
    for _ in range(MAX_NESTING + 1):
        items, level = level, []
        for item in items:
            if isinstance(item, str):
                characters += len(item)
            elif isinstance(item, dict):
                level += item.values()
            elif isinstance(item, list):
                level += item
        if characters > MAX_ROW_CHARACTERS:
            raise too_large(location)
        if not level:
            return characters + values
        if (values := values + len(level)) > MAX_ROW_VALUES:
            raise too_many_values(location)
    raise too_deep(location)


def too_large(
    location: str, fix: str = "Shorten it, or look for a quote that was left open."
) -> UserError:
    return UserError(
        f"{location}: this row has over {MAX_ROW_CHARACTERS:,} characters, which is the limit. "
        + fix
    )


def too_many_values(location: str, limit: int | None = None) -> UserError:
    return UserError(
        f"{location}: this row has over {limit or MAX_ROW_VALUES:,} values, which is the limit. "
        "Shorten it, or remove it."
    )


def too_deep(location: str) -> UserError:
    return UserError(f"{location}: this row is nested over {MAX_NESTING} levels deep. Remove it.")
