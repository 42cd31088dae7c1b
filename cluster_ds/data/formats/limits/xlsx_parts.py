"""Lets openpyxl see a row or a shared string only once it is known to end within the limits."""

import io
import re
from collections.abc import Iterator
from typing import IO, Any
from zipfile import ZipFile

import numpy as np

from cluster_ds.data.formats.limits.held import HeldBlock
from cluster_ds.data.rows import raw_row

MAX_TAGS = 2_000_000  # a sheet has 16,384 columns at most, and a cell takes a few tags
_LONGEST_ESCAPE = 12
_BLOCK = 2**14
_END_OF_ROW = re.compile(rb"</(?:\w+:)?(?:row|si)>|<(?:\w+:)?(?:row|si)\b[^<>]*/>")
_ROW_NUMBER = re.compile(rb'<(?:\w+:)?row [^<>]*?\br="(\d+)"')


class BoundedArchive(ZipFile):
    """A workbook's zip archive. A part that has no rows is held to the limits as a whole."""

    def __init__(self, stream: IO[bytes], name: str) -> None:
        super().__init__(stream)
        self._name = name

    def open(self, name: Any, *arguments: Any, **options: Any) -> Any:
        location = f"{self._name}, part {getattr(name, 'filename', name)}"
        return _BoundedPart(super().open(name, *arguments, **options), location)


class _BoundedPart(io.BufferedIOBase):
    def __init__(self, part: IO[bytes], location: str) -> None:
        self._part, self._blocks = part, _checked_blocks(part, location)

    def read(self, size: int | None = -1) -> bytes:
        """Returns everything, or the next block whatever its size. An XML parser takes any."""
        return b"".join(self._blocks) if size is None or size < 0 else next(self._blocks, b"")

    def close(self) -> None:
        self._part.close()
        super().close()


def _checked_blocks(part: IO[bytes], location: str) -> Iterator[bytes]:
    held: list[HeldBlock] = []
    size, before = _XmlSize(), b""
    # Within a long row, larger blocks are quicker to measure.
    while block := part.read(_BLOCK * min(1 + len(held), 16)):
        narrow = block.replace(b"\0", b"")  # a part may be in UTF-16
        if _has_end_of_row(narrow):
            yield from (earlier.content() for earlier in held)
            yield block
            held, size, before = [], _XmlSize(), narrow
            continue
        size.add(narrow)
        held.append(HeldBlock(block))
        limit = raw_row.MAX_ROW_CHARACTERS
        if size.tags > MAX_TAGS:
            raise raw_row.too_many_values(_with_row(location, before), MAX_TAGS // 2)
        if size.characters > limit or size.length > _LONGEST_ESCAPE * limit:
            raise raw_row.too_large(_with_row(location, before), "Shorten its cells.")
    yield from (earlier.content() for earlier in held)


def _has_end_of_row(xml: bytes) -> bool:
    # Looking for one byte is many times quicker than the pattern.
    return b">" in xml and bool(_END_OF_ROW.search(xml))


def _with_row(location: str, before: bytes) -> str:
    numbers = _ROW_NUMBER.findall(before)
    return f"{location}, row {int(numbers[-1])}" if numbers else location


class _XmlSize:
    """Counts the tags of XML, and no more characters than its text has."""

    def __init__(self) -> None:
        self.length = self.tags = self.characters = 0

    def add(self, xml: bytes) -> None:
        codes = np.frombuffer(xml, np.uint8)
        self.length += len(xml)
        self.tags += int(np.count_nonzero(codes == ord("<")))
        characters = len(xml) - np.count_nonzero(codes & 0xC0 == 0x80)
        if b"<" in xml:
            characters -= _enclosed(codes, b"<>")
        if b"&" in xml:
            characters -= _enclosed(codes, b"&;") - np.count_nonzero(codes == ord("&"))
        if b"_" in xml:  # Excel writes a control character as _x000D_
            marks = codes == ord("_")
            characters -= 6 * np.count_nonzero(marks[:-6] & (codes[1:-5] == ord("x")) & marks[6:])
        self.characters += max(0, int(characters) - 2 * _LONGEST_ESCAPE)  # one may be cut in two


def _enclosed(codes: np.ndarray, marks: bytes) -> int:
    """Counts the bytes from each opening mark through the closing mark that directly follows it."""
    positions = np.flatnonzero((codes == marks[0]) | (codes == marks[1]))
    opens = codes[positions] == marks[0]
    return int(((np.diff(positions) + 1) * (opens[:-1] & ~opens[1:])).sum())
