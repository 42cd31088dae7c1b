"""One entry of the cache of per-row results: a matrix that is written a block at a time."""

import io
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import numpy as np
import xxhash

from cluster_ds.console import log
from cluster_ds.data.cache_entries import EntryInUse
from cluster_ds.files import cache_errors_as_user_errors, file_lock, open_for_update

FORMAT_VERSION = 1


class RowCache:
    """A float32 matrix with one row per example, stored as a NumPy file without pickles.

    A journal file beside it has one line per block: the rows, bytes and milliseconds so far, and a
    checksum. Only the leading blocks that match their lines count as stored, so both an unfinished
    entry and a damaged one resume from the last good block.
    """

    def __init__(self, folder: Path, key: str, n_rows: int, about: str = "") -> None:
        self.path = folder / f"v{FORMAT_VERSION}-{key}.npy"
        self._journal = self.path.with_suffix(".blocks")
        self._n_rows, self._about = n_rows, about
        self.start_over()

    @property
    def seconds(self) -> float:
        """The time that it took to compute the stored rows."""
        return self._milliseconds / 1000

    def start_over(self) -> None:
        self._rows = self._bytes = self._milliseconds = self._journal_bytes = 0

    @contextmanager
    def claimed(self, activity: str) -> Iterator[int]:
        """Yields the number of stored rows. If any are missing, holds a lock against other jobs."""
        self._in_use = EntryInUse(self.path, self._about)
        with ExitStack() as stack:
            self._verify()
            if self._rows < self._n_rows:
                with cache_errors_as_user_errors(self.path.parent):
                    stack.enter_context(file_lock(self._journal, activity))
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
        line = _journal_line(rows, size, milliseconds, data)
        # The matrix file is never truncated, because another job may have it memory-mapped.
        with cache_errors_as_user_errors(self.path.parent):
            _write_at(self.path, self._bytes, data, truncate=False)
            _write_at(self._journal, self._journal_bytes, line, truncate=True)
        self._rows, self._bytes, self._milliseconds = rows, size, milliseconds
        self._journal_bytes += len(line)

    def peek(self) -> np.ndarray | None:
        """Returns the matrix if it is complete, and otherwise None. Waits for no other job."""
        stored = self.stored_rows()
        return stored if stored is not None and len(stored) == self._n_rows else None

    def stored_rows(self) -> np.ndarray | None:
        """Returns the rows that are stored so far, if there are any. Waits for no other job."""
        if not self._journal.exists():
            return None
        self._in_use = EntryInUse(self.path)
        self._verify()
        return self.read() if self._rows else None

    def read(self) -> np.ndarray:
        with self.path.open("rb") as file:
            np.lib.format.read_magic(file)
            (_, width), *_ = np.lib.format.read_array_header_1_0(file)
            # Copy-on-write: torch wants a writable array, and the file must never change.
            matrix = np.memmap(file, "<f4", "c", file.tell(), (self._rows, width))
        self._in_use.for_life_of(matrix)
        return matrix

    def _verify(self) -> bool:
        """Advances past the valid blocks. Returns False if a complete journal line is invalid."""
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
            if _journal_line(rows, size, milliseconds, data) != line + b"\n":
                return False
            self._rows, self._bytes, self._milliseconds = rows, size, milliseconds
            self._journal_bytes += len(line) + 1
        return True


def _journal_line(rows: int, size: int, milliseconds: int, data: bytes) -> bytes:
    counts = f"{rows} {size} {milliseconds}"
    checksum = xxhash.xxh3_64_hexdigest(data, seed=xxhash.xxh3_64_intdigest(counts.encode()))
    return f"{counts} {checksum}\n".encode()


def _write_at(path: Path, position: int, data: bytes, truncate: bool) -> None:
    with open_for_update(path) as file:
        file.seek(position)
        file.write(data)
        if truncate:
            file.truncate()
