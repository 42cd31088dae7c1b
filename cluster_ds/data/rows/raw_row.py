"""A row as its source holds it, and the limits on one."""

import json
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from cluster_ds.errors import UserError

MAX_ROW_CHARACTERS = 16_000_000
MAX_NESTING = 64


class RawRow(NamedTuple):
    columns: dict[str, Any]
    place: str  # its file and line, for messages


@dataclass(frozen=True)
class ReadContext:
    """What a reader needs besides its file."""

    # Whether these names are columns that can be trained on. It finds a header below a title.
    recognises: Callable[[Iterable[str]], bool]
    # The part to take from a source that has several, such as a workbook's sheet.
    choose_split: Callable[[str, list[str]], str]
    encoding: str | None = None
    notices: list[str] = field(default_factory=list)  # kept, so that a cached run repeats them


class Numeral(str):
    """A JSON number as it was typed: 1e5 and 1.10 are text to a language model."""


def is_missing(value: object) -> bool:
    """pandas writes a missing value as NaN."""
    if isinstance(value, Numeral):
        return value == "NaN"
    return value is None or (isinstance(value, float) and math.isnan(value))


def to_json(value: Any) -> str:
    """JSON in which numbers are as they were typed. Dates and the like become strings."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{to_json(str(k))}: {to_json(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(to_json, value)) + "]"
    if is_missing(value):
        return "null"
    if isinstance(value, Numeral):
        return str(value)
    return json.dumps(value, ensure_ascii=False, default=str)


def require_within_limits(value: object, place: str) -> None:
    level, characters = [value], 0
    for _ in range(MAX_NESTING + 1):
        characters += sum(len(item) for item in level if isinstance(item, str))
        if characters > MAX_ROW_CHARACTERS:
            raise too_large(place)
        level = [
            child
            for item in level
            if isinstance(item, dict | list)
            for child in (item.values() if isinstance(item, dict) else item)
        ]
        if not level:
            return
    raise too_deep(place)


def too_large(place: str) -> UserError:
    return UserError(
        f"{place}: this row has over {MAX_ROW_CHARACTERS:,} characters, which is the limit. "
        "Shorten it, or look for a quote that was left open."
    )


def too_deep(place: str) -> UserError:
    return UserError(f"{place}: this row is nested over {MAX_NESTING} levels deep. Remove it.")
