"""Reads Excel workbooks. Each cell is read as the text that Excel displays.

Excel stores a typed 007, 50% or 3/4/24 as a number and a format, so this module applies the format
to recover the text.
"""

import datetime as dt
import itertools
import re
import shutil
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from decimal import ROUND_HALF_UP, Context, Decimal
from fractions import Fraction
from pathlib import Path
from typing import IO, Any
from zipfile import BadZipFile

from cluster_ds.data.formats import header_row
from cluster_ds.data.formats.encodings import is_compressed, open_bytes
from cluster_ds.data.rows import raw_row
from cluster_ds.data.rows.raw_row import RawRow, ReadContext, too_large
from cluster_ds.errors import UserError, first_line

_LITERAL = r'"[^"]*"|\\.|\[[^\]]*\]|[_*].'
_DATE_PART = re.compile(rf"{_LITERAL}|AM/PM|y+|m+|d+|h+|s+|.", re.IGNORECASE)
_NUMBER_PART = re.compile(rf"{_LITERAL}|[#0][#0,]*(?:\.[#0]*)?(?:E[+-]0+)?|.", re.IGNORECASE)
_ESCAPE = re.compile("_x([0-9A-Fa-f]{4})_")


def read_xlsx(path: Path, context: ReadContext) -> Iterator[RawRow]:
    with ExitStack() as stack:
        stream = stack.enter_context(open_bytes(path))
        if is_compressed(path):  # reading a zip archive takes many seeks
            copy = stack.enter_context(tempfile.SpooledTemporaryFile(2**26))
            shutil.copyfileobj(stream, copy, 2**20)
            stream = copy
        yield from _read_workbook(stream, path, context)


def _read_workbook(stream: IO[bytes], path: Path, context: ReadContext) -> Iterator[RawRow]:
    import openpyxl

    try:
        results = openpyxl.load_workbook(stream, read_only=True, data_only=True)
        formulas = openpyxl.load_workbook(stream, read_only=True)

        def rows(name: str) -> Iterator[header_row.Cells]:
            return _rows(results[name], formulas[name], f"{path}, sheet {name}")

        names = [sheet.title for sheet in results.worksheets if sheet.sheet_state == "visible"]
        tops = {
            name: list(itertools.islice(rows(name), header_row.HEADER_SEARCH_ROWS))
            for name in names
        }
        headers = {
            name: header
            for name, top in tops.items()
            if (header := header_row.find_header(top, context)) is not None
        }
        if not headers:
            fullest = max(names, key=lambda name: sum(map(header_row.width, tops[name])))
            headers = {fullest: header_row.guess_header(tops[fullest])}
        name = context.choose_split(str(path), list(headers))
        header_row.report_skipped_title(
            headers[name], f"{path}, sheet {name}, row {headers[name] + 1}", context
        )
        located = (
            (cells, f"{path}, sheet {name}, row {n}") for n, cells in enumerate(rows(name), 1)
        )
        yield from header_row.rows_under_header(
            itertools.islice(located, headers[name], None), ragged=True
        )
    except UserError:
        raise
    except (BadZipFile, zlib.error, KeyError, OSError, SyntaxError, ValueError) as error:
        raise UserError(
            f"{path} is a zip archive, but not a sound xlsx workbook ({first_line(error)}). "
            "Unpack it, or save it again as xlsx."
        ) from None


def displayed_text(value: object, number_format: str | None) -> str:
    """Formats a cell's value as Excel displays it under `number_format`."""
    sections = (number_format or "General").split(";")
    if value is None:
        return ""
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float):
        if value < 0 and len(sections) > 1:
            return _format_number(-value, sections[1])
        return _format_number(value, sections[0])
    if isinstance(value, dt.time):
        value = dt.datetime.combine(dt.date.min, value)
    if isinstance(value, dt.date):
        return _format_date(dt.datetime.fromisoformat(value.isoformat()), sections[0])
    if isinstance(value, dt.timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        duration = f"{minutes // 60}:{minutes % 60:02}"
        return f"{duration}:{seconds:02}" if "s" in sections[0] else duration
    return _ESCAPE.sub(lambda match: chr(int(match[1], 16)), str(value))


def _rows(results: Any, formulas: Any, location: str) -> Iterator[header_row.Cells]:
    """Yields each row's cells, from a sheet loaded once with results and once with formulas.

    A formula without a stored result is taken to be text that starts with =, and is read as typed.
    """
    for sheet in (results, formulas):
        sheet.reset_dimensions()  # some programs record a size that leaves rows out
    both = zip(results.iter_rows(), formulas.iter_rows(), strict=True)
    for number, (result_row, formula_row) in enumerate(both, 1):
        cells, characters = [], 0
        for result, source in zip(result_row, formula_row, strict=True):
            uncomputed = result.value is None and result.data_type != "str"
            cells.append(
                displayed_text(source.value if uncomputed else result.value, result.number_format)
            )
            # Any number of cells can refer to one long shared string.
            if (characters := characters + len(cells[-1])) > raw_row.MAX_ROW_CHARACTERS:
                raise too_large(f"{location}, row {number}")
        yield cells


def _literal(part: str) -> str:
    """Returns the text that a literal part of a number format displays."""
    if part.startswith("["):  # a colour, or a currency as in [$€-407]
        return part[2:-1].split("-")[0] if part.startswith("[$") else ""
    if len(part) == 1:
        return part
    return {'"': part[1:-1], "\\": part[1:]}.get(part[0], "")


def _format_number(value: float, pattern: str) -> str:
    parts = _NUMBER_PART.findall(pattern)
    digits = [part for part in parts if part[0] in "#0"]
    sign = "-" if value < 0 else ""
    if "?/" in pattern:
        whole, rest = divmod(Fraction(abs(value)).limit_denominator(999), 1)
        return sign + (" ".join(str(part) for part in (whole, rest) if part) or "0")
    if not digits:
        return f"{value:.15g}" if isinstance(value, float) else str(value)
    magnitude = abs(Decimal(str(value))) * (100 if "%" in parts else 1)
    if len(digits) > 1:  # a mask, such as 000-0000
        padded = f"{magnitude:.0f}".zfill(sum(map(len, digits)))
        pieces = []
        for part in reversed(digits[1:]):
            pieces.append(padded[-len(part) :])
            padded = padded[: -len(part)]
        pieces.append(padded)
    else:
        pieces = [_format_digits(magnitude, digits[0].upper())]
    text = "".join(pieces.pop() if part[0] in "#0" else _literal(part) for part in parts)
    return sign + text.strip()


def _format_digits(magnitude: Decimal, pattern: str) -> str:
    whole, _, decimals = pattern.partition("E")[0].partition(".")
    if "E" in pattern:
        return f"{float(magnitude):.{len(decimals)}E}"
    rounded = magnitude.quantize(Decimal(10) ** -len(decimals), context=Context(400, ROUND_HALF_UP))
    left, _, right = format(rounded, ",f" if "," in whole else "f").partition(".")
    right = right.rstrip("0").ljust(decimals.count("0"), "0")
    return left.zfill(whole.count("0")) + (f".{right}" if right else "")


def _format_date(moment: dt.datetime, pattern: str) -> str:
    if pattern in ("General", "mm-dd-yy"):  # mm-dd-yy means the viewer's locale
        return moment.isoformat(" ").removesuffix(" 00:00:00")
    parts = _DATE_PART.findall(pattern)
    codes = [part.lower() for part in parts]
    hour = (moment.hour - 1) % 12 + 1 if "am/pm" in codes else moment.hour
    numbers = {"m": moment.month, "d": moment.day, "h": hour, "s": moment.second}
    names = {"yy": "%y", "yyyy": "%Y", "mmm": "%b", "mmmm": "%B", "ddd": "%a", "dddd": "%A"}
    text = ""
    for index, (part, code) in enumerate(zip(parts, codes, strict=True)):
        if code in names or code == "am/pm":
            text += moment.strftime(names.get(code, "%p"))
        elif code[0] in numbers:
            beside_colon = ":" in codes[max(index - 1, 0) : index + 2]
            number = moment.minute if code[0] == "m" and beside_colon else numbers[code[0]]
            text += str(number).zfill(len(code))
        else:
            text += _literal(part)
    return text
