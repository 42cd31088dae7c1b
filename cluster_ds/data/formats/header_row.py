"""Rows of cells under a header, as CSV files and spreadsheets hold them."""

from collections.abc import Iterable, Iterator, Sequence

from cluster_ds.data.rows.raw_row import RawRow, ReadContext
from cluster_ds.errors import UserError

HEADER_WITHIN = 50  # rows from the top

Cells = list[str]


def find_header(rows: Sequence[Cells], context: ReadContext) -> int | None:
    """The first row that names columns to train on. What is above it is a title."""
    widest = max(map(width, rows), default=0)
    found = [n for n, cells in enumerate(rows) if context.recognises(cells)]
    # A lone word, such as Text, is a title if a wider header follows.
    return next(
        (n for n in found if width(rows[n]) > 1 or widest == 1), found[0] if found else None
    )


def likeliest_header(rows: Sequence[Cells]) -> int:
    """For a table that is not recognised, so that the error lists its columns."""
    widths = list(map(width, rows))
    usual = max(filter(None, widths), key=widths.count, default=0)
    return next((n for n, count in enumerate(widths) if count >= usual), 0)


def note_title(header: int, place: str, context: ReadContext) -> None:
    if header:
        context.notices.append(f"{place} is taken as the header, and what is above it as a title.")


def width(cells: Cells) -> int:
    return sum(1 for cell in cells if cell.strip())


def records(rows: Iterable[tuple[Cells, str]], ragged: bool) -> Iterator[RawRow]:
    """The first of `rows` is the header. Unless `ragged`, a cell beyond it is an error."""
    header: Cells | None = None
    for cells, place in rows:
        if header is None:
            header = [cell.strip() for cell in cells]
            folded = [name.casefold() for name in header if name]
            if twice := next((name for name in folded if folded.count(name) > 1), None):
                raise UserError(f"{place}: two columns are called {twice}. Rename one of them.")
            continue
        if not width(cells) or [cell.strip("\ufeff ") for cell in cells] == header:
            continue  # a blank line, or the header again where files were joined
        if not ragged and width(cells[len(header) :]):
            raise UserError(
                f"{place}: this row has {len(cells)} cells, but the header has {len(header)}. "
                'Put "quotes" around any text that holds the separator.'
            )
        yield RawRow({name: cell for name, cell in zip(header, cells, strict=False) if name}, place)
