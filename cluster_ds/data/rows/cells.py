"""Reads the value of one cell or field as text, as JSON, or as a number."""

import functools
import json
import re
from dataclasses import dataclass, field
from typing import Any

from cluster_ds.data.rows.raw_row import (
    NumberText,
    is_missing,
    require_within_limits,
    to_json,
    too_deep,
)
from cluster_ds.errors import UserError

_LONE_SURROGATE = re.compile("[\ud800-\udfff]")
_JSON_START = re.compile(r"\s*[\[{]")


@dataclass(slots=True)
class RowNotes:
    """Where a row is, and what reading it has found besides its content."""

    location: str
    # Each warning continues the sentence "… is the first row ", and is shown once for a source.
    warnings: list[str] = field(default_factory=list)
    # Plans store a hash of the content, so whatever release 0.1 read otherwise must set this.
    reread: bool = False
    corrected: bool = False  # the same, for the release whose token cache had format 2


@functools.lru_cache(maxsize=4096)
def normalise(name: str) -> str:
    """Returns a column's name as it is compared: without case, and without spaces around it."""
    return name.strip("\ufeff\u200b").strip().casefold()


def is_filled(value: object) -> bool:
    if isinstance(value, str):
        return bool(value) and not value.isspace() and not is_missing(value)
    return not is_missing(value) and value != []


def as_text(value: object) -> str:
    """Returns a value as the text that was typed. A missing or blank value gives ""."""
    if type(value) is str:
        text = value
    elif is_missing(value) or value in ([], {}):
        return ""
    elif isinstance(value, bytes):
        text = value.decode(errors="replace")
    else:
        text = to_json(value) if isinstance(value, bool | list | dict) else str(value)
    return "" if text.isspace() else _without_surrogates(text).replace("\r\n", "\n")


def as_structure(
    value: Any,
    location: str,
    what: str = "turns, history, tools and calls",
    numbers_as_typed: bool = False,
) -> Any:
    """Returns a value as a list or a dict, parsing a string as JSON. A blank value gives None."""
    if isinstance(value, list | dict):
        return value
    if not (text := as_text(value)):
        return None
    try:
        number = NumberText if numbers_as_typed else None
        parsed = json.loads(text, strict=False, parse_float=number)
    except RecursionError:
        raise too_deep(location) from None
    except ValueError:
        parsed = text
    if not isinstance(parsed, list | dict | None):
        raise malformed(location, f"{what} must be JSON lists or objects", text)
    require_within_limits(parsed, location)
    return parsed


def parse_if_json(value: Any, numbers_as_typed: bool = False) -> Any:
    """Returns the list or object that a string spells in JSON, and any other value as it is."""
    if isinstance(value, str) and _JSON_START.match(value):
        try:
            return as_structure(value, "", numbers_as_typed=numbers_as_typed)
        except UserError:
            return value
    return value


def as_items(value: Any) -> list[Any]:
    """Returns a list as it is, a missing value as an empty list, and any other as a list of one."""
    if isinstance(value, list):
        return value
    return [] if is_missing(value) else [value]


def as_number(value: Any) -> float | None:
    """Returns a number, a boolean or the text of either as a number, and anything else as None."""
    if isinstance(value, str) and (word := value.strip().casefold()) in ("true", "false"):
        return float(word == "true")
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError):
        return None


def without_nulls(fields: dict[str, Any]) -> dict[str, Any]:
    """Drops the null fields, which a table gives each object for the keys of all the others."""
    return {key: value for key, value in fields.items() if not is_missing(value)}


def without_null_fields(value: Any) -> Any:
    """Like `without_nulls`, for the objects at every depth of `value`. NaN is left as it is."""
    if isinstance(value, dict):
        return {key: without_null_fields(item) for key, item in value.items() if item is not None}
    return [without_null_fields(item) for item in value] if isinstance(value, list) else value


def restore_numbers(value: Any) -> Any:
    """Turns each `NumberText` back into a number, which a template would otherwise quote."""
    return json.loads(_without_surrogates(to_json(value)))


def malformed(location: str, rule: str, value: object) -> UserError:
    return UserError(
        f"{location}: {rule}, but this row has {to_json(value)[:80]}. "
        "Correct the row, or name other columns with data.columns.*."
    )


def _without_surrogates(text: str) -> str:
    # A lone surrogate, such as half an emoji left by cutting UTF-16 text, cannot be tokenised.
    return text if text.isascii() else _LONE_SURROGATE.sub("\ufffd", text)
