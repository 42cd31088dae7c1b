"""Fills a cache entry from the other entries that have some of its rows, and computes the rest.

Entries of one family differ only in their rows. Each has a `.rows` file, with the family's key and
then a hash of each row's tokens and labels.
"""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from cluster_ds.data.examples import Examples
from cluster_ds.files import atomic_write
from cluster_ds.selection.ngrams import first_with_key
from cluster_ds.selection.row_cache import RowCache

_SUFFIX, _COMPUTED = ".rows", -1
_BLOCK_ELEMENTS = 2**24


def list_rows(entry: RowCache, family: str, examples: Examples) -> None:
    """Lets later entries take rows from this one. A read-only cache only costs time."""
    if not (path := entry.path.with_suffix(_SUFFIX)).exists():
        with suppress(OSError), atomic_write(path) as tmp:
            tmp.write_bytes(family.encode() + examples.row_hashes().astype("<u8").tobytes())


class RowSources:
    """Where each row of `entry` comes from.

    Rounding depends on a row's batch, so equal rows are computed once. They then tie, and are
    chosen alike whether they were computed or reused.
    """

    def __init__(self, entry: RowCache, family: str, examples: Examples) -> None:
        hashes = examples.row_hashes()
        # A row is either in a donor at its place, or is computed as the row at its place.
        self._donor_of, self._places = np.full(len(hashes), _COMPUTED), first_with_key(hashes)
        self._entry, self._donors = entry, list[np.ndarray]()
        self._seconds = np.zeros(len(hashes))
        for donor, known in _relatives(entry, family):
            if not len(wanted := np.flatnonzero(self._donor_of == _COMPUTED)):
                break
            self._take_from(donor, known, wanted, hashes[wanted])
        self.is_new = self._donor_of == _COMPUTED
        self.computed = np.flatnonzero(self.is_new & (self._places == np.arange(len(hashes))))

    def seconds_saved(self, first_row: int) -> float:
        return float(self._seconds[first_row:].sum())

    def merge(self, blocks: Iterable[np.ndarray], first_row: int) -> Iterator[np.ndarray]:
        """Yields all rows from `first_row` on. `blocks` has the `computed` ones among them.

        The caller must append each block to the entry before it asks for the next.
        """
        done, n_rows = self.computed.searchsorted(first_row), len(self._places)
        for values in blocks:
            rows, done = self.computed[done : done + len(values)], done + len(values)
            stop = self.computed[done] if done < len(self.computed) else n_rows
            yield from self._fill(first_row, stop, rows, values)
            first_row = stop
        if first_row < n_rows and done == len(self.computed):
            known = self._donors[0] if self._donors else self._entry.stored_rows()
            assert known is not None
            yield from self._fill(first_row, n_rows, self.computed[:0], known[:0])

    def _take_from(
        self, donor: RowCache, known: np.ndarray, wanted: np.ndarray, hashes: np.ndarray
    ) -> None:
        order = np.argsort(known, kind="stable")
        places = order[known.searchsorted(hashes, sorter=order).clip(max=len(known) - 1)]
        is_there = known[places] == hashes
        if is_there.any() and (matrix := donor.stored_rows()) is not None:
            is_there &= places < len(matrix)
            rows = wanted[is_there]
            self._donor_of[rows], self._places[rows] = len(self._donors), places[is_there]
            self._seconds[rows] = donor.seconds / len(matrix)
            self._donors.append(matrix)

    def _fill(
        self, first: int, stop: int, rows: np.ndarray, values: np.ndarray
    ) -> Iterator[np.ndarray]:
        size = max(1, _BLOCK_ELEMENTS // values.shape[1])
        for start in range(first, stop, size):
            span = slice(start, min(start + size, stop))
            donors, places = self._donor_of[span], self._places[span]
            block = np.empty((len(places), values.shape[1]), np.float32)
            for number, donor in enumerate(self._donors):
                block[donors == number] = donor[places[donors == number]]
            is_stored = self.is_new[span] & (places < first)
            is_given = self.is_new[span] & ~is_stored
            block[is_given] = values[rows.searchsorted(places[is_given])]
            if is_stored.any():
                stored = self._entry.stored_rows()
                assert stored is not None
                block[is_stored] = stored[places[is_stored]]
            yield block


def _relatives(entry: RowCache, family: str) -> Iterator[tuple[RowCache, np.ndarray]]:
    """Yields the family's other entries with their rows' hashes, the newest first."""
    found: list[tuple[float, Path]] = []
    for path in entry.path.parent.glob(f"v*{_SUFFIX}"):
        with suppress(OSError), path.open("rb") as file:
            if path.stem != entry.path.stem and file.read(len(family)) == family.encode():
                found.append((path.stat().st_mtime, path))
    for _, path in sorted(found, reverse=True):
        hashes = np.empty(0)
        with suppress(OSError):  # it may have been pruned since
            hashes = np.fromfile(path, "<u8", offset=len(family))
        if len(hashes):
            yield RowCache(path.parent, path.stem.partition("-")[2], len(hashes)), hashes
