"""What the job needs from the machine it runs on, and how it makes the most of a CPU."""

import ctypes
import os
import re
import shlex
import shutil
import sys
import sysconfig
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import psutil
import torch

from cluster_ds.console import log
from cluster_ds.errors import UserError
from cluster_ds.files import file_lock

_M_TRIM_THRESHOLD, _M_MMAP_MAX = -1, -4  # from glibc's malloc.h


def require_toolchain() -> None:
    """On a CPU, DeepSpeed compiles an op as it starts. On a GPU this job needs none."""
    if torch.cuda.is_available():
        return
    # pip puts ninja beside the interpreter, which is on PATH only in an activated environment.
    os.environ["PATH"] = os.pathsep.join(
        [os.environ.get("PATH", ""), sysconfig.get_path("scripts")]
    )
    compiler = next(iter(shlex.split(os.environ.get("CXX", ""))), "c++")
    missing = []
    if not shutil.which(compiler):
        missing.append(
            f"a C++ compiler ({compiler} was not found): install one, as with "
            "`apt-get install g++`, or point CXX at yours"
        )
    if not shutil.which("ninja"):
        missing.append(f"ninja: run `{Path(sys.executable).name} -m pip install ninja`")
    if not Path(sysconfig.get_path("include"), "Python.h").exists():
        missing.append("Python's headers: install them, as with `apt-get install python3-dev`")
    if missing:
        raise UserError(
            "DeepSpeed compiles an op when it runs on a CPU, and needs "
            + "; and ".join(missing)
            + "."
        )


def build_cpu_op() -> None:
    """Compiles it, or finds it compiled, whatever an earlier job that was killed has left.

    torch guards a build with a file that outlives a killed compiler, and waits on it for ever.
    """
    from deepspeed.comm.torch import build_shm_op
    from torch.utils.cpp_extension import _get_build_directory

    folder = Path(_get_build_directory("deepspeed_shm_comm", verbose=False))
    compiled = (folder / "deepspeed_shm_comm.so").exists()
    note = "" if compiled else " The first start compiles for about a minute."
    log.info("Starting DeepSpeed on the CPU.%s", note)
    with file_lock(folder / "cluster_ds.lock"), _own_ninja():
        guard = folder / "lock"
        while guard.exists() and _is_open(guard):  # another program's build, which may yet die
            time.sleep(1)
        guard.unlink(missing_ok=True)
        build_shm_op()


@contextmanager
def _own_ninja() -> Iterator[None]:
    """Puts pip's ninja, and nothing else, first on PATH.

    Each release of ninja discards what another has built. With a second one in the system, the op
    would be compiled again whenever the environment was activated or left.
    """
    path = os.environ.get("PATH", "")
    with tempfile.TemporaryDirectory() as folder:
        if ninja := shutil.which("ninja", path=sysconfig.get_path("scripts")):
            Path(folder, "ninja").symlink_to(ninja)
        os.environ["PATH"] = os.pathsep.join([folder, path])
        try:
            yield
        finally:
            os.environ["PATH"] = path


def _is_open(path: Path) -> bool:
    target = str(path.resolve())
    opened = (process.info["open_files"] or () for process in psutil.process_iter(["open_files"]))
    return any(file.path == target for files in opened for file in files)


def peak_resident_bytes() -> int:
    """This process's own. getrusage would report its parent's, if that is higher."""
    found = re.search(r"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_text())
    return int(found[1]) * 1024 if found else psutil.Process().memory_info().rss


def tune_cpu(local_workers: int) -> None:
    """Shares out the cores, and keeps freed memory so large tensors cost no page faults."""
    if "OMP_NUM_THREADS" not in os.environ:
        torch.set_num_threads(max(1, torch.get_num_threads() // local_workers))
    # oneDNN keeps about a megabyte for each shape, and packed batches rarely repeat one.
    os.environ.setdefault("ONEDNN_PRIMITIVE_CACHE_CAPACITY", "64")
    os.environ.setdefault("LRU_CACHE_CAPACITY", "64")  # torch's own cache of the same
    mallopt = getattr(ctypes.CDLL(None), "mallopt", None)
    if mallopt and not any(name.startswith("MALLOC_") for name in os.environ):
        mallopt(_M_MMAP_MAX, 0)
        mallopt(_M_TRIM_THRESHOLD, -1)  # never
