"""Streams rows from JSON and JSON Lines. The content decides which it is, not the file's name."""

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from cluster_ds.data.formats.encodings import open_text
from cluster_ds.data.formats.json_document import read_large_document, rows_of_document
from cluster_ds.data.formats.json_scanner import LONG, Scanner
from cluster_ds.data.rows.raw_row import RawRow, ReadContext, too_large
from cluster_ds.errors import UserError


def read_json(path: Path, context: ReadContext) -> Iterator[RawRow]:
    with open_text(path, context.encoding) as stream:
        for value, location in _rows(Scanner(stream, path), path, context):
            if value is not None and not isinstance(value, dict):
                raise UserError(
                    f"{location}: a row must be a JSON object, such as "
                    '{"instruction": "…", "output": "…"} or {"messages": […]}. Correct the row.'
                )
            yield RawRow(value or {}, location)


def _rows(scanner: Scanner, path: Path, context: ReadContext) -> Iterator[tuple[Any, str]]:
    """Returns each row and its location. An object that is alone in its file may hold them all."""
    if scanner.peek() != "{":
        return _values(scanner)
    location = scanner.location
    first = scanner.value(may_be_table=True)
    if is_large := first is LONG:
        first = read_large_document(scanner, context)
    scanner.take(",")
    values = _values(scanner)
    second = list(itertools.islice(values, 1))
    if not second and (rows := rows_of_document(first, str(path), context)) is not None:
        return ((row, f"{path}, row {number}") for number, row in enumerate(rows, 1))
    if is_large:
        raise too_large(location)
    return itertools.chain([(first, location)], second, values)


def _values(scanner: Scanner) -> Iterator[tuple[Any, str]]:
    """Yields each value and its location, whether values are in an array or concatenated."""
    in_array = after_value = False
    while character := scanner.peek():
        takes_comma, after_value = after_value, False
        if character == "," and takes_comma:
            scanner.take(",")
        elif character == ("]" if in_array else "["):
            in_array = not in_array
            scanner.take(character)
        elif character in "/#`":  # a comment, or a Markdown fence, between rows
            scanner.skip_line()
        else:
            location = scanner.location
            yield scanner.value(), location
            after_value = True
    if in_array:
        raise scanner.cut_short("]")
