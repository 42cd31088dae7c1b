"""Reads CSV and TSV. The separator is the one that splits the header into known column names."""

import contextlib
import csv
import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from cluster_ds.data.formats import header_row
from cluster_ds.data.formats.csv_lines import BoundedLines, RowPastLimit
from cluster_ds.data.formats.encodings import open_text
from cluster_ds.data.rows import raw_row
from cluster_ds.data.rows.raw_row import RawRow, ReadContext, too_large
from cluster_ds.errors import UserError

TOP_CHARACTERS = 2**16  # how much of a file shows its header and dialect
_SEPARATORS = ",;\t|"


def read_csv(path: Path, context: ReadContext) -> Iterator[RawRow]:
    csv.field_size_limit(raw_row.MAX_ROW_CHARACTERS)
    with open_text(path, context.encoding) as stream:
        skipped, separator, dialect = find_dialect(stream.read(TOP_CHARACTERS), context)
    header_row.report_skipped_title(skipped, f"{path}, line {skipped + 1}", context)
    if separator == "\t" and _quotes_are_text(path, context, skipped, dialect):
        dialect["quoting"] = csv.QUOTE_NONE
    with open_text(path, context.encoding) as stream:
        lines = BoundedLines(stream, skipped, dialect["delimiter"])
        yield from header_row.rows_under_header(
            _rows(lines, dialect, path, skipped), context, ragged=False
        )


def find_dialect(top: str, context: ReadContext) -> tuple[int, str, dict[str, Any]]:
    """Returns the number of lines above the header, the separator, and `csv.reader`'s options."""
    lines = top.split("\n")[: header_row.HEADER_SEARCH_ROWS]
    separator, skipped = _find_separator_and_header(lines, context)
    header = lines[skipped]
    spaced = header.count(separator + " ")
    dialect: dict[str, Any] = {
        "delimiter": separator,
        "skipinitialspace": separator in header and spaced == header.count(separator),
    }
    if len(_cells(header, separator)) == 1:
        dialect["delimiter"] = "\x1f"  # a file with one column may have commas in its text
    return skipped, separator, dialect


def _find_separator_and_header(top: list[str], context: ReadContext) -> tuple[str, int]:
    """Returns the separator, and the number of lines above the header."""
    split = {separator: [_cells(line, separator) for line in top] for separator in _SEPARATORS}
    found = {
        s: n
        for s, rows in split.items()
        if (n := header_row.find_header(rows, context)) is not None
    }
    found = found or {separator: header_row.guess_header(rows) for separator, rows in split.items()}
    separator = max(found, key=lambda s: header_row.width(split[s][found[s]]))
    return separator, found[separator]


def _cells(line: str, separator: str) -> header_row.Cells:
    return next(csv.reader(io.StringIO(line), delimiter=separator, skipinitialspace=True), [])


def _quotes_are_text(
    path: Path, context: ReadContext, skipped: int, dialect: dict[str, Any]
) -> bool:
    """Returns whether a TSV file has no quoting, so that its quotes are ordinary text.

    Many programs write TSV that way. The sign is that all lines have the same number of tabs, but
    parsing the quotes fails, or joins lines into a row of another width.
    """

    def lines() -> Iterator[str]:
        # The lines above an oversized one decide. Reading the rows then refuses it by its number.
        with open_text(path, context.encoding) as stream, contextlib.suppress(RowPastLimit):
            yield from BoundedLines(stream, skipped, "\t", joins_lines=False)

    tabs = (line.count("\t") for line in lines() if line.strip())
    first = next(tabs, 0)
    if any(count != first for count in tabs):
        return False
    reader, last_line, joined_at = csv.reader(lines(), strict=True, **dialect), 0, 0
    try:
        for cells in reader:
            if reader.line_num > last_line + 1:
                if len(cells) != first + 1:
                    return True
                joined_at = joined_at or skipped + last_line + 1
            last_line = reader.line_num
    except csv.Error:
        return True
    if joined_at and first:
        context.notices.append(
            f"{path}, line {joined_at}: a quoted cell spans several lines, each of which could "
            "also be a row. It is read as one cell. If the quotes are ordinary text, save the "
            "file as CSV or JSON Lines."
        )
    return False


def _rows(
    lines: BoundedLines, dialect: dict[str, Any], path: Path, skipped: int
) -> Iterator[tuple[header_row.Cells, str]]:
    # Without strict=True, an unclosed quote would silently swallow the rows after it.
    reader = csv.reader(lines, strict=True, **dialect)
    while True:
        location = f"{path}, line {skipped + reader.line_num + 1}"
        lines.in_new_row = True
        try:
            yield next(reader), location
        except StopIteration:
            return
        except RowPastLimit as error:
            raise error.at(location) from None
        except csv.Error as error:
            if "field limit" in str(error):
                raise too_large(location) from None
            raise UserError(
                f"{location}: a quote in this row is not closed where its cell ends ({error}). "
                'Inside a quoted cell, write each " as "".'
            ) from None
