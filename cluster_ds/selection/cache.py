"""A disk cache of per-row results, such as embeddings and losses.

All workers compute the results, and rank 0 writes them a block at a time, so an interrupted pass
can resume. The key is a hash of everything that the results depend on.
"""

import io
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import numpy as np
import xxhash

from cluster_ds.config import Config
from cluster_ds.config.fields import as_list
from cluster_ds.console import log
from cluster_ds.data.cache_entries import EntryInUse, describe_sources
from cluster_ds.data.sources.find import BUILT_IN
from cluster_ds.distributed.zero import inference_engine
from cluster_ds.errors import UserError
from cluster_ds.files import cache_errors_as_user_errors, file_lock, open_for_update
from cluster_ds.models.identity import beyond_weights
from cluster_ds.models.packed.inference import InferenceRunner, RowFunction
from cluster_ds.selection.non_finite import map_finite
from cluster_ds.selection.pool import Pool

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
        if not self._journal.exists():
            return None
        self._in_use = EntryInUse(self.path)
        self._verify()
        return self.read() if self._rows == self._n_rows else None

    def read(self) -> np.ndarray:
        assert self._rows == self._n_rows
        # Copy-on-write: torch wants a writable array, and the file must never change.
        matrix = np.load(self.path, mmap_mode="c", allow_pickle=False)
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


def cached_forward_pass(
    config: Config,
    pool: Pool,
    measure: RowFunction,
    kind: str,
    label: str,
    layers: int | None = None,
) -> np.ndarray | None:
    """Returns `measure` of every row on rank 0, from the cache or from one forward pass.

    With `layers`, that pass runs only so many layers, and no head.
    """

    def compute(first_row: int) -> Iterator[np.ndarray]:
        with inference_engine(pool.model, config) as engine, pool.model.first_layers(layers):
            runner = InferenceRunner(
                pool.model, engine, pool.workers, config.train.micro_batch_tokens
            )
            yield from map_finite(config, runner, measure, pool.examples, label, first_row)

    return compute_cached(config, pool, kind, pass_key(config, pool, layers), compute)


def model_key(config: Config, pool: Pool, *settings: object) -> str:
    """Returns the key of a result of the pool's model and rows, and of `settings`."""
    return pool.fingerprint(*settings, *beyond_weights(config.model, pool.model))


def pass_key(config: Config, pool: Pool, layers: int | None) -> str:
    return model_key(config, pool, {"layers": layers}) if layers else model_key(config, pool)


def compute_cached(
    config: Config,
    pool: Pool,
    kind: str,
    key: str,
    compute: Callable[[int], Iterable[np.ndarray | None]],
    n_rows: int | None = None,
    resumable: bool = True,
) -> np.ndarray | None:
    """Computes the rows that the cache lacks. Returns the memory-mapped matrix on rank 0, or None.

    Every worker runs `compute(first_row)`, which must yield blocks of rows on rank 0. The matrix
    has one row per example of the pool, unless `n_rows` is given. If `resumable` is false, an
    unfinished entry is recomputed from row 0.
    """
    workers, clock, n_rows = pool.workers, pool.clock, n_rows or len(pool.examples)
    cache = RowCache(config.cache_folder() / kind, key, n_rows, _about(config, pool))
    what, start = kind.replace("_", " "), clock.elapsed_with_cached()
    with ExitStack() as stack:
        claim = cache.claimed(f"computing the same {what}")
        n_stored = workers.on_main(lambda: stack.enter_context(claim))
        if n_stored < n_rows and not resumable:
            cache.start_over()
            n_stored = 0
        if n_stored:
            which = what.capitalize() if n_stored == n_rows else f"The first {n_stored:,} {what}"
            log.info(f"{which} come from the cache: {cache.path}")
        # Time spent waiting for another job is already on the clock, so it is not added twice.
        clock.add_cached_time(cache.seconds - (clock.elapsed_with_cached() - start))
        since = clock.elapsed_with_cached()
        missing_blocks = compute(n_stored) if n_stored < n_rows else ()
        for block in missing_blocks:
            if block is not None:
                _require_finite(block, config.model.dtype)
                cache.append(block, clock.elapsed_with_cached() - since)
                since = clock.elapsed_with_cached()
    return cache.read() if workers.is_main else None


def _about(config: Config, pool: Pool) -> str:
    paths = describe_sources(as_list(config.data.path or BUILT_IN))
    return f"{len(pool.examples):,} rows of {paths}, for {config.model.name}"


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


def _require_finite(block: np.ndarray, dtype: str) -> None:
    if not np.isfinite(block).all():
        raise UserError(
            f"The model's output is not finite in {dtype}. Try model.dtype=bfloat16 or "
            "float32; if it stays so, the model's weights are damaged."
        )
