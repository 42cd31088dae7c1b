"""JSON and JSON Lines, read as a stream whatever the file is called."""

import itertools
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TextIO

from cluster_ds.data.formats.encodings import open_text
from cluster_ds.data.rows.raw_row import (
    MAX_ROW_CHARACTERS,
    Numeral,
    RawRow,
    ReadContext,
    too_deep,
    too_large,
)
from cluster_ds.errors import UserError

_DECODER = json.JSONDecoder(
    parse_int=Numeral, parse_float=Numeral, parse_constant=Numeral, strict=False
)
# Joined files keep their byte-order marks, and DOS ends a file with Ctrl-Z.
_CONTENT = re.compile(r"[^\s\ufeff\x1a]")
_TRAILING_COMMA = re.compile(r",\s*[]}]")
_BLOCK = 2**20
# A character may be written as twelve; and one object may hold all the rows.
_ROW_LIMIT, _DOCUMENT_LIMIT = 12 * MAX_ROW_CHARACTERS, 2**31


def read_json(path: Path, context: ReadContext) -> Iterator[RawRow]:
    with open_text(path, context) as stream:
        scanner = _Scanner(stream, path)
        is_object = scanner.peek() == "{"
        values = scanner.values()
        head = list(itertools.islice(values, 2))
        if is_object and len(head) == 1:
            values = _unwrap(*head.pop(), path, context)
        for value, place in itertools.chain(head, values):
            if value is not None and not isinstance(value, dict):
                raise UserError(
                    f"{place}: a row must be a JSON object, such as "
                    '{"instruction": "…", "output": "…"} or {"messages": […]}. Correct the row.'
                )
            yield RawRow(value or {}, place)


def _unwrap(
    document: dict[str, Any], place: str, path: Path, context: ReadContext
) -> Iterator[tuple[Any, str]]:
    """The rows of a file that is one object: itself, or a table in one of the usual layouts."""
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
    elif nested and all(isinstance(value, dict) for value in values):  # rows by their id
        rows = values
    elif len(lists) == 1 and not context.recognises(document):
        rows = document[lists[0]]
    else:
        return iter([(document, place)])
    return ((row, f"{path}, row {number}") for number, row in enumerate(rows, 1))


class _Scanner:
    def __init__(self, stream: TextIO, path: Path) -> None:
        self._stream, self._path = stream, path
        self._text, self._position, self._line = "", 0, 1

    def values(self) -> Iterator[tuple[Any, str]]:
        """The values in an array or one after another, each with its place."""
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
                place = f"{self._path}, line {self._line}"
                yield self._value(place, limit), place
                limit = _ROW_LIMIT
                if self.peek() == ",":
                    self._advance(self._position + 1)
        if in_array:
            raise UserError(
                f"{self._path}, line {self._line}: the file ends before its closing ]. "
                "It was cut short; copy it again."
            )

    def peek(self) -> str:
        """Skips to the next character that means something. It is empty at the end."""
        while not (found := _CONTENT.search(self._text, self._position)):
            self._advance(len(self._text))
            if not self._read_more():
                return ""
        self._advance(found.start())
        return found[0]

    def _value(self, place: str, limit: int) -> Any:
        while True:
            try:
                value, end = _DECODER.raw_decode(self._text, self._position)
            except RecursionError:
                raise too_deep(place) from None
            except json.JSONDecodeError as error:
                if self._drop_trailing_comma(error.pos):
                    continue
                line = self._line + self._text.count("\n", self._position, error.pos)
                cut = error.msg.startswith("Unterminated") or error.pos > len(self._text) - 16
                if cut and len(self._text) - self._position > limit:
                    raise too_large(place) from None
                if not (cut and self._read_more()):
                    raise UserError(
                        f"{self._path}, line {line}: this is not JSON "
                        f"({error.msg.removesuffix(' at').removesuffix(' starting')}). "
                        f"Correct the row that starts on line {self._line}."
                    ) from None
            else:
                self._advance(end)
                return value

    def _drop_trailing_comma(self, near: int) -> bool:
        """Python reports the comma itself from 3.13 on, and the bracket after it before that."""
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
        """At least doubles what is unread, so that a long value takes linear time."""
        rest = self._text[self._position :]
        more = self._stream.read(max(_BLOCK, len(rest)))
        self._text, self._position = rest + more, 0
        return bool(more)
