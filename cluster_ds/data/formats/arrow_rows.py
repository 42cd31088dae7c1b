"""Reads Parquet files, Arrow files, and the tables of `datasets`."""

import itertools
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from cluster_ds.data.formats.encodings import open_bytes
from cluster_ds.data.rows.raw_row import RawRow, ReadContext
from cluster_ds.errors import UserError, first_line

BATCH_ROWS = 1000


def read_parquet(path: Path, context: ReadContext) -> Iterator[RawRow]:
    def batches() -> Iterator[pa.RecordBatch]:
        with open_bytes(path) as stream:
            yield from pq.ParquetFile(stream).iter_batches(BATCH_ROWS)

    return read_batches(batches(), str(path))


def read_arrow(path: Path, context: ReadContext) -> Iterator[RawRow]:
    def batches() -> Iterator[pa.RecordBatch]:
        with open_bytes(path) as stream:
            is_file = stream.read(6) == b"ARROW1"
            stream.seek(0)
            if is_file:
                reader = pa.ipc.open_file(stream)
                yield from map(reader.get_batch, range(reader.num_record_batches))
            else:
                yield from pa.ipc.open_stream(stream)

    return read_batches(batches(), str(path))


def read_batches(batches: Iterable[Any], name: str) -> Iterator[RawRow]:
    """Yields the rows of Arrow batches or tables. `name` identifies the source in messages."""
    rows = itertools.chain.from_iterable(batch.to_pylist() for batch in batches)
    try:
        for number, row in enumerate(rows, 1):
            columns = {column: _without_nulls(value) for column, value in row.items()}
            yield RawRow(columns, f"{name}, row {number}")
    except pa.ArrowException as error:
        raise UserError(f"{name} is damaged ({first_line(error)}). Copy it again.") from None


def _without_nulls(value: Any) -> Any:
    """Drops null struct fields, since Arrow gives each struct the fields of its whole column."""
    if isinstance(value, dict):
        return {key: _without_nulls(item) for key, item in value.items() if item is not None}
    return [_without_nulls(item) for item in value] if isinstance(value, list) else value
