"""Reads the row numbers of `data.drop_rows` and `data.keep_rows`, from a list or from a file."""

import re
from collections.abc import Iterator
from pathlib import Path

import xxhash

from cluster_ds.config import DataConfig
from cluster_ds.console import log
from cluster_ds.data.formats.detect import read_file
from cluster_ds.data.formats.encodings import detect_encoding, open_bytes, open_text
from cluster_ds.data.rows.raw_row import ReadContext
from cluster_ds.errors import UserError

# pandas writes 7 as 7.0 once a column has had a gap.
_NUMBER = re.compile(r"([0-9]{1,18})(?:\.0)?")
_FORMS = "Give a file with a row number on each line, or a table with a column called row."


def listed_rows(settings: DataConfig, name: str) -> set[int]:
    """Returns the rows of the key `name`, which is "drop_rows" or "keep_rows"."""
    value = getattr(settings, name)
    if not isinstance(value, str):
        return {value} if isinstance(value, int) else set(value or ())
    rows = set()
    for cell, location in _cells(Path(value).expanduser()):
        if not (number := _NUMBER.fullmatch(str(cell).strip())):
            problem = "has no row number" if cell is None else f"has {cell!r:.40} as its row number"
            raise UserError(f"data.{name}: {location} {problem}. {_FORMS}")
        rows.add(int(number[1]))
    return rows


def listed_rows_hash(settings: DataConfig) -> str | None:
    """Returns a hash of both lists, or None if the job takes no rows from either."""
    if not settings.drops_rows or (settings.drop_rows is None and settings.keep_rows is None):
        return None
    lists = [sorted(listed_rows(settings, name)) for name in ("drop_rows", "keep_rows")]
    return xxhash.xxh3_128_hexdigest(repr(lists).encode())


def _cells(path: Path) -> Iterator[tuple[object, str]]:
    """Yields what stands for each row number in the file, and where it stands."""
    with open_bytes(path) as stream:
        # Without its zero bytes and its byte-order mark, a number in UTF-16 starts as any other.
        start = stream.read(4096).replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xfe\xff \t\r\n")
    is_array = re.match(rb"\[\s*[\d\]]", start)  # of numbers, as `json.dump` writes a list
    if is_array or not start or start[:1].isdigit():
        with open_text(path, detect_encoding(path, None, [])) as lines:
            for number, line in enumerate(lines, 1):
                cells = re.split(r"[\[,\]]", line) if is_array else [line]
                yield from ((c.strip(), f"{path}, line {number}") for c in cells if c.strip())
        return
    context = ReadContext(lambda names: "row" in names, lambda _, sheets: sheets[0])
    for record in read_file(path, context):
        yield record.columns.get("row"), record.location
    for notice in context.notices:
        log.warning(notice)
