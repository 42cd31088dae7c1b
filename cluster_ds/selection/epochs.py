"""Which of a plan's rows each epoch holds."""

import bisect
import itertools
from collections.abc import Iterator
from functools import partial

import numpy as np

from cluster_ds.selection.plan import Plan


class Epochs:
    """Without end. Under `resample` they move along each cluster's queue, and round again."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._first = plan, int(plan.kept.max())
        self._queues = [plan.queue(cluster) for cluster in range(plan.k)]
        if plan.epoch_tokens:
            assert plan.tokens is not None
            self._before = [np.append(0, plan.tokens[queue].cumsum()) for queue in self._queues]

    def __iter__(self) -> Iterator[list[np.ndarray]]:
        """For each cluster, indices into the pool, in the queue's order."""
        first = [queue[:kept] for queue, kept in zip(self._queues, self._plan.kept, strict=True)]
        start = 0
        for count in self.counts():
            places = np.arange(start, start + count)
            yield [q[places[: len(q)] % len(q)] for q in self._queues] if start else first
            start += count * self._plan.resample

    def counts(self) -> Iterator[int]:
        """The rows that each epoch takes from a cluster."""
        budget, start, count = self._plan.epoch_tokens, 0, self._first
        if not budget:
            yield from itertools.repeat(count)
            return
        possible = range(1, min(map(len, self._queues)) + 1)
        while True:
            yield count
            start += count
            count = max(1, bisect.bisect_right(possible, budget, key=partial(self._tokens, start)))

    def _tokens(self, start: int, count: int) -> int:
        return self._tokens_up_to(start + count) - self._tokens_up_to(start)

    def _tokens_up_to(self, place: int) -> int:
        laps = ((before, *divmod(place, len(before) - 1)) for before in self._before)
        return sum(int(before[-1]) * whole + int(before[rest]) for before, whole, rest in laps)
