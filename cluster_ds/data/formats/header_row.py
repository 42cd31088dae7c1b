"""Finds the header of a CSV file or a spreadsheet, and turns the cells below it into rows."""

import re
from collections.abc import Iterable, Iterator, Sequence

from cluster_ds.data.rows.cells import normalise
from cluster_ds.data.rows.columns import PAIRS
from cluster_ds.data.rows.raw_row import RawRow, ReadContext
from cluster_ds.errors import UserError

HEADER_SEARCH_ROWS = 50  # the header must be within this many rows of the top

Cells = list[str]

_PAIR_NAMES = {*PAIRS, *PAIRS.values(), "input"}
_LIKE_A_NAME = re.compile(r"[^\W\d][\w.:-]*( [\w.:-]+)?")
_LONGEST_NAME = 500  # a longer cell is not examined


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


def rows_under_header(
    rows: Iterable[tuple[Cells, str]], context: ReadContext, ragged: bool
) -> Iterator[RawRow]:
    """Yields raw rows from (cells, location) pairs, the first of which is the header.

    Where exports were joined, each is read by its own header. A filled cell beyond the header's
    last column is an error, unless `ragged`.
    """
    header: Cells | None = None
    names: set[str] = set()
    for cells, location in rows:
        if header is None or _is_header(cells, header, names, location, context):
            previous, header = header, list(map(_name, cells))
            folded = [name.casefold() for name in header if name]
            if duplicate := next((name for name in folded if folded.count(name) > 1), None):
                raise UserError(
                    f"{location}: two columns are called {duplicate}. Rename one of them."
                )
            names = set(folded)
            if previous and list(map(normalise, previous)) != list(map(normalise, header)):
                context.notices.append(
                    f"{location} is taken as a new header, and the rows below it are read as "
                    f"{', '.join(filter(None, header))}. If it is a row, use JSON Lines instead."
                )
            continue
        if not width(cells):
            continue
        if not ragged and width(cells[len(header) :]):
            raise UserError(
                f"{location}: this row has {len(cells)} cells, but the header has {len(header)}. "
                'Put "quotes" around any text that holds the separator.'
            )
        yield RawRow(
            {name: cell for name, cell in zip(header, cells, strict=False) if name}, location
        )


def _is_header(
    cells: Cells, header: Cells, names: set[str], location: str, context: ReadContext
) -> bool:
    """Returns whether a row is another export's header. `names` are those in `header`, folded."""
    if len(names) == 1:
        return list(map(_name, cells)) == header
    own = {_name(cell).casefold() for cell in cells if len(cell) < _LONGEST_NAME} - {""}
    if len(own) == 1 and names <= set(re.split(r'[,;\t|"]+', min(own))):
        raise UserError(
            f"{location}: the header is repeated here with another separator. Save each part as "
            "a file of its own, and list them all in data.path."
        )
    known = own & (names | _PAIR_NAMES)
    if len(known) < 2 or len(own) < width(cells):
        return False
    is_all_names = own >= names or all(map(_LIKE_A_NAME.fullmatch, own - known))
    return is_all_names and (len(own & names) > 1 or context.recognises(own))


def _name(cell: str) -> str:
    """A joined file's byte-order mark keeps the CSV reader from removing the quotes after it."""
    name = cell.strip()
    return name[1:].strip('" ') if name.startswith("\ufeff") else name
