"""Per-row results on disk, kept a block at a time, under a key of all that they depend on."""

import io
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import numpy as np
import xxhash

from cluster_ds.console import log
from cluster_ds.files import one_at_a_time, open_in_place, writing_cache

FORMAT_VERSION = 1


class RowCache:
    """A float32 matrix with a row per example, in a NumPy file without pickles.

    A journal beside it has a line for each block: the rows, bytes and milliseconds so far, and a
    checksum. What counts as stored is the run of blocks that match their lines, so an unfinished
    entry and a damaged one are the same thing: both go on from the last good block.
    """

    def __init__(self, folder: Path, key: str, n_rows: int) -> None:
        self.path = folder / f"v{FORMAT_VERSION}-{key}.npy"
        self._journal = self.path.with_suffix(".blocks")
        self._n_rows = n_rows
        self.start_over()

    @property
    def seconds(self) -> float:
        """What the stored rows took to compute."""
        return self._milliseconds / 1000

    def start_over(self) -> None:
        self._rows = self._bytes = self._milliseconds = self._journal_bytes = 0

    @contextmanager
    def claimed(self, activity: str) -> Iterator[int]:
        """Yields the number of rows stored. If any are missing, other jobs wait meanwhile."""
        with ExitStack() as stack:
            self._verify()
            if self._rows < self._n_rows:
                with writing_cache(self.path.parent):
                    stack.enter_context(one_at_a_time(self._journal, activity))
                if not self._verify():
                    log.warning(f"{self.path} is damaged, and is rebuilt from row {self._rows:,}.")
            yield self._rows

    def append(self, block: np.ndarray, seconds: float = 0) -> None:
        data = block.astype("<f4").tobytes()
        if self._rows == 0:
            header = io.BytesIO()
            shape = (self._n_rows, block.shape[1])
            np.lib.format.write_array_header_1_0(
                header, {"descr": "<f4", "fortran_order": False, "shape": shape}
            )
            data = header.getvalue() + data
        rows, size = self._rows + len(block), self._bytes + len(data)
        milliseconds = self._milliseconds + round(1000 * seconds)
        line = _line(rows, size, milliseconds, data)
        # The matrix is written over and never cut: another job may have it mapped.
        with writing_cache(self.path.parent):
            _write_at(self.path, self._bytes, data, last=False)
            _write_at(self._journal, self._journal_bytes, line, last=True)
        self._rows, self._bytes, self._milliseconds = rows, size, milliseconds
        self._journal_bytes += len(line)

    def peek(self) -> np.ndarray | None:
        """The matrix, if all of it is there."""
        self._verify()
        return self.read() if self._rows == self._n_rows else None

    def read(self) -> np.ndarray:
        assert self._rows == self._n_rows
        # Copy-on-write: torch wants a writable array, and the file must never change.
        return np.load(self.path, mmap_mode="c", allow_pickle=False)

    def _verify(self) -> bool:
        """Moves on over the good blocks. Returns whether every whole line of the journal held."""
        lines: list[bytes] = []
        with suppress(OSError):
            *lines, _ = self._journal.read_bytes()[self._journal_bytes :].split(b"\n")
        for line in lines:
            try:
                rows, size, milliseconds = map(int, line.split()[:3])
                if not self._bytes < size <= self.path.stat().st_size:
                    return False
                with self.path.open("rb") as file:
                    file.seek(self._bytes)
                    data = file.read(size - self._bytes)
            except (OSError, ValueError):
                return False
            if _line(rows, size, milliseconds, data) != line + b"\n":
                return False
            self._rows, self._bytes, self._milliseconds = rows, size, milliseconds
            self._journal_bytes += len(line) + 1
        return True


def _line(rows: int, size: int, milliseconds: int, data: bytes) -> bytes:
    counts = f"{rows} {size} {milliseconds}"
    checksum = xxhash.xxh3_64_hexdigest(data, seed=xxhash.xxh3_64_intdigest(counts.encode()))
    return f"{counts} {checksum}\n".encode()


def _write_at(path: Path, position: int, data: bytes, last: bool) -> None:
    with open_in_place(path) as file:
        file.seek(position)
        file.write(data)
        if last:
            file.truncate()
