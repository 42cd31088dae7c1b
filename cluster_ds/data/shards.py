"""Cuts sources into shards of raw rows, which any process can tokenise by itself.

This is the part of tokenising that one process does alone, so it leaves all that it can to the
others. The cuts depend only on the rows, and so does every result.
"""

import itertools
import pickle
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from cluster_ds.data.rows.raw_row import RawRow, require_within_limits
from cluster_ds.data.source_rows import RowLimit, SourceRows
from cluster_ds.data.sources.find import DataSource

_INFERRED_ROWS = 1000  # a source's first rows decide how its columns are read
_SHARD_ROWS, _SHARD_SIZE = 1000, 2**19  # the size is in characters and values


@dataclass
class Shard:
    """Consecutive rows of one source. Every source has a shard, even if it has no rows."""

    source: int  # among those of its cache entry
    first_row: int  # within that source
    schemas: bytes  # the source's pickled `SchemaReader`, as the earlier rows have left it
    unanswered: str | None  # as for `SourceRows`
    date: datetime  # for a template that writes today's
    columns: list[dict[str, Any]] = field(default_factory=list)
    locations: list[str] = field(default_factory=list)
    size: int = 0
    notices: list[str] = field(default_factory=list)  # of the format's reader


def read_shards(rows: SourceRows, sources: list[DataSource], date: datetime) -> Iterator[Shard]:
    limit = RowLimit(rows)
    for number, source in enumerate(limit.sources(sources)):
        yield from _shards_of(rows, source, number, limit, date)


def _shards_of(
    rows: SourceRows, source: DataSource, number: int, limit: RowLimit, date: datetime
) -> Iterator[Shard]:
    notices: list[str] = []
    records, schemas = rows.open(source, notices, not rows.unanswered)
    if rows.unanswered == "prompt" and source.is_text_file:
        records = _lines_of(records)
    sized = ((r, require_within_limits(*r)) for r in limit.take(source, records))
    if first := list(itertools.islice(sized, _INFERRED_ROWS)):
        schemas.infer_schemas([record for record, _ in first], source.name)
    sized_again = itertools.chain(iter(first), sized)
    del first  # they may be large

    shard = Shard(number, 0, pickle.dumps(schemas), rows.unanswered, date)
    for row, (record, size) in enumerate(sized_again):
        if len(shard.columns) == _SHARD_ROWS or shard.size >= _SHARD_SIZE:
            shard.notices, notices[:] = list(notices), []
            yield shard
            shard = Shard(number, row, pickle.dumps(schemas), rows.unanswered, date)
        schemas.track_columns(record)
        shard.columns.append(record.columns)
        shard.locations.append(record.location)
        shard.size += size
    shard.notices = notices
    yield shard


def _lines_of(records: Iterator[RawRow]) -> Iterator[RawRow]:
    for record in records:
        if record.columns.keys() == {"text"}:
            lines = filter(str.strip, record.columns["text"].split("\n"))
            yield from (RawRow({"text": line}, record.location) for line in lines)
        else:  # the file holds another format than its name says
            yield record
