"""Parses JSON values one at a time from a stream, and never one that is past a row's limits."""

import json
import re
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TextIO

import pyarrow as pa

from cluster_ds.data.formats.json_size import JsonSize
from cluster_ds.data.rows.raw_row import NumberText, too_deep
from cluster_ds.errors import UserError

DECODER = json.JSONDecoder(
    parse_int=NumberText, parse_float=NumberText, parse_constant=NumberText, strict=False
)
# Skip the byte-order marks inside concatenated files, and the Ctrl-Z with which DOS ends a file.
_CONTENT = re.compile(r"[^\s\ufeff\x1a]")
_TRAILING_COMMA = re.compile(r",\s*[]}]")
_PLAIN_KEY = re.compile(r'"([^"\\\n]*+)" *: *(?=\S)')
_COMMA = re.compile(r"\s*,\s*(?=[^]}\s])")
_BLOCK = 2**20
_SHORT = 0.9  # a value that fills more of a block than this is measured before it is parsed
_LONGEST_TOKEN = 16  # an error this close to the end of the text may only mean that more follows

LONG: Any = object()  # stands for a value that was left unread because of its length


class _HeldBlock:
    """A block that was read ahead. It is compressed, as escapes can make a row 12 times as long."""

    def __init__(self, text: str) -> None:
        content = text.encode(errors="surrogatepass")
        self._size = len(content)
        self._compressed = pa.compress(content, "lz4", asbytes=True)

    def text(self) -> str:
        content = pa.decompress(self._compressed, self._size, "lz4", asbytes=True)
        return content.decode(errors="surrogatepass")


class Scanner:
    """Reads JSON from a stream, and tracks the line number for messages."""

    def __init__(self, stream: TextIO, path: Path) -> None:
        self._stream, self._path = stream, path
        self._text, self._position, self._line = "", 0, 1
        self._dropped = 0  # the characters before `_text`
        self._ahead: deque[_HeldBlock] = deque()  # what was read past `_text` to measure a value

    @property
    def location(self) -> str:
        return f"{self._path}, line {self._line}"

    @property
    def offset(self) -> int:
        """The number of characters consumed."""
        return self._dropped + self._position

    def peek(self) -> str:
        """Skips whitespace and returns the next character, or an empty string at the end."""
        while not (found := _CONTENT.search(self._text, self._position)):
            self._advance(len(self._text))
            if not self._read_more():
                return ""
        self._advance(found.start())
        return found[0]

    def take(self, character: str) -> bool:
        """Consumes `character` if it is next, and returns whether it was."""
        if is_next := self._text.startswith(character, self._position) or self.peek() == character:
            self._position += 1
        return is_next

    def skip_line(self) -> None:
        while (end := self._text.find("\n", self._position)) < 0:
            self._advance(len(self._text))
            if not self._read_more():
                return
        self._advance(end)

    def value(self, may_be_table: bool = False) -> Any:
        """Parses the next value. One past a row's limits raises, or gives LONG if `may_be_table`.

        A parsed value can take fifty times the memory of its text, so a long one is measured first.
        """
        if (value := self._parse(is_whole=False)) is not LONG:
            return value
        is_short = len(self._text) - self._position <= _SHORT * _BLOCK
        if is_short and (value := self.short_value()) is not LONG:
            return value
        size = JsonSize()
        blocks = self.measure(size)
        if problem := size.problem(self.location):
            if may_be_table:
                return LONG
            raise problem
        self._read_more(blocks)
        return self._parse(is_whole=True)

    def short_value(self) -> Any:
        """Parses the next value if it ends within a block or two, and otherwise returns LONG."""
        while (value := self._parse(is_whole=False)) is LONG:
            if len(self._text) - self._position > _SHORT * _BLOCK:
                break
            if not self._read_more():
                return self._parse(is_whole=True)
        return value

    def measure(self, size: JsonSize) -> int:
        """Feeds `size` until it has seen enough, and returns how many further blocks that took."""
        blocks: list[_HeldBlock] = []
        text = self._text[self._position :]
        while size.add(text) is None and not size.problem("") and (text := self._next_block()):
            blocks.append(_HeldBlock(text))
        self._ahead.extendleft(reversed(blocks))
        return len(blocks)

    def skip(self, size: JsonSize, location: str) -> None:
        """Consumes the rest of the value that `size` is within, without parsing it."""
        while (end := size.add(self._text[self._position :])) is None:
            if problem := size.problem(location):
                raise problem
            self._advance(len(self._text))
            if not self._read_more():
                raise self.cut_short("bracket")
        self._advance(self._position + end)

    def entries(self) -> Iterator[str | None]:
        """Steps through the next object or array, and yields each key, or None in an array.

        The caller must consume the entry's value before it asks for the next.
        """
        closing = "}" if self.peek() == "{" else "]"
        self._position += 1
        while not self.take(closing):
            if not self.peek():
                raise self.cut_short(closing)
            yield self._key() if closing == "}" else None
            while found := _COMMA.match(self._text, self._position):  # the usual case, but quicker
                self._advance(found.end())
                yield self._key() if closing == "}" else None
            if not self.take(",") and self.peek() not in (closing, ""):
                raise self._not_json("Expecting ',' delimiter", self._line)

    def cut_short(self, closing: str) -> UserError:
        return UserError(
            f"{self.location}: the file ends before its closing {closing}. "
            "It was cut short; copy it again."
        )

    def _key(self) -> str:
        if found := _PLAIN_KEY.match(self._text, self._position):
            self._position = found.end()  # the usual case, but quicker
            return found[1]
        if not self._text.startswith('"', self._position):
            raise self._not_json("Expecting property name enclosed in double quotes", self._line)
        key = self.value()
        if not (self.take(":") and self.peek()):
            raise self._not_json("Expecting ':' and a value", self._line)
        return key

    def _parse(self, is_whole: bool) -> Any:
        """Parses a value from the text in hand. Returns LONG if more text may belong to it."""
        while True:
            try:
                value, end = DECODER.raw_decode(self._text, self._position)
            except RecursionError:
                raise too_deep(self.location) from None
            except json.JSONDecodeError as error:
                if self._drop_trailing_comma(error.pos):
                    continue
                at_end = error.pos > len(self._text) - _LONGEST_TOKEN
                if not is_whole and (at_end or error.msg.startswith("Unterminated")):
                    return LONG
                line = self._line + self._text.count("\n", self._position, error.pos)
                cause = error.msg.removesuffix(" at").removesuffix(" starting")
                raise self._not_json(cause, line) from None
            if type(value) is NumberText and not is_whole and end > len(self._text) - 3:
                return LONG  # the text may end within 1.5e+10
            self._advance(end)
            return value

    def _not_json(self, cause: str, line: int) -> UserError:
        return UserError(
            f"{self._path}, line {line}: this is not JSON ({cause}). "
            f"Correct the row that starts on line {self._line}."
        )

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

    def _read_more(self, blocks: int = 1) -> bool:
        """Adds blocks to the unparsed text, and returns whether there were any."""
        more = [self._next_block() for _ in range(blocks)]
        self._dropped += self._position
        self._text = "".join([self._text[self._position :], *more])
        self._position = 0
        return any(more)

    def _next_block(self) -> str:
        if self._ahead:
            return self._ahead.popleft().text()
        return self._stream.read(_BLOCK)
