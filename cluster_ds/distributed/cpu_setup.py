"""Thread and allocator settings for jobs that run on a CPU, and their peak memory."""

import ctypes
import os
import re
from pathlib import Path

import psutil
import torch

_M_TRIM_THRESHOLD, _M_MMAP_MAX = -1, -4  # from glibc's malloc.h


def peak_resident_bytes() -> int:
    """Returns this process's peak RSS. getrusage would report its parent's, if that is higher."""
    found = re.search(r"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_text())
    return int(found[1]) * 1024 if found else psutil.Process().memory_info().rss


def tune_cpu(local_workers: int) -> None:
    """Sets up a process that is ours alone. glibc then keeps freed memory, which cannot be undone.

    Reusing that memory saves the page faults of allocating each large tensor afresh.
    """
    divide_cores(local_workers)
    mallopt = getattr(ctypes.CDLL(None), "mallopt", None)
    if mallopt and not any(name.startswith("MALLOC_") for name in os.environ):
        mallopt(_M_MMAP_MAX, 0)
        mallopt(_M_TRIM_THRESHOLD, -1)  # never return memory to the system


def divide_cores(local_workers: int) -> None:
    """Divides the cores among this node's workers, and keeps oneDNN's caches small."""
    if "OMP_NUM_THREADS" not in os.environ:
        torch.set_num_threads(max(1, torch.get_num_threads() // local_workers))
    # oneDNN caches about a megabyte for each tensor shape, and packed batches rarely repeat one.
    os.environ.setdefault("ONEDNN_PRIMITIVE_CACHE_CAPACITY", "64")
    os.environ.setdefault("LRU_CACHE_CAPACITY", "64")  # torch's own cache of oneDNN primitives
