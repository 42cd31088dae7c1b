"""Streams rows from JSON and JSON Lines. The content decides which it is, not the file's name."""

import itertools
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TextIO

from cluster_ds.data.formats.encodings import open_text
from cluster_ds.data.rows.raw_row import (
    MAX_ROW_CHARACTERS,
    NumberText,
    RawRow,
    ReadContext,
    too_deep,
    too_large,
)
from cluster_ds.errors import UserError

_DECODER = json.JSONDecoder(
    parse_int=NumberText, parse_float=NumberText, parse_constant=NumberText, strict=False
)
# Skip the byte-order marks inside concatenated files, and the Ctrl-Z with which DOS ends a file.
_CONTENT = re.compile(r"[^\s\ufeff\x1a]")
_TRAILING_COMMA = re.compile(r",\s*[]}]")
_BLOCK = 2**20
# An escaped character takes up to 12 characters of JSON (a surrogate pair). The first object of a
# file has a far higher limit than a row, because it may hold all the rows.
_ROW_LIMIT, _DOCUMENT_LIMIT = 12 * MAX_ROW_CHARACTERS, 2**31


def read_json(path: Path, context: ReadContext) -> Iterator[RawRow]:
    with open_text(path, context) as stream:
        scanner = _Scanner(stream, path)
        is_object = scanner.peek() == "{"
        values = scanner.values()
        head = list(itertools.islice(values, 2))
        if is_object and len(head) == 1:
            values = _unwrap(*head.pop(), path, context)
        for value, location in itertools.chain(head, values):
            if value is not None and not isinstance(value, dict):
                raise UserError(
                    f"{location}: a row must be a JSON object, such as "
                    '{"instruction": "…", "output": "…"} or {"messages": […]}. Correct the row.'
                )
            yield RawRow(value or {}, location)


def _unwrap(
    document: dict[str, Any], location: str, path: Path, context: ReadContext
) -> Iterator[tuple[Any, str]]:
    """Returns the rows of a file that holds a single JSON object.

    The object is either a table in one of the common layouts, or is itself the only row.
    """
    values = list(document.values())
    nested = len(values) > 0 and all(isinstance(value, list | dict) for value in values)
    lists = [k for k, v in document.items() if isinstance(v, list) and v and isinstance(v[0], dict)]
    tables = [key for key in lists if context.recognises(document[key][0])]
    rows: list[Any]
    if tables:
        rows = document[context.choose_split(str(path), tables)]
    elif isinstance(document.get("columns"), list) and isinstance(document.get("data"), list):
        names = list(map(str, document["columns"]))  # pandas' orient="split"
        rows = [
            dict(zip(names, r, strict=False)) if isinstance(r, list) else r
            for r in document["data"]
        ]
    elif nested and not lists and context.recognises(document):  # a list or object per column
        columns = {k: v if isinstance(v, dict) else dict(enumerate(v)) for k, v in document.items()}
        ids = dict.fromkeys(key for column in columns.values() for key in column)
        rows = [{name: column.get(key) for name, column in columns.items()} for key in ids]
    elif nested and all(isinstance(value, dict) for value in values):  # rows keyed by id
        rows = values
    elif len(lists) == 1 and not context.recognises(document):
        rows = document[lists[0]]
    else:
        return iter([(document, location)])
    return ((row, f"{path}, row {number}") for number, row in enumerate(rows, 1))


class _Scanner:
    """Parses JSON values one at a time from a stream, and tracks the line number for messages."""

    def __init__(self, stream: TextIO, path: Path) -> None:
        self._stream, self._path = stream, path
        self._text, self._position, self._line = "", 0, 1

    def values(self) -> Iterator[tuple[Any, str]]:
        """Yields each value and its location, whether values are in an array or concatenated."""
        in_array, limit = False, _DOCUMENT_LIMIT if self.peek() == "{" else _ROW_LIMIT
        while character := self.peek():
            if character == ("]" if in_array else "["):
                in_array = not in_array
                self._advance(self._position + 1)
            elif character in "/#`":  # a comment, or a Markdown fence, between rows
                while (end := self._text.find("\n", self._position)) < 0 and self._read_more():
                    pass
                self._advance(end if end >= 0 else len(self._text))
            else:
                location = f"{self._path}, line {self._line}"
                yield self._value(location, limit), location
                limit = _ROW_LIMIT
                if self.peek() == ",":
                    self._advance(self._position + 1)
        if in_array:
            raise UserError(
                f"{self._path}, line {self._line}: the file ends before its closing ]. "
                "It was cut short; copy it again."
            )

    def peek(self) -> str:
        """Skips whitespace and returns the next character, or an empty string at the end."""
        while not (found := _CONTENT.search(self._text, self._position)):
            self._advance(len(self._text))
            if not self._read_more():
                return ""
        self._advance(found.start())
        return found[0]

    def _value(self, location: str, limit: int) -> Any:
        while True:
            try:
                value, end = _DECODER.raw_decode(self._text, self._position)
            except RecursionError:
                raise too_deep(location) from None
            except json.JSONDecodeError as error:
                if self._drop_trailing_comma(error.pos):
                    continue
                line = self._line + self._text.count("\n", self._position, error.pos)
                is_incomplete = (
                    error.msg.startswith("Unterminated") or error.pos > len(self._text) - 16
                )
                if is_incomplete and len(self._text) - self._position > limit:
                    raise too_large(location) from None
                if not (is_incomplete and self._read_more()):
                    raise UserError(
                        f"{self._path}, line {line}: this is not JSON "
                        f"({error.msg.removesuffix(' at').removesuffix(' starting')}). "
                        f"Correct the row that starts on line {self._line}."
                    ) from None
            else:
                self._advance(end)
                return value

    def _drop_trailing_comma(self, near: int) -> bool:
        """Blanks out a trailing comma that caused an error at `near`. Returns whether it did.

        Python 3.13 and later report the comma's position, and earlier versions the bracket's.
        """
        comma = self._text.rfind(",", self._position, near + 1)
        found = _TRAILING_COMMA.match(self._text, comma) if comma >= 0 else None
        if found is None or found.end() <= near:
            return False
        self._text = f"{self._text[:comma]} {self._text[comma + 1 :]}"
        return True

    def _advance(self, position: int) -> None:
        self._line += self._text.count("\n", self._position, position)
        self._position = position

    def _read_more(self) -> bool:
        """Reads more text, and returns whether there was any.

        It at least doubles the unparsed text, so that retrying a long value takes linear time.
        """
        rest = self._text[self._position :]
        more = self._stream.read(max(_BLOCK, len(rest)))
        self._text, self._position = rest + more, 0
        return bool(more)
