"""Measures the memory that a job's workers can still use."""

import ctypes
import gc
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import psutil
import torch

from cluster_ds.distributed.network import local_workers
from cluster_ds.distributed.workers import Workers

_GPUS_IN_A_NODE = 8
# For cgroups of version 2 and 1: the controller as /proc names it, its folder, and the files of the
# limit and the usage.
_CGROUPS = (
    ("", "", "memory.max", "memory.current"),
    ("memory", "memory", "memory.limit_in_bytes", "memory.usage_in_bytes"),
)


@dataclass(frozen=True)
class Hardware:
    """The workers of a job, real or planned. Where their memory differs, the least counts."""

    kind: Literal["cpu", "cuda"]
    workers: int
    device_bytes: int  # free on each GPU, or on a CPU each worker's share of its node's memory
    host_bytes: int | None  # available on a whole node; None leaves a GPU's host unchecked
    workers_per_node: int | None = None  # unless set, all of them, or at most eight with GPUs

    @classmethod
    def of(cls, workers: Workers) -> "Hardware":
        """Measures this machine. Every worker must call this, and all get the same answer."""
        gc.collect()  # an earlier job of the sweep may have left its model in a cycle
        _release_freed_memory()
        workers.barrier()
        neighbours = min(local_workers(), workers.count)
        host = available_host_bytes()
        is_gpu = workers.device.type == "cuda"
        free = _free_gpu_bytes(workers.device) if is_gpu else host // neighbours
        measured = workers.gather((free, host, neighbours))

        def least_memory() -> "Hardware":
            devices, hosts, counts = zip(*measured, strict=True)
            kind: Literal["cpu", "cuda"] = "cuda" if is_gpu else "cpu"
            return cls(kind, workers.count, min(devices), min(hosts), max(counts))

        return workers.on_main(least_memory)

    @property
    def node_workers(self) -> int:
        most = _GPUS_IN_A_NODE if self.kind == "cuda" else self.workers
        return min(self.workers, self.workers_per_node or most)


def available_host_bytes(root: Path = Path("/")) -> int:
    """Returns the memory that this node can still give, within the limits of our cgroups.

    Containers and SLURM set such limits, on the process's own group or on one above it.
    """
    available = [psutil.virtual_memory().available]
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            group = Path(name.lstrip("/"))
            for controller, mount, limit, usage in _CGROUPS:
                if controller not in controllers.split(","):
                    continue
                for path in (group, *group.parents):
                    with suppress(OSError, ValueError):  # a group without a limit says "max"
                        folder = root / "sys/fs/cgroup" / mount / path
                        available.append(_left_in_cgroup(folder, limit, usage))
    return max(0, min(available))


def _left_in_cgroup(folder: Path, limit: str, usage: str) -> int:
    """The usage includes cached files, which the kernel drops before it kills a process."""
    left = int((folder / limit).read_text()) - int((folder / usage).read_text())
    counts = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
    names = ("active_file", "inactive_file")
    return left + sum(int(counts.get(f"total_{name}", counts.get(name, 0))) for name in names)


def _release_freed_memory() -> None:
    """Returns what glibc has kept from an earlier job, which would otherwise count as used."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)


def _free_gpu_bytes(device: torch.device) -> int:
    torch.cuda.empty_cache()
    return torch.cuda.mem_get_info(device)[0]
