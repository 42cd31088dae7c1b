"""Measures the rows of an Arrow batch before they become Python objects, which are far larger."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cluster_ds.data.rows import raw_row
from cluster_ds.errors import UserError

_BYTES_PER_CHARACTER = 4  # at most, in UTF-8
_TEXT = (pa.string(), pa.large_string())
_BYTES = (pa.binary(), pa.large_binary())
_VIEWS = (pa.string_view(), pa.binary_view())


def slices_within_limits(batch: Any, name: str, first_row: int) -> Iterator[Any]:
    """Yields `batch` in slices that each fit a row's limits. Raises at a row that does not."""
    if (problem := _problem(batch.columns, f"{name}, row {first_row}")) is None:
        yield batch
    elif len(batch) <= 1:
        raise problem
    else:
        half = len(batch) // 2
        yield from slices_within_limits(batch.slice(0, half), name, first_row)
        yield from slices_within_limits(batch.slice(half), name, first_row + half)


def _problem(columns: list[Any], location: str) -> UserError | None:
    values = characters = 0
    arrays = list(columns)
    while arrays:
        array = arrays.pop()
        if isinstance(array, pa.ChunkedArray):
            arrays += array.chunks
        elif isinstance(array, pa.ExtensionArray):
            arrays.append(array.storage)
        elif (values := values + len(array)) > raw_row.MAX_ROW_VALUES:
            return raw_row.too_many_values(location)
        elif isinstance(array, pa.StructArray):
            arrays += map(array.field, range(array.type.num_fields))
        elif isinstance(array, pa.ListArray | pa.LargeListArray):
            if len(array):
                start, end = array.offsets[0].as_py(), array.offsets[-1].as_py()
                arrays.append(array.values[start:end])
        elif isinstance(array, pa.FixedSizeListArray):
            size = array.type.list_size
            arrays.append(array.values.slice(array.offset * size, len(array) * size))
        elif (characters := characters + _characters(array)) > raw_row.MAX_ROW_CHARACTERS:
            return raw_row.too_large(location, "Shorten it, or remove it.")
    return None


def _characters(array: Any) -> int:
    """Counts the characters of text. Four bytes of binary data count as one."""
    if array.type in _VIEWS and len(array):
        views = np.frombuffer(array.buffers()[1], np.int32, 4 * len(array), 16 * array.offset)
        return int(views[::4].sum(dtype=np.int64)) // _BYTES_PER_CHARACTER
    is_encoded = isinstance(array, pa.DictionaryArray)
    entries = array.dictionary if is_encoded else array
    if entries.type not in _TEXT + _BYTES:
        return 0

    def total(length: Callable[[Any], Any]) -> int:
        return (
            pc.sum(length(entries).take(array.indices) if is_encoded else length(array)).as_py()
            or 0
        )

    # The lengths in bytes are stored, so they tell of a huge string without touching it.
    size = total(pc.binary_length)
    if entries.type in _BYTES or size > _BYTES_PER_CHARACTER * raw_row.MAX_ROW_CHARACTERS:
        return -(-size // _BYTES_PER_CHARACTER)
    if is_encoded and size < entries.nbytes:  # most of the dictionary is not used here
        return _characters(array.dictionary_decode())
    return total(pc.utf8_length)
