"""A row's content: what it says, whatever its file, its place there, the template or the tokenizer.

Its hash is the row's identity. It decides whether the row is held out, and finds it in other runs.
"""

import json
import pickle
from collections.abc import Iterable, Iterator
from datetime import datetime
from typing import NamedTuple

import numpy as np
import xxhash

from cluster_ds.data.rows.conversation import Conversation, Pretokenised
from cluster_ds.data.rows.raw_row import RawRow
from cluster_ds.data.rows.schemas import ParsedRow, SchemaReader
from cluster_ds.data.shards import read_shards
from cluster_ds.data.source_rows import SourceRows

_ENCODER = json.JSONEncoder(default=str)


class ReadRow(NamedTuple):
    source: str
    source_row: int
    record: RawRow
    parsed: ParsedRow

    @property
    def line(self) -> bytes:
        return content_line(self.parsed).encode()

    @property
    def content(self) -> int:
        return xxhash.xxh3_64_intdigest(self.line)


def read_rows(rows: SourceRows) -> Iterator[ReadRow]:
    """Yields every row as a job reads it, without a tokenizer."""
    for shard in read_shards(rows, rows.sources, datetime.now()):
        schemas: SchemaReader = pickle.loads(shard.schemas)
        records = map(RawRow, shard.columns, shard.locations)
        for number, record in enumerate(records, shard.first_row):
            yield ReadRow(rows.sources[shard.source].name, number, record, schemas.read(record))


def content_line(row: ParsedRow) -> str:
    """Plans store a hash of these, so the same row must give the same line in every release."""
    content: object = row.content
    if isinstance(conversation := row.content, Conversation):
        content = [
            conversation.messages,
            conversation.trained,
            conversation.input,
            conversation.tools,
            *([conversation.variables] if conversation.variables else []),
        ]
    elif isinstance(row.content, Pretokenised):
        content = row.content.sequences
    return _ENCODER.encode(content) + "\n"


def content_hashes(lines: Iterable[bytes]) -> np.ndarray:
    return np.fromiter(map(xxhash.xxh3_64_intdigest, lines), np.uint64)
