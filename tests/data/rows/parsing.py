"""Parses rows as each file format delivers them, without a tokenizer."""

import json

import pyarrow as pa

from cluster_ds.config import ColumnsConfig
from cluster_ds.data.formats.arrow_rows import read_batches
from cluster_ds.data.rows.raw_row import NumberText, RawRow
from cluster_ds.data.rows.schemas import SchemaReader

USER, ASSISTANT = {"role": "user", "content": "Hi"}, {"role": "assistant", "content": "Ho"}


def _as_json(rows):
    return json.loads(json.dumps(rows), parse_int=NumberText, parse_float=NumberText)


def _as_table(rows):
    return pa.Table.from_struct_array(pa.array(rows))


STORAGES = {
    "json": _as_json,
    "arrow": lambda rows: [row.columns for row in read_batches([_as_table(rows)], "table")],
    "cells": lambda rows: [
        {name: v if isinstance(v, str) else json.dumps(v) for name, v in row.items()}
        for row in rows
    ],
}


def null_filled(rows):
    """Returns the rows as an export of their Arrow table has them: every object with every key."""
    return _as_table(rows).to_pylist()


def parse(rows, storage="json", **named):
    """Returns the parsed rows and the warnings."""
    notices = []
    reader = SchemaReader(ColumnsConfig(**named), notices)
    records = [RawRow(row, f"row {n}") for n, row in enumerate(STORAGES[storage](rows), 1)]
    reader.infer_schemas(records, "rows")
    return [reader.read(record) for record in records], notices


def content(row, storage="json", **named):
    (parsed,), _ = parse([row], storage, **named)
    return parsed.content
