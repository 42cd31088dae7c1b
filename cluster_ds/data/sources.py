"""Reads the rows of a source, as they are: nothing here knows what the columns mean."""

import itertools
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from cluster_ds.data.stdlib import stdlib_rows
from cluster_ds.data.text_files import open_text
from cluster_ds.errors import UserError

BUILT_IN = "Python's standard library"
_GAP = re.compile(r"[\s\ufeff]*")  # joined files keep their byte-order marks


class Record(NamedTuple):
    columns: dict[str, Any]
    place: str  # where to look for it, for error messages


class Numeral(str):
    """A JSON number as it was typed: 1e5 and 1.10 are text to a language model."""


_DECODER = json.JSONDecoder(
    parse_int=Numeral, parse_float=Numeral, parse_constant=Numeral, strict=False
)


def read_records(path: str | None, max_rows: int | None, encoding: str | None) -> Iterator[Record]:
    if path is None:
        records = (Record(row, BUILT_IN) for row in stdlib_rows())
        return itertools.islice(records, max_rows)
    return itertools.islice(_read_json(Path(path).expanduser(), encoding), max_rows)


def to_json(value: Any) -> str:
    """The inverse of reading: numbers go back as they were typed."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{to_json(k)}: {to_json(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(to_json, value)) + "]"
    return str(value) if isinstance(value, Numeral) else json.dumps(value, ensure_ascii=False)


def _read_json(path: Path, encoding: str | None) -> Iterator[Record]:
    """An array of objects or one object after another, whatever the file is called."""
    with open_text(path, encoding) as stream:
        text = stream.read()
    position, line, counted, in_array = 0, 1, 0, False

    def skip(start: int) -> int:
        gap = _GAP.match(text, start)
        assert gap
        return gap.end()

    while (position := skip(position)) < len(text):
        line, counted = line + text.count("\n", counted, position), position
        if text[position] == ("]" if in_array else "["):
            position, in_array = position + 1, not in_array
            continue
        try:
            row, position = _DECODER.raw_decode(text, position)
        except json.JSONDecodeError as error:
            raise UserError(
                f"{path}, line {error.lineno}, column {error.colno}: this is not JSON "
                f"({error.msg.removesuffix(' at')}). Correct the row that starts on line {line}."
            ) from None
        except RecursionError:
            raise UserError(f"{path}, line {line}: this is nested too deeply. Remove it.") from None
        if not isinstance(row, dict):
            raise UserError(
                f"{path}, line {line}: a row must be a JSON object, such as "
                '{"instruction": "…", "output": "…"}. Correct the row.'
            )
        yield Record(row, f"{path}, line {line}")
        if text.startswith(",", position := skip(position)):
            position += 1
    if in_array:
        raise UserError(f"{path} ends before its closing ]. It was cut short; copy it again.")
