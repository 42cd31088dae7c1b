"""Finds the header of a CSV file or a spreadsheet, and turns the cells below it into rows."""

from collections.abc import Iterable, Iterator, Sequence

from cluster_ds.data.rows.raw_row import RawRow, ReadContext
from cluster_ds.errors import UserError

HEADER_SEARCH_ROWS = 50  # the header must be within this many rows of the top

Cells = list[str]


def find_header(rows: Sequence[Cells], context: ReadContext) -> int | None:
    """Returns the index of the first row with known column names. Rows above it are a title."""
    widest = max(map(width, rows), default=0)
    found = [n for n, cells in enumerate(rows) if context.recognises(cells)]
    # A row with a single cell, such as "Text", is a title if a wider header follows.
    return next(
        (n for n in found if width(rows[n]) > 1 or widest == 1), found[0] if found else None
    )


def guess_header(rows: Sequence[Cells]) -> int:
    """Guesses the header of a table with unknown columns, so that the error can list them."""
    widths = list(map(width, rows))
    usual = max(filter(None, widths), key=widths.count, default=0)
    return next((n for n, count in enumerate(widths) if count >= usual), 0)


def report_skipped_title(header: int, location: str, context: ReadContext) -> None:
    if header:
        context.notices.append(
            f"{location} is taken as the header, and what is above it as a title."
        )


def width(cells: Cells) -> int:
    """Counts the cells that are not blank."""
    return sum(1 for cell in cells if cell.strip())


def rows_under_header(rows: Iterable[tuple[Cells, str]], ragged: bool) -> Iterator[RawRow]:
    """Yields raw rows from (cells, location) pairs, the first of which is the header.

    A filled cell beyond the header's last column is an error, unless `ragged`.
    """
    header: Cells | None = None
    for cells, location in rows:
        if header is None:
            header = [cell.strip() for cell in cells]
            folded = [name.casefold() for name in header if name]
            if duplicate := next((name for name in folded if folded.count(name) > 1), None):
                raise UserError(
                    f"{location}: two columns are called {duplicate}. Rename one of them."
                )
            continue
        if not width(cells) or [cell.strip("\ufeff ") for cell in cells] == header:
            continue  # a blank line, or a header repeated where files were concatenated
        if not ragged and width(cells[len(header) :]):
            raise UserError(
                f"{location}: this row has {len(cells)} cells, but the header has {len(header)}. "
                'Put "quotes" around any text that holds the separator.'
            )
        yield RawRow(
            {name: cell for name, cell in zip(header, cells, strict=False) if name}, location
        )
