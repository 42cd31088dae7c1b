"""Estimates how many rows some sources have while they are read, for a progress bar's time left."""

import time
from contextlib import suppress

import psutil
import pyarrow as pa
import pyarrow.parquet as pq

from cluster_ds.data.sources.find import DataSource

_ESTIMATE_SECONDS = 1.5


class RowsEstimate:
    """Assumes that the bytes not yet read hold as many rows as the others. Counting takes long."""

    def __init__(self, sources: list[DataSource], max_rows: int | None) -> None:
        self.total: int | None = None
        self._sizes = {id(s): 1 + sum(file.stat().st_size for file in s.files) for s in sources}
        self._max_rows, self._estimated_at = max_rows, time.monotonic()
        self._source: DataSource | None = None
        self._rows = self._earlier_rows = self._earlier_bytes = 0

    def add(self, source: DataSource, rows: int) -> None:
        """Takes note of more rows. `source` must still be open."""
        if self._source and source is not self._source:
            self._earlier_rows = self._rows
            self._earlier_bytes += self._sizes[id(self._source)]
        self._source, self._rows = source, self._rows + rows
        if time.monotonic() - self._estimated_at > _ESTIMATE_SECONDS:
            share = _share_read(source, self._rows - self._earlier_rows)
            bytes_read = max(1, self._earlier_bytes + share * self._sizes[id(source)])
            total = round(self._rows * sum(self._sizes.values()) / bytes_read)
            self.total, self._estimated_at = min(total, self._max_rows or total), time.monotonic()


def _share_read(source: DataSource, rows: int) -> float:
    if source.n_rows or len(source.files) != 1:
        return rows / (source.n_rows or max(1, rows))
    (path,) = source.files
    with suppress(pa.ArrowException, OSError):  # Parquet is not read from start to end
        return rows / max(1, pq.read_metadata(path).num_rows)
    with suppress(psutil.Error, OSError):
        for file in psutil.Process().open_files():
            if path.samefile(file.path):
                return file.position / max(1, path.stat().st_size)
    return 1
