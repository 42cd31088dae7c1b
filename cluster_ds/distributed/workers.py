"""Sets up the process group, and provides the collectives used outside the DeepSpeed engine."""

import itertools
import os
import socket
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from datetime import timedelta
from functools import cache
from typing import Any, TypeVar, cast

import torch
import torch.distributed as dist

from cluster_ds.distributed import peer_sockets, timeouts
from cluster_ds.distributed.cpu_setup import divide_cores, tune_cpu
from cluster_ds.distributed.network import LOOPBACK, choose_interface, local_workers, rank0_host
from cluster_ds.distributed.watchdog import Watchdog
from cluster_ds.errors import UserError

T = TypeVar("T")

_CALLS = itertools.count()
_BARRIER_TIMEOUT = timedelta(seconds=30)
_SINGLE_PROCESS_ENV = {"RANK": "0", "LOCAL_RANK": "0", "WORLD_SIZE": "1"}
_SINGLE_PROCESS_ENV |= {"MASTER_ADDR": LOOPBACK, "MASTER_PORT": "0"}


@dataclass(frozen=True)
class Workers:
    """This process's rank and device, and collectives over all the workers of its job.

    Every worker must call each collective. The default is a single worker on the CPU, which needs
    no process group.
    """

    rank: int = 0
    count: int = 1
    device: torch.device = field(default_factory=lambda: torch.device("cpu"))
    group: Any = None  # always gloo, also on GPUs
    watchdog: Watchdog = field(default_factory=Watchdog)
    # `try_barrier` needs its own group, since other ranks may be stuck in a collective of `group`.
    barrier_group: Any = None
    timed_groups: tuple[Any, ...] = ()  # the groups that time out within `step_timeout`

    @property
    def is_main(self) -> bool:
        return self.rank == 0

    def on_main(self, work: Callable[[], T]) -> T:
        """Runs `work` on rank 0. Every rank returns its result, or raises its `UserError`."""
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
        """Returns every worker's value on rank 0, and an empty list on the other ranks."""
        if self.count == 1:
            return [value]
        values: list[Any] = [None] * self.count if self.is_main else []
        dist.gather_object(value, values or None, dst=0, group=self.group)
        return values

    def sum(self, value: float) -> float:
        return self.sums([value])[0]

    def sums(self, values: list[float]) -> list[float]:
        """Returns the element-wise sum of `values` over all the workers, on every rank."""
        totals = torch.tensor(values, dtype=torch.float64)
        if self.count > 1:
            dist.all_reduce(totals, group=self.group)
        return totals.tolist()

    def try_barrier(self) -> bool:
        """Returns whether all the workers arrive here in time. If not, the job must end."""
        try:
            if self.count > 1:
                dist.barrier(self.barrier_group)
        except RuntimeError:
            return False
        return True

    def barrier(self) -> None:
        if self.count > 1:
            dist.barrier(self.group)

    @contextmanager
    def step_timeout(self) -> Iterator[None]:
        """Waits for every worker however long it takes, and then lets collectives time out."""
        if self.timed_groups:
            self.barrier()
        self._set_timeout(timeouts.step_timeout())
        try:
            yield
        finally:
            self._set_timeout(timeouts.idle_timeout())

    def _set_timeout(self, timeout: timedelta) -> None:
        for group in self.timed_groups:
            group.set_timeout(timeout)


@contextmanager
def join_workers(watchdog: Watchdog | None = None) -> Iterator[Workers]:
    """Joins the job that a launcher started. Without a launcher, it starts a one-worker job."""
    use_expandable_segments()
    workers = init_distributed(watchdog or Watchdog())
    if workers.device.type == "cpu":
        tune_cpu(local_workers())
    else:
        divide_cores(local_workers())  # an offloaded optimiser runs on them
    start_deepspeed(dist.get_backend())
    if workers.count > 1:
        workers = replace(workers, timed_groups=_connect_timed_groups(workers))
    yield workers
    workers.barrier()
    workers.watchdog.close()
    dist.destroy_process_group()


def use_expandable_segments() -> None:
    """Lets torch grow its blocks of GPU memory, unless the user has configured that allocator.

    Nearly every micro-batch has a new size, and would leave gaps between blocks of fixed sizes.
    Call this before the GPU is first used.
    """
    if torch.cuda.is_available() and "PYTORCH_ALLOC_CONF" not in os.environ:
        os.environ.setdefault("PYTORCH_CUDA_ALLOC_CONF", "expandable_segments:True")


def _connect_timed_groups(workers: Workers) -> tuple[Any, ...]:
    """Returns the groups that a step uses, connected and without a timeout to speak of."""
    from deepspeed.utils import groups

    workers.barrier()
    # DeepSpeed would make its copy of the world later, and with torch's default timeout.
    groups._WORLD_GROUP = dist.new_group(timeout=timeouts.start_timeout())
    deepspeeds: tuple[Any, ...] = (dist.group.WORLD, groups._WORLD_GROUP)
    for group in deepspeeds:
        group.set_timeout(timeouts.idle_timeout())
        # NCCL connects on first use, and would then wait for rank 0 under the store's timeout.
        dist.all_reduce(torch.zeros(1, device=workers.device), group=group)
    return (*deepspeeds, workers.group)


@contextmanager
def workers_of_caller() -> Iterator[Workers]:
    """Yields the workers of a program that calls the Python API, with DeepSpeed started.

    They use the caller's process group if there is one, and otherwise one that lasts for the block.
    The caller must restore the environment.
    """
    if not torch.cuda.is_available():  # DeepSpeed would warn of that as it is imported
        os.environ.setdefault("DS_ACCELERATOR", "cpu")
    from deepspeed.comm import comm
    from deepspeed.utils import groups

    device = local_device()
    os.environ.setdefault("LOCAL_RANK", str(device.index or 0))  # DeepSpeed takes that GPU
    earlier, has_group = (comm.cdb, groups._WORLD_GROUP), dist.is_initialized()
    if not has_group:
        _create_process_group(next(_CALLS))
    try:
        comm.cdb = groups._WORLD_GROUP = None
        workers = workers_in_process_group(device, Watchdog())
        start_deepspeed(dist.get_backend())
        if workers.count > 1 and not has_group:
            workers = replace(workers, timed_groups=_connect_timed_groups(workers))
        yield workers
        workers.barrier()
        if has_group:
            for group in filter(None, (workers.group, workers.barrier_group, groups._WORLD_GROUP)):
                dist.destroy_process_group(group)
    finally:
        comm.cdb, groups._WORLD_GROUP = earlier
        if not has_group:
            dist.destroy_process_group()


def init_distributed(watchdog: Watchdog) -> Workers:
    """Creates the process group and connects the watchdogs.

    Once this returns, a failure on any worker ends them all.
    """
    _create_process_group()
    workers = workers_in_process_group(local_device(), watchdog)
    if workers.count > 1:
        rank, count, host = workers.rank, workers.count, rank0_host()
        watchdog.watch_peers(
            peer_sockets.connect(rank, count, host, lambda v: workers.on_main(lambda: v))
        )
    return workers


def _create_process_group(call: int | None = None) -> None:
    """`call` counts the Python API's calls, whose groups share a store but none of its keys."""
    for name, value in _SINGLE_PROCESS_ENV.items():
        os.environ.setdefault(name, value)
    rank, count = int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])
    choose_interface()
    backend = "nccl" if local_device().type == "cuda" else "gloo"
    timeout = timeouts.start_timeout()
    store: dist.Store | None
    if call is None:
        store = _loopback_store(rank, count, timeout)
    elif count == 1:
        store = dist.HashStore()
    else:
        store = dist.PrefixStore(f"cluster_ds/{call}", _lasting_store(rank, count, timeout))
    dist.init_process_group(backend, store=store, rank=rank, world_size=count, timeout=timeout)


@cache
def _lasting_store(rank: int, count: int, timeout: timedelta) -> dist.Store:
    """It stays open, or in a second call a rank could reach the store that rank 0 is closing."""
    store = _loopback_store(rank, count, timeout)
    return store or next(dist.rendezvous("env://", rank, count, timeout=timeout))[0]


def local_device() -> torch.device:
    """Returns this worker's device. If that is a GPU, it also becomes the current one."""
    if not torch.cuda.is_available():
        return torch.device("cpu")
    device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", torch.cuda.current_device())))
    if device.index >= (gpus := torch.cuda.device_count()):
        raise UserError(
            f"At least {device.index + 1} workers were started on a node with {gpus} visible GPUs. "
            "Start one for each GPU, or widen CUDA_VISIBLE_DEVICES."
        )
    torch.cuda.set_device(device)
    return device


def workers_in_process_group(device: torch.device, watchdog: Watchdog) -> Workers:
    """Returns `Workers` for the default process group. Every rank must call this."""
    group, barrier_group = (
        dist.new_group(backend="gloo", timeout=timeout)
        for timeout in (timeouts.idle_timeout(), _BARRIER_TIMEOUT)
    )
    return Workers(dist.get_rank(), dist.get_world_size(), device, group, watchdog, barrier_group)


def _loopback_store(rank: int, count: int, timeout: timedelta) -> dist.Store | None:
    """Returns a rendezvous store on loopback for a one-node job, or None for torch's default.

    The default store would listen on every network interface.
    """
    if os.environ["MASTER_ADDR"] != LOOPBACK or "TORCHELASTIC_RUN_ID" in os.environ:
        return None
    port = int(os.environ["MASTER_PORT"])
    if rank != 0:
        return dist.TCPStore(LOOPBACK, port, count, timeout=timeout)
    try:
        listener = socket.create_server((LOOPBACK, port))
    except OSError as error:
        raise UserError(
            f"Port {port} cannot be used ({os.strerror(error.errno or 0)}). Give deepspeed another "
            "with --master_port, or start with `cluster-ds train`, which finds a free one."
        ) from None
    port = listener.getsockname()[1]
    # With `multi_tenant`, a caller of the Python API can open its own store on this port too.
    return dist.TCPStore(
        LOOPBACK,
        port,
        count,
        is_master=True,
        timeout=timeout,
        multi_tenant=True,
        master_listen_fd=listener.detach(),
    )


def start_deepspeed(backend: str) -> None:
    """Initialises DeepSpeed's communication without compiling anything.

    On a CPU, DeepSpeed would build `deepspeed_shm_comm`, an all-reduce that only its inference
    engine calls. It skips an op that its table of compatible ops lacks. The table is emptied for
    this call only, since the process may belong to a caller of the Python API.
    """
    import deepspeed

    # Use vars(), because reading the attribute would fill the table by probing compilers.
    ops, name = vars(deepspeed.ops), "__compatible_ops__"
    earlier = {name: ops[name]} if name in ops else {}
    ops[name] = {}
    try:
        deepspeed.init_distributed(backend)
    finally:
        del ops[name]
        ops.update(earlier)
