"""Finds an oversized row of a Parquet file from its metadata and the first bytes of its pages.

pyarrow inflates a whole page, and builds a whole row, before either can be measured. The checks
here raise only on proof, and leave whatever they do not understand to pyarrow.
"""

import io
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO, Any

import pyarrow as pa
import pyarrow.parquet as pq

from cluster_ds.data.formats.limits.arrow_batches import (
    BYTES_PER_CHARACTER,
    FIX,
    slices_within_limits,
    unless_malformed,
)
from cluster_ds.data.formats.limits.parquet_encodings import read_struct, row_starts, snappy_prefix
from cluster_ds.data.rows import raw_row

_DATA, _DICTIONARY, _DATA_V2 = 0, 2, 3  # the kinds of page
_PLAIN = 0
_LENGTH_BYTES = 4  # before each plain string, and before the levels of a `_DATA` page
_ROWS_TOGETHER = 1000
_PREFIX = 2**22  # how much of a large page is looked at
_WHOLE = 2**25  # a page up to this size may be inflated in order to look at it
_CODECS = {"SNAPPY": "snappy", "GZIP": "gzip", "BROTLI": "brotli", "ZSTD": "zstd", "LZ4": "lz4_raw"}


@dataclass(frozen=True)
class _Page:
    kind: int
    start: int  # of its content in the file
    stored_size: int
    size: int
    values: int
    is_plain: bool
    # A `_DATA_V2` page starts with its repetition and definition levels, which are not compressed.
    level_sizes: tuple[int, int]
    is_compressed: bool


def checked_row_groups(stream: IO[bytes], metadata: Any, name: str) -> Iterator[list[int]]:
    """Yields the indices of the row groups, small ones together. Raises at a row past the limits.

    Only the pages of a large group are opened.
    """
    # A row has just one value of a fixed width in each of the other columns.
    columns = {
        number: column
        for number, column in enumerate(map(metadata.schema.column, range(metadata.num_columns)))
        if column.physical_type == "BYTE_ARRAY" or column.max_repetition_level
    }
    has_lists = any(column.max_repetition_level for column in columns.values())
    checked: list[int] = []
    rows = yielded = 0
    for index in range(metadata.num_row_groups):
        group = metadata.row_group(index)
        if has_lists or not 0 < group.total_byte_size <= raw_row.MAX_ROW_CHARACTERS:
            first, last = rows + 1, rows + group.num_rows
            place = f"one of rows {first} to {last}" if last > first else f"row {first}"
            chunks = {number: group.column(number) for number in columns}
            texts = [chunk for chunk in chunks.values() if chunk.physical_type == "BYTE_ARRAY"]
            # A row may be too large only in its columns together. A value's length and levels
            # take under eight bytes, and page headers less than the text.
            size = sum(chunk.total_uncompressed_size - 8 * chunk.num_values for chunk in texts)
            if size > 2 * _byte_limit() * max(group.num_rows, 1):
                raise raw_row.too_large(f"{name}, {place}", FIX)
            for number, chunk in chunks.items():
                column = columns[number]
                _check_chunk(stream, chunk, column, group.num_rows, f"{name}, {place}")
                if column.max_repetition_level and _may_expand(chunk):
                    file = pq.ParquetFile(stream, metadata=metadata, read_dictionary=[column.path])
                    row = first
                    for batch in file.reader.iter_batches(_ROWS_TOGETHER, [index], [number]):
                        row += sum(map(len, slices_within_limits(batch, name, row)))
        checked.append(index)
        rows += group.num_rows
        if rows - yielded >= _ROWS_TOGETHER or index == metadata.num_row_groups - 1:
            yield checked
            checked, yielded = [], rows


def check_leading_pages(stream: IO[bytes], name: str) -> None:
    """Raises if an uncompressed page has an oversized string. This needs no footer."""
    with unless_malformed():
        for page in _pages(stream, len(b"PAR1"), math.inf):
            # No type of fixed width takes this much a value, so they are strings.
            are_strings = page.is_plain and page.size > max(_byte_limit(), 256 * page.values)
            if are_strings and page.stored_size == page.size:
                # The levels of a `_DATA` page have their length in front, as a string has.
                _, content = _open(stream, page, "UNCOMPRESSED")
                _check_strings(content, page.size - sum(page.level_sizes), page.values + 2, name)


def _byte_limit() -> int:
    return BYTES_PER_CHARACTER * raw_row.MAX_ROW_CHARACTERS


def _may_expand(chunk: Any) -> bool:
    """Returns whether a chunk is mostly a dictionary, of which one row could repeat an entry."""
    if chunk.physical_type != "BYTE_ARRAY" or not chunk.has_dictionary_page:
        return False
    dictionary = chunk.data_page_offset - chunk.dictionary_page_offset
    is_encoded = chunk.total_compressed_size - dictionary < 4 * chunk.num_values + 2**16
    return is_encoded and chunk.total_uncompressed_size * chunk.num_values > _byte_limit()


def _check_chunk(stream: IO[bytes], chunk: Any, column: Any, rows: int, location: str) -> None:
    if chunk.num_values > raw_row.MAX_ROW_VALUES * max(rows, 1):
        raise raw_row.too_many_values(location)
    has_many = column.max_repetition_level and chunk.num_values > raw_row.MAX_ROW_VALUES
    if has_many or chunk.total_uncompressed_size > _byte_limit():
        with unless_malformed():
            _check_pages(stream, chunk, column, location)


def _check_pages(stream: IO[bytes], chunk: Any, column: Any, location: str) -> None:
    start = chunk.dictionary_page_offset or chunk.data_page_offset
    width = column.max_repetition_level.bit_length()
    values = size = 0  # of the row that the last page left unfinished, at least
    for page in _pages(stream, start, start + chunk.total_compressed_size):
        has_strings = page.is_plain and chunk.physical_type == "BYTE_ARRAY"
        is_large = has_strings and page.size > _byte_limit()
        is_repeated = width > 0 and page.kind != _DICTIONARY
        if not (is_large or is_repeated):
            continue
        levels, content = _open(stream, page, chunk.compression)
        left = page.size - sum(page.level_sizes)
        if page.kind == _DATA:
            for has_levels in (column.max_repetition_level, column.max_definition_level):
                if has_levels:
                    end = _LENGTH_BYTES + _length_at(content, 0)
                    levels = levels or content[_LENGTH_BYTES:end]
                    content, left = content[end:], left - end
        if not is_repeated:
            _check_strings(content, left, page.values, location)
            continue

        found = row_starts(io.BytesIO(levels), width, page.values)
        is_searched = is_large or values + page.values > raw_row.MAX_ROW_VALUES
        starts = list(found if is_searched else itertools.islice(found, 1))
        bounds = [-values, *starts, page.values]
        if (
            is_searched
            and max(b - a for a, b in itertools.pairwise(bounds)) > raw_row.MAX_ROW_VALUES
        ):
            raise raw_row.too_many_values(location)
        if is_large:
            _check_strings(content, left, page.values, location, starts)
        text = (left - _LENGTH_BYTES * page.values) * has_strings
        values, size = (0, 0) if starts else (values + page.values, size + text)
        if size > _byte_limit():
            raise raw_row.too_large(location, FIX)


def _check_strings(
    content: bytes, size: int, values: int, location: str, starts: list[int] | None = None
) -> None:
    """Raises if `size` bytes of plain strings, which begin with `content`, hold an oversized row.

    There are at most `values` strings. In a list column, rows begin at the indices `starts`. The
    proof is a string that is too long, or more bytes than the remaining rows may hold.
    """
    position = index = 0
    while position + _LENGTH_BYTES <= len(content):
        if (length := _length_at(content, position)) > _byte_limit():
            raise raw_row.too_large(location, FIX)
        position, index = position + _LENGTH_BYTES + length, index + 1
    rows = values - index if starts is None else 1 + sum(start > index for start in starts)
    if size - position - _LENGTH_BYTES * (values - index) > max(rows, 1) * _byte_limit():
        raise raw_row.too_large(location, FIX)


def _length_at(content: bytes, position: int) -> int:
    return int.from_bytes(content[position : position + _LENGTH_BYTES], "little")


def _pages(stream: IO[bytes], position: int, end: float) -> Iterator[_Page]:
    """Yields the pages from `position` on. The field numbers are from parquet.thrift."""
    while position < end:
        stream.seek(position)
        header = read_struct(stream)
        kind = header[1]
        details = header[{_DATA: 5, _DICTIONARY: 7, _DATA_V2: 8}[kind]]
        is_v2 = kind == _DATA_V2
        page = _Page(
            kind,
            start=stream.tell(),
            stored_size=header[3],
            size=header[2],
            values=details[1],
            is_plain=kind == _DICTIONARY or details[4 if is_v2 else 2] == _PLAIN,
            level_sizes=(details[6], details[5]) if is_v2 else (0, 0),
            is_compressed=not is_v2 or details.get(7, True),
        )
        if min(page.stored_size, *page.level_sizes) < 0:
            return
        yield page
        position = page.start + page.stored_size


def _open(stream: IO[bytes], page: _Page, compression: str) -> tuple[bytes, bytes]:
    """Returns the repetition levels that precede a page's content, if any, and its first bytes."""
    stream.seek(page.start)
    levels = stream.read(sum(page.level_sizes))[: page.level_sizes[0]]
    stored, size = (total - sum(page.level_sizes) for total in (page.stored_size, page.size))
    if compression == "UNCOMPRESSED" or not page.is_compressed:
        return levels, stream.read(min(size, _PREFIX))
    codec = _CODECS[compression]
    if size <= _WHOLE:
        return levels, pa.decompress(stream.read(stored), size, codec, asbytes=True)[:_PREFIX]
    if codec == "snappy":
        return levels, snappy_prefix(io.BytesIO(stream.read(min(stored, 2 * _PREFIX))), _PREFIX)
    if codec == "lz4_raw":
        return levels, b""  # it cannot be decoded in part
    source = pa.BufferReader(stream.read(min(stored, 2 * _PREFIX)))
    return levels, pa.CompressedInputStream(source, codec).read(_PREFIX)
