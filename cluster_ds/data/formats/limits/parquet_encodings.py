"""Decodes the little of a Parquet page that shows how large its rows are.

The layouts are those of https://github.com/apache/parquet-format: Thrift's compact protocol for a
page's header, runs for its repetition levels, and Snappy, which pyarrow cannot decode in part.
"""

from collections.abc import Iterator
from typing import IO, Any

_TRUE, _FALSE, _BYTE, _DOUBLE, _BINARY, _STRUCT = 1, 2, 3, 7, 8, 12
_INTEGERS = (4, 5, 6)


def read_struct(stream: IO[bytes], depth: int = 0) -> dict[int, Any]:
    """Reads a Thrift struct as a map from field numbers to integers, flags and structs."""
    fields: dict[int, Any] = {}
    number = 0
    while head := stream.read(1)[0]:
        number, kind = number + (head >> 4) if head >> 4 else _signed(stream), head & 15
        if kind in (_TRUE, _FALSE):
            fields[number] = kind == _TRUE
        elif kind in _INTEGERS:
            fields[number] = _signed(stream)
        elif kind == _STRUCT and depth < 4:
            fields[number] = read_struct(stream, depth + 1)
        elif kind in (_BYTE, _DOUBLE, _BINARY):
            stream.seek(_unsigned(stream) if kind == _BINARY else 1 if kind == _BYTE else 8, 1)
        else:
            raise ValueError("not a page's header")
    return fields


def row_starts(levels: IO[bytes], width: int, count: int) -> Iterator[int]:
    """Yields the index of each of `count` values whose repetition level, of `width` bits, is 0."""
    index = 0
    while index < count:
        length, is_packed = divmod(_unsigned(levels), 2)
        if not is_packed:
            if not any(levels.read((width + 7) // 8)):
                yield from range(index, min(index + length, count))
            index += length
            continue
        packed = levels.read(length * width)
        bits = int.from_bytes(packed, "little")
        zeros = ((1 << 8 * len(packed)) - 1) // ((1 << width) - 1)  # each level's lowest bit
        for shift in range(width):
            zeros &= ~(bits >> shift)
        while zeros:
            if (start := index + ((zeros & -zeros).bit_length() - 1) // width) < count:
                yield start
            zeros &= zeros - 1
        index += 8 * length


def snappy_prefix(stream: IO[bytes], size: int) -> bytes:
    """Decompresses about the first `size` bytes of a Snappy block."""
    size = min(size, _unsigned(stream))
    data, output, at = stream.read(size + size // 4 + 2**17), bytearray(), 0
    while len(output) < size and at + 5 < len(data):
        length, kind = divmod(data[at], 4)
        at += 1
        if kind == 0:  # literal bytes
            if (extra := length - 59) > 0:
                length, at = int.from_bytes(data[at : at + extra], "little"), at + extra
            output += data[at : at + length + 1]
            at += length + 1
            continue
        if kind == 1:
            length, back = (length & 7) + 4, (length >> 3 << 8) + data[at]
            at += 1
        else:
            length, back = length + 1, int.from_bytes(data[at : at + 2 * kind - 2], "little")
            at += 2 * kind - 2
        if back > length:
            output += output[-back : length - back]
        else:
            output += (output[-back:] * (length // back + 1))[:length]
    return bytes(output)


def _unsigned(stream: IO[bytes]) -> int:
    value = 0
    for shift in range(0, 70, 7):
        byte = stream.read(1)[0]
        value |= (byte & 127) << shift
        if byte < 128:
            return value
    raise ValueError("not a number")


def _signed(stream: IO[bytes]) -> int:
    value = _unsigned(stream)
    return (value >> 1) ^ -(value & 1)
