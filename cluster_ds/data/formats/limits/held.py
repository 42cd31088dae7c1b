"""Holds what was read ahead while a long row is measured."""

import pyarrow as pa


class HeldBlock:
    """A block of a file, kept compressed, since escapes can make a row twelve times as long."""

    def __init__(self, content: bytes) -> None:
        self._size = len(content)
        self._compressed = pa.compress(content, "lz4", asbytes=True)

    def content(self) -> bytes:
        return pa.decompress(self._compressed, self._size, "lz4", asbytes=True)
