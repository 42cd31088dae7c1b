"""Runs a function on many tasks in forked processes, and returns the results in order."""

import ctypes
import gc
import itertools
import multiprocessing
import os
import pickle
import signal
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from pathlib import Path
from typing import Any, Protocol

from cluster_ds.errors import UserError

Work = Callable[[Any], Any]

TASKS_PER_PROCESS = 3  # so that none waits for its next task
_SLOT_BYTES = 2**36  # of a sparse file, so only what is written takes memory
_PR_SET_PDEATHSIG = 1  # from Linux's prctl.h
_inherited: tuple[Work, int]  # in a forked process: the function, and the file of slots


class ProcessDied(UserError):
    """A process of a pool has ended without its result. Nothing is wrong with the task."""


class TaskQueue(Protocol):
    """Works on up to `TASKS_PER_PROCESS` tasks for each of its processes."""

    processes: int

    def submit(self, task: bytes) -> None:
        """Starts on a pickled task."""

    def result(self) -> bytes:
        """Waits for the oldest task, and returns its pickled result."""


def available_cores() -> int:
    """Returns the cores that this process may use, within its container's quota."""
    cores = len(os.sched_getaffinity(0))
    with suppress(OSError, ValueError):
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_text().split())
        cores = min(cores, -(-quota // period))
    return cores


class ProcessPool:
    """Forks at its first task, so `work` needs no pickling, and its memory is shared.

    Tasks and results pass through slots of a file in memory. If they went through the executor's
    pipe, it would wait for ever on a process that is killed halfway through a large message.
    """

    def __init__(self, work: Work, processes: int, activity: str) -> None:
        self.processes, self._work, self._activity = processes, work, activity
        self._executor: ProcessPoolExecutor | None = None
        self._slots = itertools.cycle(range(TASKS_PER_PROCESS * processes))
        self._pending: deque[tuple[int, Future[int]]] = deque()

    def submit(self, task: bytes) -> None:
        if self._executor is None:
            self._file = os.memfd_create("tasks")
            inherited = self._work, self._file, os.getpid()
            context = multiprocessing.get_context("fork")
            self._executor = ProcessPoolExecutor(self.processes, context, _set_up, inherited)
        offset = next(self._slots) * _SLOT_BYTES
        # A daemon may have no children, lest they outlive it. These cannot.
        parent = multiprocessing.current_process()
        was_daemon, parent.daemon = parent.daemon, False
        try:
            future = self._executor.submit(_run, offset, os.pwrite(self._file, task, offset))
        except (BrokenProcessPool, OSError) as error:
            future = Future()
            future.set_exception(BrokenProcessPool(error))
        finally:
            parent.daemon = was_daemon
        self._pending.append((offset, future))

    def result(self) -> bytes:
        offset, future = self._pending.popleft()
        try:
            return os.pread(self._file, future.result(), offset)
        except BrokenProcessPool:
            raise ProcessDied(
                f"A process that was {self._activity} on {os.uname().nodename} was killed, crashed "
                "or could not start. The system kills one when memory runs out; if that is why, "
                "lower data.processes. Run the same command again to go on."
            ) from None

    def close(self) -> None:
        if self._executor:
            self._executor.shutdown(cancel_futures=True)
            os.close(self._file)


def map_in_order(queues: Sequence[TaskQueue], tasks: Iterable[Any]) -> Iterator[Any]:
    """Yields each task's result. Of several errors, it raises the one that a plain loop would."""
    turns = [q for n in range(max(q.processes for q in queues)) for q in queues if n < q.processes]
    waiting: deque[TaskQueue] = deque()
    remaining, failure = iter(tasks), None
    for queue in itertools.cycle(turns):
        try:
            task = pickle.dumps(next(remaining), pickle.HIGHEST_PROTOCOL)
        except StopIteration:
            break
        except Exception as error:
            failure = error
            break
        if len(waiting) == TASKS_PER_PROCESS * len(turns):
            yield pickle.loads(waiting.popleft().result())
        queue.submit(task)
        waiting.append(queue)
    for queue in waiting:
        yield pickle.loads(queue.result())
    if failure:
        raise failure


def _set_up(work: Work, file: int, parent: int) -> None:
    global _inherited
    _inherited = work, file
    # It has its parent's locks and sockets, which must close when that is killed.
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    if os.getppid() != parent:
        os._exit(1)
    signal.set_wakeup_fd(-1)  # or the parent's watchdog would take these signals for its own
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    for number in signal.SIGINT, signal.SIGHUP:  # a terminal sends them to the parent too
        signal.signal(number, signal.SIG_IGN)
    gc.freeze()  # a collection would copy every page that has an inherited object


def _run(offset: int, size: int) -> int:
    work, file = _inherited
    result = work(pickle.loads(os.pread(file, size, offset)))
    return os.pwrite(file, pickle.dumps(result, pickle.HIGHEST_PROTOCOL), offset)
