"""Excel workbooks. A cell reads as the text that it shows."""

import io
import itertools
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

from cluster_ds.data.formats import tables
from cluster_ds.data.formats.xlsx_cells import as_shown
from cluster_ds.data.record import Reading, Record
from cluster_ds.data.text_files import open_bytes
from cluster_ds.errors import UserError, first_line


def read_xlsx(path: Path, reading: Reading) -> Iterator[Record]:
    import openpyxl

    with open_bytes(path) as stream:
        content = stream.read()
    try:
        results, typed = (
            openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=only)
            for only in (True, False)
        )

        def rows(name: str) -> Iterator[tables.Cells]:
            return _rows(results[name], typed[name])

        names = [sheet.title for sheet in results.worksheets if sheet.sheet_state == "visible"]
        tops = {name: list(itertools.islice(rows(name), tables.HEADER_WITHIN)) for name in names}
        headers = {
            name: header
            for name, top in tops.items()
            if (header := tables.find_header(top, reading)) is not None
        }
        if not headers:
            fullest = max(names, key=lambda name: sum(map(tables.width, tops[name])))
            headers = {fullest: tables.likeliest_header(tops[fullest])}
        name = reading.choose_split(str(path), list(headers))
        tables.note_title(headers[name], f"{path}, sheet {name}, row {headers[name] + 1}", reading)
        placed = (
            (cells, f"{path}, sheet {name}, row {n}") for n, cells in enumerate(rows(name), 1)
        )
        yield from tables.records(itertools.islice(placed, headers[name], None), ragged=True)
    except UserError:
        raise
    except (BadZipFile, zlib.error, KeyError, OSError, SyntaxError, ValueError) as error:
        raise UserError(
            f"{path} is a zip archive, but not a sound xlsx workbook ({first_line(error)}). "
            "Unpack it, or save it again as xlsx."
        ) from None


def _rows(results: Any, typed: Any) -> Iterator[tables.Cells]:
    """A formula with no stored result is text that began with =, so it reads as it was typed."""
    for sheet in (results, typed):
        sheet.reset_dimensions()  # some programs record a size that leaves rows out
    for result_row, typed_row in zip(results.iter_rows(), typed.iter_rows(), strict=True):
        cells = []
        for result, source in zip(result_row, typed_row, strict=True):
            uncomputed = result.value is None and result.data_type != "str"
            cells.append(
                as_shown(source.value if uncomputed else result.value, result.number_format)
            )
        yield cells
