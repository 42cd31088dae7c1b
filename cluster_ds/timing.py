"""Wall time by phase."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

SELECTION_PHASES = ("embed", "cluster", "warm_up", "score")


class Clock:
    """A phase inside another pauses the outer one."""

    def __init__(self, earlier: dict[str, float] | None = None) -> None:
        self._start = self._since = time.perf_counter()
        self._spent = {"embed": 0.0, "cluster": 0.0, "train": 0.0, **(earlier or {})}
        self._before = self._spent.pop("total", 0.0)
        self._phase: str | None = None
        self._spared = 0.0

    @contextmanager
    def __call__(self, phase: str) -> Iterator[None]:
        outer = self._phase
        self._switch(phase)
        try:
            yield
        finally:
            self._switch(outer)

    def seconds(self) -> dict[str, float]:
        now, phase, spent = time.perf_counter(), self._phase, dict(self._spent)
        if phase:
            spent[phase] = spent.get(phase, 0.0) + now - self._since
        return {**spent, "total": self._before + now - self._start}

    def add_cached_time(self, seconds: float) -> None:
        """Notes work that a cache has made unnecessary."""
        self._spared += seconds

    def elapsed_with_cached(self) -> float:
        """A reading that also moves on by the work spared. Only differences mean anything."""
        return time.perf_counter() + self._spared

    def _switch(self, phase: str | None) -> None:
        self._spent = self.seconds()
        del self._spent["total"]
        self._phase, self._since = phase, time.perf_counter()
