"""Reads plain text and Markdown, and cuts a long file into passages that each become a row."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import TextIO

from cluster_ds.data.formats.encodings import open_text
from cluster_ds.data.rows import raw_row
from cluster_ds.data.rows.raw_row import RawRow, ReadContext, too_large

PASSAGE_CHARACTERS = 4000  # from here on, a passage ends at the next blank line
# From here on, it ends at any line. A code block gets more room, but its fence may never close.
_PARAGRAPH_CHARACTERS, _CODE_CHARACTERS = 64_000, 1_000_000
# A fence may follow a list's marker. Backticks with more of them on the line are inline code.
_FENCE = re.compile(r"[ \t>]*+(?:(?:[-*+]|\d{1,9}[.)]) +)?(`{3,}+(?!.*`)|~{3,})")
_BLOCK = 2**20


def read_text(path: Path, context: ReadContext) -> Iterator[RawRow]:
    with open_text(path, context.encoding) as stream:
        for number, lines in _passages(_lines(stream, path)):
            while lines[-1].isspace():
                lines.pop()
            yield RawRow({"text": "".join(lines).removesuffix("\n")}, f"{path}, line {number}")


def _passages(lines: Iterator[str]) -> Iterator[tuple[int, list[str]]]:
    """Yields each passage's first line number and its lines, of which the first is not blank."""
    passage: list[str] = []
    start, size, fence = 1, 0, ""
    for number, line in enumerate(lines, 1):
        is_blank = line.isspace()
        if fence:
            ends = size + len(line) > _CODE_CHARACTERS
        elif is_blank:
            ends = size >= PASSAGE_CHARACTERS
        else:
            ends = size + len(line) > _PARAGRAPH_CHARACTERS
        if ends and passage:
            yield start, passage
            passage, size = [], 0
        if passage or not is_blank:
            start = start if passage else number
            passage.append(line)
            size += len(line)
        if found := _FENCE.match(line):
            if not fence:
                fence = found[1]
            elif found[1].startswith(fence) and line.strip(" \t\n>") == found[1]:
                fence = ""
    if passage:
        yield start, passage


def _lines(stream: TextIO, path: Path) -> Iterator[str]:
    """Yields the lines, and refuses one that is too long for a row before it is held whole."""
    pieces: list[str] = []
    number = 1
    while piece := stream.readline(_BLOCK):
        if not pieces:  # concatenated files have a byte-order mark at the start of a line
            piece = piece.removeprefix("\ufeff")
        elif sum(map(len, pieces)) + len(piece.rstrip("\n")) > raw_row.MAX_ROW_CHARACTERS:
            raise too_large(f"{path}, line {number}", "Break the line into shorter ones.")
        pieces.append(piece)
        if piece.endswith("\n"):
            yield "".join(pieces)
            pieces.clear()
            number += 1
    if last := "".join(pieces).removesuffix("\x1a"):  # DOS ends a file with Ctrl-Z
        yield last
