"""Feeds lines to `csv.reader`, which by itself limits neither a line nor a row."""

import io
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import TextIO

from cluster_ds.data.rows import raw_row
from cluster_ds.errors import UserError

MAX_CELLS = 1_000_000  # `csv.reader` builds them as it goes, so a row's usual limit is too high
_BLOCK = 2**16


class RowPastLimit(Exception):
    """Carries a function that makes the error, because only the reader knows the row's line."""

    def __init__(self, at: Callable[[str], UserError]) -> None:
        self.at = at


class BoundedLines:
    """The lines of a stream after the first `skipped`.

    If `joins_lines`, a row may span lines, and the reader must set `in_new_row` as each one starts.
    Only the blocks that lie wholly within a row are counted, which costs short rows nothing.
    """

    def __init__(
        self, stream: TextIO, skipped: int, separator: str, joins_lines: bool = True
    ) -> None:
        self.in_new_row = True
        self._stream, self._skipped = stream, skipped
        self._separator, self._joins_lines = separator, joins_lines

    def __iter__(self) -> Iterator[str]:
        return itertools.islice(itertools.chain.from_iterable(self._blocks()), self._skipped, None)

    def _blocks(self) -> Iterator[Iterable[str]]:
        unfinished: list[str] = []  # the pieces of a line
        characters = cells = 0
        is_quoted = False
        while block := self._stream.read(_BLOCK):
            self.in_new_row = False
            lines, newline, rest = block.rpartition("\n")
            if newline:
                first, _, others = (lines + newline).partition("\n")
                yield ["".join([*unfinished, first, newline])]
                unfinished.clear()
                yield io.StringIO(others)
            unfinished.append(rest)
            quotes = block.count('"')
            if self.in_new_row or (newline and not self._joins_lines):
                characters = cells = 0
            else:
                characters += len(block) - (quotes + 1) // 2  # a quote in a cell is written twice
                if self._separator in block:
                    pieces = block.split('"')
                    unquoted = pieces[1::2] if is_quoted else pieces[::2]
                    cells += "".join(unquoted).count(self._separator)
                if cells > MAX_CELLS:
                    raise RowPastLimit(lambda at: raw_row.too_many_values(at, MAX_CELLS))
                if characters - 2 * cells > raw_row.MAX_ROW_CHARACTERS:
                    raise RowPastLimit(raw_row.too_large)
            is_quoted ^= quotes % 2 == 1
        if (last := "".join(unfinished)) not in ("", "\x1a"):  # DOS ends a file with Ctrl-Z
            yield [last]
