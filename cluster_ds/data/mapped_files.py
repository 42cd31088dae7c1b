"""Maps several files into one array."""

import ctypes
import itertools
import mmap
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

_MAP_FIXED = 0x10  # from Linux's mman.h; Python's mmap cannot be given an address
_ALIGNMENT = 2**16  # items; a multiple of any page size


def map_side_by_side(paths: Sequence[Path], dtype: str) -> tuple[np.ndarray, list[int]]:
    """Returns a read-only array of the files' items, and the index at which each file starts.

    A file must start at a page, so zeros fill the gaps between them. The indices depend only on the
    numbers of items, and not on their type.
    """
    width = np.dtype(dtype).itemsize
    counts = [path.stat().st_size // width for path in paths]
    starts = [0, *itertools.accumulate(count + -count % _ALIGNMENT for count in counts[:-1])]
    total = starts[-1] + counts[-1]
    # The files replace parts of this mapping, and are unmapped with it.
    reserved = mmap.mmap(-1, max(1, total * width), mmap.MAP_PRIVATE, mmap.PROT_READ)
    array = np.frombuffer(reserved, dtype, total)
    for path, start, count in zip(paths, starts, counts, strict=True):
        if count:
            _map_at(array[start:].ctypes.data, count * width, path)
    return array, starts


def _map_at(address: int, size: int, path: Path) -> None:
    map_file = ctypes.CDLL(None, use_errno=True).mmap
    map_file.restype = ctypes.c_void_p
    map_file.argtypes = [ctypes.c_void_p, ctypes.c_size_t, *[ctypes.c_int] * 3, ctypes.c_long]
    with path.open("rb") as file:
        flags = mmap.MAP_PRIVATE | _MAP_FIXED
        if map_file(address, size, mmap.PROT_READ, flags, file.fileno(), 0) != address:
            raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()), str(path))
