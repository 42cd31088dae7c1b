"""What every selection method returns, and all that training knows of it.

Which of a plan's rows each epoch holds.
"""

import bisect
import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import xxhash

NONE = -1  # the cluster of a row that was no candidate, and the rank of one that is never drawn


@dataclass(frozen=True, eq=False)
class Plan:
    """Every array but `weights` has an entry for each row of the pool."""

    method: str
    rows: np.ndarray  # positions in the source, rising
    clusters: np.ndarray
    distances: np.ndarray  # to the centroid; NaN without clustering
    selected: np.ndarray  # bool: in the first epoch
    weights: np.ndarray  # [clusters]
    origin: dict[str, Any] = field(default_factory=dict, repr=False)  # see docs/outputs.md
    details: dict[str, np.ndarray] = field(default_factory=dict, repr=False)  # a method's own
    seconds: float | None = None  # what it took to make; not stored with it
    # Each cluster's rows form a queue, which starts with the selected ones; see epochs.py.
    ranks: np.ndarray | None = field(default=None, repr=False)
    ordered: bool = False  # an epoch follows the queue, and is not shuffled
    resample: bool = False  # each epoch goes on in the queue from where the last one ended
    epoch_tokens: int | None = None  # and takes rows up to so many tokens, not up to a count
    tokens: np.ndarray | None = field(default=None, repr=False)  # of each row, for that

    @classmethod
    def unclustered(
        cls, method: str, rows: np.ndarray, kept: np.ndarray | slice, **details: np.ndarray
    ) -> "Plan":
        """One group of weight 1, for which the training formula is the plain mean over rows."""
        selected = np.zeros(len(rows), dtype=bool)
        selected[kept] = True
        clusters, distances = np.zeros(len(rows), np.int64), np.full(len(rows), np.nan)
        return cls(method, rows, clusters, distances, selected, np.ones(1), details=details)

    @property
    def k(self) -> int:
        return len(self.weights)

    @property
    def candidates(self) -> np.ndarray:
        """bool: the rows that the method saw, which `selection.pool` makes fewer than all."""
        return self.clusters != NONE

    @property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.clusters[self.candidates], minlength=self.k)

    @property
    def kept(self) -> np.ndarray:
        return np.bincount(self.clusters[self.selected], minlength=self.k)

    @property
    def kept_rows(self) -> np.ndarray:
        return self.rows[self.selected]

    def kept_in(self, cluster: int) -> np.ndarray:
        """Indices into the arrays, not positions in the source."""
        return np.flatnonzero(self.selected & (self.clusters == cluster))

    def queue(self, cluster: int) -> np.ndarray:
        """Indices of the rows that training may draw from a cluster, by rank."""
        if self.ranks is None:
            return self.kept_in(cluster)
        members = np.flatnonzero((self.ranks != NONE) & (self.clusters == cluster))
        return members[np.argsort(self.ranks[members])]

    def with_queues(self, queues: Iterable[np.ndarray]) -> "Plan":
        ranks = np.full(len(self.rows), NONE)
        for queue in queues:
            ranks[queue] = np.arange(len(queue))
        return replace(self, ranks=ranks)

    def resampled(
        self, queues: Iterable[np.ndarray], epoch_tokens: int | None, tokens: np.ndarray
    ) -> "Plan":
        plan = self.with_queues(queues)
        return replace(plan, resample=True, epoch_tokens=epoch_tokens, tokens=tokens)

    def take(self, indices: np.ndarray) -> "Plan":
        return self._with_each(lambda values: values[indices])

    def spread_over(self, rows: np.ndarray) -> "Plan":
        """The same plan for a larger pool, whose other rows were no candidates."""
        places = rows.searchsorted(self.rows)

        def spread(values: np.ndarray) -> np.ndarray:
            blank = {"b": False, "f": np.nan}.get(values.dtype.kind, NONE)
            whole = np.full(len(rows), blank, values.dtype)
            whole[places] = values
            return whole

        return replace(self._with_each(spread), rows=rows)

    def digest(self) -> str:
        """Of all that decides how it trains."""
        kept = np.stack([self.rows, self.clusters])[:, self.selected].astype("<i8")
        digest = xxhash.xxh3_128(kept.tobytes() + self.weights.astype("<f8").tobytes())
        if self.ranks is not None:
            digest.update(repr((self.ordered, self.resample, self.epoch_tokens)).encode())
            for cluster in range(self.k):
                digest.update(self.rows[self.queue(cluster)].astype("<i8").tobytes())
        return digest.hexdigest()

    def _with_each(self, change: Callable[[np.ndarray], np.ndarray]) -> "Plan":
        names = ("rows", "clusters", "distances", "selected", "ranks", "tokens")
        arrays: dict[str, Any] = {
            name: change(values) for name in names if (values := getattr(self, name)) is not None
        }
        details = {name: change(values) for name, values in self.details.items()}
        return replace(self, details=details, **arrays)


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
