"""Tells from the top of a file that is named as text whether it really holds JSON or a table."""

import csv
import io
import itertools
import json
import re

from cluster_ds.config import ColumnsConfig
from cluster_ds.data.formats import header_row
from cluster_ds.data.formats.csv_rows import TOP_CHARACTERS, find_dialect
from cluster_ds.data.formats.json_scanner import DECODER
from cluster_ds.data.rows.raw_row import ReadContext
from cluster_ds.data.rows.schemas import SchemaReader

_BETWEEN_ROWS = r"(?:[\s\ufeff\x1a,\[\]]|null\b|\{\s*\}|[/#`].*)*+"
_FIRST_ROW = re.compile(rf'(?=\s*[\[{{]){_BETWEEN_ROWS}(?=\{{\s*"(?:[^"\\\n]|\\.)*+"\s*:)')
_NEXT_ROW = re.compile(rf"{_BETWEEN_ROWS}(?:\{{|\Z)")
_JSON_LIST = re.compile(r'\s*\[\s*(?:\{\s*"|-?\d+\s*,)')
_ROWS_COMPARED = 50


def holds_json(top: str) -> bool:
    """Returns whether the text starts with a JSON object that no prose follows."""
    if not (found := _FIRST_ROW.match(top)):
        return False
    try:
        _, end = DECODER.raw_decode(top, found.end())
    except (json.JSONDecodeError, RecursionError):
        return True  # it is long, or has a fault that the JSON reader will name
    return bool(_NEXT_ROW.match(top, end))


def holds_table(top: str, is_markdown: bool, context: ReadContext) -> bool:
    """Returns whether the text has a header with known columns, and rows below that fit it.

    A header alone proves little: "Contents" is one, and so is "Images, text, and sound".
    """
    skipped, separator, dialect = find_dialect(top, context)
    reader = csv.reader(itertools.islice(io.StringIO(top), skipped, None), **dialect)
    header = next(reader, [])
    if not context.recognises(header) or (is_markdown and separator == "|"):
        return False
    is_usual = SchemaReader(ColumnsConfig(), []).recognises
    if not is_usual(header):
        return True  # the user named its columns
    rows = list(itertools.islice(filter(header_row.width, reader), _ROWS_COMPARED))
    if len(top) == TOP_CHARACTERS and 1 < len(rows) < _ROWS_COMPARED:
        rows.pop()  # it was cut off
    if header == ["text"] and not is_markdown:  # a table's only column, which no title resembles
        return bool(rows)
    if header_row.width(header) == 1:
        return bool(rows and _JSON_LIST.match(rows[0][0]))
    exact = sum(len(cells) == len(header) for cells in rows)
    if dialect["skipinitialspace"] and any(is_usual([name]) for name in header):
        # One known word among commas is common in a sentence.
        return len(rows) > 1 and exact == len(rows)
    if any(header_row.width(cells[len(header) :]) for cells in rows):
        return exact > len(rows) / 2  # the CSV reader will name the faulty row
    is_cut_off = len(top) == TOP_CHARACTERS and len(rows) == 1
    return is_cut_off or sum(len(cells) > 1 for cells in rows) >= len(rows) / 2


def looks_tab_separated(top: str) -> bool:
    """Returns whether the first lines all have the same number of tabs between their words."""
    lines = [line.strip() for line in top.split("\n")[:-1][:_ROWS_COMPARED] if line.strip()]
    counts = {line.count("\t") for line in lines}
    return len(lines) > 1 and len(counts) == 1 and counts != {0}
