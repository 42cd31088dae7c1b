"""Reads Excel workbooks. Each cell is read as the text that Excel displays."""

import itertools
import shutil
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any
from zipfile import BadZipFile

from cluster_ds.data.formats import header_row
from cluster_ds.data.formats.encodings import is_compressed, open_bytes
from cluster_ds.data.formats.number_formats import UnknownFormat, displayed_text, plain_text
from cluster_ds.data.rows import raw_row
from cluster_ds.data.rows.raw_row import RawRow, ReadContext, too_large
from cluster_ds.errors import UserError, first_line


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

        def rows(name: str, notices: list[str]) -> Iterator[header_row.Cells]:
            return _rows(results[name], formulas[name], f"{path}, sheet {name}", notices)

        names = [sheet.title for sheet in results.worksheets if sheet.sheet_state == "visible"]
        tops = {
            name: list(itertools.islice(rows(name, []), header_row.HEADER_SEARCH_ROWS))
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
            (cells, f"{path}, sheet {name}, row {n}")
            for n, cells in enumerate(rows(name, context.notices), 1)
        )
        yield from header_row.rows_under_header(
            itertools.islice(located, headers[name], None), context, ragged=True
        )
    except UserError:
        raise
    except (BadZipFile, zlib.error, KeyError, OSError, SyntaxError, ValueError) as error:
        raise UserError(
            f"{path} is a zip archive, but not a sound xlsx workbook ({first_line(error)}). "
            "Unpack it, or save it again as xlsx."
        ) from None


def _rows(
    results: Any, formulas: Any, location: str, notices: list[str]
) -> Iterator[header_row.Cells]:
    """Yields each row's cells, from a sheet loaded once with results and once with formulas.

    A formula without a stored result is taken to be text that starts with =, and is read as typed.
    """
    for sheet in (results, formulas):
        sheet.reset_dimensions()  # some programs record a size that leaves rows out
    unknown: set[str] = set()
    both = zip(results.iter_rows(), formulas.iter_rows(), strict=True)
    for number, (result_row, formula_row) in enumerate(both, 1):
        cells, characters = [], 0
        for result, source in zip(result_row, formula_row, strict=True):
            uncomputed = result.value is None and result.data_type != "str"
            value = source.value if uncomputed else result.value
            try:
                cells.append(displayed_text(value, result.number_format))
            except UnknownFormat:
                cells.append(plain_text(value))
                if result.number_format not in unknown:
                    unknown.add(result.number_format)
                    notices.append(
                        f"{location}, row {number} is the first row with the number format "
                        f"{result.number_format}, which is not known. The plain value is read, "
                        f"here {cells[-1]}. To keep what Excel shows, save the sheet as CSV."
                    )
            # Any number of cells can refer to one long shared string.
            if (characters := characters + len(cells[-1])) > raw_row.MAX_ROW_CHARACTERS:
                raise too_large(f"{location}, row {number}")
        yield cells
