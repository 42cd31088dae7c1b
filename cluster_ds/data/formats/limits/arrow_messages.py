"""Measures the rows of an Arrow file from its offsets, before pyarrow reads or inflates a batch.

pyarrow offers no way to look into a batch without loading it. The layout is that of
https://arrow.apache.org/docs/format/Columnar.html, and the field numbers are from Message.fbs.
"""

import contextlib
import struct
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
import pyarrow as pa

from cluster_ds.data.formats.limits.arrow_batches import BYTES_PER_CHARACTER, FIX, unless_malformed
from cluster_ds.data.rows import raw_row

_SCHEMA, _DICTIONARY, _BATCH = 1, 2, 3
_CODECS = ("lz4", "zstd")
_CONTINUATION = b"\xff" * 4


class _UnknownLayout(Exception):
    pass


def check_batches(stream: IO[bytes], name: str) -> Iterator[None]:
    """Checks one more batch at each step, and raises if one of its rows is past the limits."""
    position = 8 if stream.read(6) == b"ARROW1" else 0
    schema, first_row = pa.schema([]), 1
    with unless_malformed():
        while True:
            stream.seek(position)
            prefix = stream.read(8)
            if not prefix.startswith(_CONTINUATION) or not (size := _number("<I", prefix, 4)):
                return
            metadata = stream.read(size)
            message = _Table(metadata, _number("<I", metadata, 0))
            kind, header = message.scalar(1, "<B"), message.table(2)
            body, body_size = position + 8 + size, message.scalar(3, "<Q")
            position = body + body_size
            if header is None:
                return
            if kind == _SCHEMA:
                schema = pa.ipc.read_schema(pa.py_buffer(prefix + metadata))
            elif kind == _DICTIONARY and (entries := header.table(1)):
                # Its id does not say which column it serves, but three buffers mean strings.
                batch = _Batch(entries, stream, body, f"{name}, a dictionary's entry", 1)
                if batch.shape == (1, 3) and (types := _dictionary_types(schema)):
                    batch.check(types[:1] if len(set(types)) == 1 else [], body_size)
            elif kind == _BATCH:
                batch = _Batch(header, stream, body, f"{name}, row", first_row)
                batch.check(schema.types, body_size)
                first_row += batch.rows
                yield


def _dictionary_types(fields: Any) -> list[Any]:
    """Returns the value type of every dictionary among `fields`, at any depth."""
    found = []
    for field in fields:
        if pa.types.is_dictionary(field.type):
            found.append(field.type.value_type)
        found += _dictionary_types(map(field.type.field, range(field.type.num_fields)))
    return found


class _Batch:
    """A batch in the file. Its arrays and their buffers are listed depth first."""

    def __init__(self, header: "_Table", stream: IO[bytes], body: int, name: str, first: int):
        self.rows = header.scalar(0, "<q")
        self._stream, self._body, self._name, self._first = stream, body, name, first
        nodes, buffers, compression = header.pairs(1), header.pairs(2), header.table(3)
        self.shape = len(nodes), len(buffers)
        self._all_values = sum(length for length, _ in nodes)
        self._buffers = iter(buffers)
        self._variadic = iter(header.numbers(4, 1))
        self._codec = _CODECS[compression.scalar(0, "<B")] if compression else None
        self._values: Any = 0
        self._bytes: Any = 0

    def check(self, types: list[Any], body_size: int) -> None:
        is_small = body_size <= raw_row.MAX_ROW_CHARACTERS and not self._codec
        if is_small and self._all_values <= raw_row.MAX_ROW_VALUES:
            return
        with contextlib.suppress(_UnknownLayout, StopIteration):
            for kind in types:
                self._add(kind, np.arange(self.rows + 1))

    def _add(self, kind: Any, bounds: np.ndarray) -> None:
        """Counts the next array. Row r has its items from bounds[r] up to bounds[r + 1]."""
        types = pa.types
        kind = getattr(kind, "storage_type", kind)
        self._values = self._values + np.diff(bounds)
        if (over := self._values > raw_row.MAX_ROW_VALUES).any():
            raise raw_row.too_many_values(self._location(over))
        if types.is_null(kind):
            return
        next(self._buffers)  # which items are null
        is_large = kind in (pa.large_string(), pa.large_binary()) or types.is_large_list(kind)
        if kind in (pa.string(), pa.binary(), pa.large_string(), pa.large_binary()):
            self._add_bytes(self._read(np.int64 if is_large else np.int32)[bounds])
            next(self._buffers)
        elif kind in (pa.string_view(), pa.binary_view()):
            lengths = self._read(np.int32)[::4]
            self._add_bytes(np.append(0, lengths.cumsum(dtype=np.int64))[bounds])
            for _ in range(next(self._variadic)):
                next(self._buffers)
        elif types.is_list(kind) or types.is_map(kind) or is_large:
            self._add(kind.field(0).type, self._read(np.int64 if is_large else np.int32)[bounds])
        elif types.is_fixed_size_list(kind):
            self._add(kind.value_type, bounds.astype(np.int64) * kind.list_size)
        elif types.is_struct(kind):
            for field in kind:
                self._add(field.type, bounds)
        elif kind.num_fields:
            raise _UnknownLayout
        else:
            next(self._buffers)

    def _add_bytes(self, bounds: np.ndarray) -> None:
        self._bytes = self._bytes + np.diff(bounds).astype(np.int64)
        if (over := self._bytes > BYTES_PER_CHARACTER * raw_row.MAX_ROW_CHARACTERS).any():
            raise raw_row.too_large(self._location(over), FIX)

    def _location(self, over: np.ndarray) -> str:
        return f"{self._name} {self._first + int(over.argmax())}"

    def _read(self, dtype: type[np.signedinteger]) -> np.ndarray:
        offset, size = next(self._buffers)
        self._stream.seek(self._body + offset)
        data: Any = self._stream.read(size)
        if self._codec and data:
            size, data = _number("<q", data, 0), memoryview(data)[8:]
            if size >= 0:  # -1 marks a buffer that was left uncompressed
                data = pa.decompress(data, size, self._codec)
        # The offsets of an empty array may be left out.
        count = len(data) // np.dtype(dtype).itemsize
        return np.frombuffer(data, dtype, count) if count else np.zeros(1, dtype)


class _Table:
    """A FlatBuffers table, whose fields are found by their number."""

    def __init__(self, data: bytes, position: int) -> None:
        self._data, self._position = data, position

    def scalar(self, field: int, layout: str) -> int:
        return _number(layout, self._data, at) if (at := self._find(field)) else 0

    def table(self, field: int) -> "_Table | None":
        return _Table(self._data, at) if (at := self._follow(field)) else None

    def numbers(self, field: int, per_item: int) -> tuple[int, ...]:
        if not (at := self._follow(field)):
            return ()
        count = per_item * _number("<I", self._data, at)
        return struct.unpack_from(f"<{count}q", self._data, at + 4)

    def pairs(self, field: int) -> list[tuple[int, int]]:
        numbers = self.numbers(field, 2)
        return list(zip(numbers[::2], numbers[1::2], strict=True))

    def _follow(self, field: int) -> int:
        return at + _number("<I", self._data, at) if (at := self._find(field)) else 0

    def _find(self, field: int) -> int:
        index, entry = self._position - _number("<i", self._data, self._position), 4 + 2 * field
        if entry >= _number("<H", self._data, index):
            return 0
        offset = _number("<H", self._data, index + entry)
        return offset and self._position + offset


def _number(layout: str, data: bytes, position: int) -> int:
    return struct.unpack_from(layout, data, position)[0]
