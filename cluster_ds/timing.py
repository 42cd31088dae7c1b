"""Measures a job's wall time by phase."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

SELECTION_PHASES = ("audit", "embed", "cluster", "warm_up", "score")


class Clock:
    """`with clock("embed"):` adds the block's time to that phase.

    A nested phase pauses the outer one. `earlier` is the `seconds()` of the run being resumed.
    """

    def __init__(self, earlier: dict[str, float] | None = None) -> None:
        self._start = self._phase_start = time.perf_counter()
        self._spent = {"embed": 0.0, "cluster": 0.0, "train": 0.0, **(earlier or {})}
        self._earlier_total = self._spent.pop("total", 0.0)
        self._phase: str | None = None
        self._cached_seconds = 0.0

    @contextmanager
    def __call__(self, phase: str) -> Iterator[None]:
        outer = self._phase
        self._switch(phase)
        try:
            yield
        finally:
            self._switch(outer)

    def seconds(self) -> dict[str, float]:
        """Returns the time spent in each phase so far, and the wall time under "total"."""
        now, phase, spent = time.perf_counter(), self._phase, dict(self._spent)
        if phase:
            spent[phase] = spent.get(phase, 0.0) + now - self._phase_start
        return {**spent, "total": self._earlier_total + now - self._start}

    def add_cached_time(self, seconds: float) -> None:
        """Records that a cache hit saved this many seconds of work."""
        self._cached_seconds += seconds

    def elapsed_with_cached(self) -> float:
        """Returns a timestamp that also advances by the time that cache hits saved.

        The difference of two readings is what the work between them would cost with a cold cache.
        """
        return time.perf_counter() + self._cached_seconds

    def _switch(self, phase: str | None) -> None:
        self._spent = self.seconds()
        del self._spent["total"]
        self._phase, self._phase_start = phase, time.perf_counter()
