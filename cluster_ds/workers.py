"""The processes of one job, and the few ways in which they talk outside the DeepSpeed engine."""

import os
import socket
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import timedelta
from typing import Any, TypeVar, cast

import torch
import torch.distributed as dist

from cluster_ds.console import log
from cluster_ds.errors import UserError
from cluster_ds.machine import tune_cpu

T = TypeVar("T")

LOOPBACK = "127.0.0.1"
# The others wait while the first worker reads, clusters or saves, however long that takes.
_PATIENCE = timedelta(days=7)


@dataclass(frozen=True)
class Workers:
    """The default is a lone worker on the CPU, which needs no process group."""

    rank: int = 0
    count: int = 1
    device: torch.device = field(default_factory=lambda: torch.device("cpu"))
    group: Any = None

    @property
    def is_main(self) -> bool:
        return self.rank == 0

    def on_main(self, work: Callable[[], T]) -> T:
        """Runs `work` on the first worker, and gives everyone its result or its `UserError`."""
        if self.count == 1:
            return work()
        outcome: list[Any] = [None]
        if self.is_main:
            try:
                outcome[0] = work()
            except UserError as error:
                outcome[0] = error
        dist.broadcast_object_list(outcome, src=0, group=self.group)
        if isinstance(outcome[0], UserError):
            raise outcome[0]
        return cast(T, outcome[0])

    def gather(self, value: T) -> list[T]:
        """Every worker's value on the first worker, and an empty list on the others."""
        if self.count == 1:
            return [value]
        values: list[Any] = [None] * self.count if self.is_main else []
        dist.gather_object(value, values or None, dst=0, group=self.group)
        return values

    def sum(self, value: float) -> float:
        total = torch.tensor(value, dtype=torch.float64)
        if self.count > 1:
            dist.all_reduce(total, group=self.group)
        return total.item()


@contextmanager
def join_workers() -> Iterator[Workers]:
    """Joins the job that a launcher started, or starts a job of one."""
    alone = {"RANK": "0", "LOCAL_RANK": "0", "WORLD_SIZE": "1"}
    for name, value in {**alone, "MASTER_ADDR": LOOPBACK, "MASTER_PORT": "0"}.items():
        os.environ.setdefault(name, value)
    rank, count = int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])

    if torch.cuda.is_available():
        device = torch.device("cuda", int(os.environ["LOCAL_RANK"]))
        torch.cuda.set_device(device)
    else:
        device = torch.device("cpu")
        tune_cpu(int(os.environ.get("LOCAL_SIZE") or os.environ.get("LOCAL_WORLD_SIZE") or 1))
        log.info("Starting DeepSpeed on the CPU. The first start compiles for about a minute.")

    backend = "nccl" if device.type == "cuda" else "gloo"
    dist.init_process_group(backend, store=_private_store(rank, count), rank=rank, world_size=count)
    _start_deepspeed(backend)
    yield Workers(rank, count, device, dist.new_group(backend="gloo", timeout=_PATIENCE))
    dist.destroy_process_group()


def _private_store(rank: int, count: int) -> dist.Store | None:
    """Keeps a one-node job off the network: torch's own store would listen on every interface."""
    if os.environ["MASTER_ADDR"] != LOOPBACK or "TORCHELASTIC_RUN_ID" in os.environ:
        return None
    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo")
    port = int(os.environ["MASTER_PORT"])
    if rank != 0:
        return dist.TCPStore(LOOPBACK, port, count)
    try:
        listener = socket.create_server((LOOPBACK, port))
    except OSError as error:
        raise UserError(
            f"Port {port} cannot be used ({os.strerror(error.errno or 0)}). Give deepspeed another "
            "with --master_port, or start with `cluster-ds train`, which finds a free one."
        ) from None
    port = listener.getsockname()[1]
    return dist.TCPStore(LOOPBACK, port, count, is_master=True, master_listen_fd=listener.detach())


def _start_deepspeed(backend: str) -> None:
    import deepspeed

    # Seeing LOCAL_SIZE, DeepSpeed's CPU backend puts 66 MB a worker in /dev/shm for an inference
    # kernel that training never calls, and leaves it there after the job.
    local_size = os.environ.pop("LOCAL_SIZE", None)
    deepspeed.init_distributed(backend)
    if local_size is not None:
        os.environ["LOCAL_SIZE"] = local_size
