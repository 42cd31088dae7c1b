"""Lends rank 0 the cores of every node, for work that needs no model."""

import os
import time
from collections import Counter
from collections.abc import Callable, Generator, Iterable
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import torch.distributed as dist

from cluster_ds.config import AUTO
from cluster_ds.distributed.process_pool import (
    ProcessPool,
    TaskQueue,
    Work,
    available_cores,
    map_in_order,
)
from cluster_ds.distributed.workers import Workers
from cluster_ds.errors import UserError

T = TypeVar("T")
Map = Callable[[Iterable[Any]], Generator[Any, None, None]]  # gives each task's result, in order

_RESULT, _STOP = "result", "stop"  # what rank 0 sends besides tasks
_POOL_SECONDS, _FORK_SECONDS = 0.05, 0.025  # to start a pool, and each of its processes


def with_every_node(
    workers: Workers, processes: int | str, work: Work, activity: str, main: Callable[[Map], T]
) -> T:
    """Is `workers.on_main` for `main`, which is given a map of `work` over all nodes' processes.

    `processes` is for each node. The other nodes need no disk, as tasks and results go over gloo.
    """
    node = os.uname().nodename, workers.rank - int(os.environ.get("LOCAL_RANK", workers.rank))
    places = workers.gather(_Place(node, frozenset(os.sched_getaffinity(0)), available_cores()))
    counts = workers.on_main(lambda: _processes_by_rank(places, processes))

    def lead() -> T:
        others = [_Remote(workers, rank, n) for rank, n in enumerate(counts) if rank and n]
        try:
            return main(partial(_map, work, counts[0], activity, others))
        finally:
            for other in others:
                _send(_STOP, other.rank, workers)

    if counts[workers.rank] and not workers.is_main:
        with closing(ProcessPool(work, counts[workers.rank], activity)) as pool:
            _serve(pool, workers)
    return workers.on_main(lead)


def _map(
    work: Work, processes: int, activity: str, others: list["_Remote"], tasks: Iterable[Any]
) -> Generator[Any, None, None]:
    """Works in this process for as long as forking would take, since there may be little to do."""
    is_alone = processes == 1 and not others
    forks_at = time.monotonic() + _POOL_SECONDS + _FORK_SECONDS * processes
    tasks = iter(tasks)
    for task in tasks:
        yield work(task)
        if not is_alone and time.monotonic() > forks_at:
            break
    with closing(ProcessPool(work, processes, activity)) as pool:
        queues: list[TaskQueue] = [pool, *others]
        try:
            yield from map_in_order(queues, tasks)
        finally:
            for other in others:
                other.discard_results()


@dataclass(frozen=True)
class _Place:
    node: tuple[str, int]
    cpus: frozenset[int]
    cores: int


def _processes_by_rank(places: list[_Place], processes: int | str) -> list[int]:
    """A node's first rank starts them all, unless a launcher has bound its ranks to other cores."""
    leaders = {place: places.index(place) for place in places}
    on_node, served = Counter(place.node for place in leaders), Counter[tuple[str, int]]()
    counts = [0] * len(places)
    for place, rank in leaders.items():
        if processes == AUTO:
            counts[rank] = place.cores
        else:
            counts[rank] = len(range(served[place.node], int(processes), on_node[place.node]))
        served[place.node] += 1
    return counts


@dataclass
class _Remote:
    """Another rank's pool, as rank 0 sees it."""

    workers: Workers
    rank: int
    processes: int
    _pending: int = 0

    def submit(self, task: bytes) -> None:
        _send(task, self.rank, self.workers)
        self._pending += 1

    def result(self) -> bytes:
        if isinstance(outcome := self._next_outcome(), UserError):
            raise outcome
        return outcome

    def discard_results(self) -> None:
        while self._pending:
            self._next_outcome()

    def _next_outcome(self) -> bytes | UserError:
        self._pending -= 1
        _send(_RESULT, self.rank, self.workers)
        return _receive(self.rank, self.workers)


def _serve(pool: ProcessPool, workers: Workers) -> None:
    while (message := _receive(0, workers)) != _STOP:
        if message != _RESULT:
            pool.submit(message)
            continue
        try:
            _send(pool.result(), 0, workers)
        except UserError as error:
            _send(error, 0, workers)


def _send(message: object, rank: int, workers: Workers) -> None:
    dist.send_object_list([message], rank, workers.group)


def _receive(rank: int, workers: Workers) -> Any:
    box = [None]
    dist.recv_object_list(box, rank, workers.group)
    return box[0]
