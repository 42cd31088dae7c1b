"""Reads Parquet files, Arrow files, and the tables of `datasets`."""

import contextlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from cluster_ds.data.formats.arrow_size import slices_within_limits
from cluster_ds.data.formats.encodings import open_bytes
from cluster_ds.data.formats.json_scanner import DECODER
from cluster_ds.data.rows.cells import without_null_fields
from cluster_ds.data.rows.raw_row import RawRow, ReadContext
from cluster_ds.errors import UserError, first_line

BATCH_ROWS = 1000


def read_parquet(path: Path, context: ReadContext) -> Iterator[RawRow]:
    def batches() -> Iterator[pa.RecordBatch]:
        with open_bytes(path) as stream:
            # With pre_buffer, pyarrow would hold the whole file in memory.
            yield from pq.ParquetFile(stream, pre_buffer=False).iter_batches(BATCH_ROWS)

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
    number = 0
    try:
        for batch in batches:
            with_json = [field for field in batch.schema if _has_json(field.type)]
            for part in slices_within_limits(batch, name, number + 1):
                for row in part.to_pylist():
                    number += 1
                    for field in with_json:
                        row[field.name] = _decode_json(row[field.name], field.type, is_cell=True)
                    columns = {column: without_null_fields(value) for column, value in row.items()}
                    yield RawRow(columns, f"{name}, row {number}")
    except pa.ArrowException as error:
        raise UserError(f"{name} is damaged ({first_line(error)}). Copy it again.") from None


def _has_json(kind: Any) -> bool:
    children = (kind.field(index).type for index in range(kind.num_fields))
    return isinstance(kind, pa.JsonType) or any(map(_has_json, children))


def _decode_json(value: Any, kind: Any, is_cell: bool = False) -> Any:
    """Parses the values of Arrow's JSON type, in which `datasets` keeps fields of mixed types.

    A cell that is a list or an object stays text, as it would in a CSV file, so that a response
    is trained as it was written.
    """
    if isinstance(value, dict) and pa.types.is_struct(kind):
        return {field.name: _decode_json(value[field.name], field.type) for field in kind}
    if isinstance(value, list) and not pa.types.is_map(kind) and kind.num_fields == 1:
        return [_decode_json(item, kind.field(0).type) for item in value]
    is_json = isinstance(value, str) and isinstance(kind, pa.JsonType)
    if is_json and not (is_cell and value.lstrip().startswith(("[", "{"))):
        with contextlib.suppress(ValueError, RecursionError):
            return DECODER.decode(value)
    return value
