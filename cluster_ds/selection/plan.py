"""`Plan` is what a selection method hands to training. `Epochs` lists each epoch's rows."""

import bisect
import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import xxhash

# The cluster of a row that was not a candidate, and the rank of a row that is never drawn.
NONE = -1


@dataclass(frozen=True, eq=False)
class Plan:
    """Which rows to train on, with their clusters and the clusters' weights.

    Every array except `weights` has one entry per row of the pool. A cluster's queue is its rows in
    the order of `ranks`, and starts with the selected rows.
    """

    method: str
    rows: np.ndarray  # row numbers in the source data, ascending
    clusters: np.ndarray
    distances: np.ndarray  # to the centroid; NaN without clustering
    selected: np.ndarray  # bool: whether the first epoch trains on the row
    weights: np.ndarray  # [clusters]
    origin: dict[str, Any] = field(default_factory=dict, repr=False)  # see docs/outputs.md
    details: dict[str, np.ndarray] = field(default_factory=dict, repr=False)  # extra columns
    seconds: float | None = None  # the time that selection took; not saved with the plan
    ranks: np.ndarray | None = field(default=None, repr=False)  # position in the cluster's queue
    ordered: bool = False  # an epoch follows the queue's order instead of being shuffled
    resample: bool = False  # each epoch continues in the queue where the previous one ended
    epoch_tokens: int | None = None  # with `resample`, a token budget that sizes each epoch
    tokens: np.ndarray | None = field(default=None, repr=False)  # row lengths, for `epoch_tokens`
    # Steps take from the clusters in proportion to their kept rows, and weigh all rows alike.
    # Otherwise they take equally many from each.
    interleaved: bool = False
    # With `resample`, later epochs take from the clusters in the first epoch's proportions.
    # Otherwise they take equally many from each cluster that has so many.
    paced: bool = False
    # Under `selection=target`, what was found for each part of the target; see docs/outputs.md.
    target_parts: list[dict[str, Any]] = field(default_factory=list, repr=False)

    @classmethod
    def unclustered(
        cls, method: str, rows: np.ndarray, kept: np.ndarray | slice, **details: np.ndarray
    ) -> "Plan":
        """Builds a plan with one cluster of weight 1, so the loss is the plain mean over rows."""
        selected = np.zeros(len(rows), dtype=bool)
        selected[kept] = True
        clusters, distances = np.zeros(len(rows), np.int64), np.full(len(rows), np.nan)
        return cls(method, rows, clusters, distances, selected, np.ones(1), details=details)

    @property
    def k(self) -> int:
        return len(self.weights)

    @property
    def candidates(self) -> np.ndarray:
        """A bool mask of the rows that the method chose from; see `selection.pool`."""
        return self.clusters != NONE

    @property
    def dropped(self) -> np.ndarray:
        """A bool mask of the rows that were left out before selection; see `data.drop`."""
        return self.details.get("dropped", np.zeros(len(self.rows))).astype(bool)

    @property
    def sizes(self) -> np.ndarray:
        """The number of rows in each cluster."""
        return np.bincount(self.clusters[self.candidates], minlength=self.k)

    @property
    def kept(self) -> np.ndarray:
        """The number of selected rows in each cluster."""
        return np.bincount(self.clusters[self.selected], minlength=self.k)

    @property
    def rows_per_epoch(self) -> int:
        """The rows that the first epoch trains on, with any repeats."""
        return int(self.kept.sum() if self.interleaved else self.k * self.kept.max())

    @property
    def cluster_shares(self) -> np.ndarray:
        """Each cluster's share of the first epoch's gradient, under the mean over rows."""
        return self.kept / self.kept.sum() if self.interleaved else self.weights / self.k

    @property
    def kept_rows(self) -> np.ndarray:
        """The selected rows' numbers in the source data."""
        return self.rows[self.selected]

    def kept_in(self, cluster: int) -> np.ndarray:
        """Returns a cluster's selected rows, as indices into the plan's arrays."""
        return np.flatnonzero(self.selected & (self.clusters == cluster))

    def queue(self, cluster: int) -> np.ndarray:
        """Returns the indices of the rows that training may draw from a cluster, by rank."""
        if self.ranks is None:
            return self.kept_in(cluster)
        members = np.flatnonzero((self.ranks != NONE) & (self.clusters == cluster))
        return members[np.argsort(self.ranks[members])]

    def with_queues(self, queues: Iterable[np.ndarray]) -> "Plan":
        """Returns a copy whose `ranks` follow `queues`, which has one index array per cluster."""
        ranks = np.full(len(self.rows), NONE)
        for queue in queues:
            ranks[queue] = np.arange(len(queue))
        return replace(self, ranks=ranks)

    def resampled(
        self, queues: Iterable[np.ndarray], epoch_tokens: int | None, tokens: np.ndarray
    ) -> "Plan":
        """Returns a copy in which each epoch takes the next rows from `queues`."""
        plan = self.with_queues(queues)
        return replace(plan, resample=True, epoch_tokens=epoch_tokens, tokens=tokens)

    def take(self, indices: np.ndarray) -> "Plan":
        return self._map_arrays(lambda values: values[indices])

    def spread_over(self, rows: np.ndarray) -> "Plan":
        """Extends the plan to a larger pool. The added rows are marked as non-candidates."""
        positions = rows.searchsorted(self.rows)

        def spread(values: np.ndarray) -> np.ndarray:
            blank = {"b": False, "f": np.nan, "O": None}.get(values.dtype.kind, NONE)
            padded = np.full(len(rows), blank, values.dtype)
            padded[positions] = values
            return padded

        return replace(self._map_arrays(spread), rows=rows)

    def digest(self) -> str:
        """Returns a hash of everything in the plan that affects training."""
        kept = np.stack([self.rows, self.clusters])[:, self.selected].astype("<i8")
        hasher = xxhash.xxh3_128(kept.tobytes() + self.weights.astype("<f8").tobytes())
        if self.interleaved:
            hasher.update(b"interleaved")
        if self.paced:
            hasher.update(b"paced")
        if self.ranks is not None:
            hasher.update(repr((self.ordered, self.resample, self.epoch_tokens)).encode())
            for cluster in range(self.k):
                hasher.update(self.rows[self.queue(cluster)].astype("<i8").tobytes())
        return hasher.hexdigest()

    def _map_arrays(self, change: Callable[[np.ndarray], np.ndarray]) -> "Plan":
        names = ("rows", "clusters", "distances", "selected", "ranks", "tokens")
        arrays: dict[str, Any] = {
            name: change(values) for name in names if (values := getattr(self, name)) is not None
        }
        details = {name: change(values) for name, values in self.details.items()}
        return replace(self, details=details, **arrays)


class Epochs:
    """An endless sequence of a plan's epochs.

    Every epoch has the selected rows, unless `plan.resample` is set. Then each epoch takes the next
    rows of each cluster's queue, and wraps around at its end. It takes no row twice.
    """

    def __init__(self, plan: Plan) -> None:
        self._plan, self._kept = plan, plan.kept
        self._first_count = int(self._kept.max())
        self._queues = [plan.queue(cluster) for cluster in range(plan.k)]
        if plan.epoch_tokens:
            assert plan.tokens is not None
            self._cumulative_tokens = [
                np.append(0, plan.tokens[queue].cumsum()) for queue in self._queues
            ]

    def __iter__(self) -> Iterator[list[np.ndarray]]:
        """Yields each epoch as one array of pool indices per cluster, in queue order."""
        first = [queue[:kept] for queue, kept in zip(self._queues, self._kept, strict=True)]
        starts = np.zeros(self._plan.k, dtype=np.int64)
        for count in self.counts():
            advances = self.advances(count)
            later = map(_next_rows, self._queues, starts.tolist(), advances.tolist())
            yield list(later) if starts.any() else first
            starts = starts + advances * self._plan.resample

    def counts(self) -> Iterator[int]:
        """Yields, for each epoch, the most rows that it takes from one cluster."""
        budget, count = self._plan.epoch_tokens, self._first_count
        if not budget:
            yield from itertools.repeat(count)
            return
        most = max if self._plan.interleaved else min
        possible = range(1, most(map(len, self._queues)) + 1)
        starts = np.zeros(self._plan.k, dtype=np.int64)
        while True:
            yield count
            starts = starts + self.advances(count)
            count = max(1, bisect.bisect_right(possible, budget, key=partial(self._tokens, starts)))

    def advances(self, count: int) -> np.ndarray:
        """Returns how far each queue moves on in an epoch, from its entry in `counts`."""
        if not self._plan.paced:
            return np.full(len(self._kept), count)
        return np.ceil(count * self._kept / self._first_count).astype(np.int64)

    def rows_in(self, count: int) -> int:
        """Returns the rows of an interleaved epoch, from its entry in `counts`."""
        most = list(map(len, self._queues)) if self._plan.resample else self._kept
        return int(np.minimum(self.advances(count), most).sum())

    def _tokens(self, starts: np.ndarray, count: int) -> int:
        clusters = zip(self._cumulative_tokens, starts, self.advances(count), strict=True)
        return sum(
            _tokens_up_to(before, start + min(advance, len(before) - 1))
            - _tokens_up_to(before, start)
            for before, start, advance in clusters
        )


def _next_rows(queue: np.ndarray, start: int, count: int) -> np.ndarray:
    return queue[np.arange(start, start + min(count, len(queue))) % len(queue)]


def _tokens_up_to(before: np.ndarray, position: int) -> int:
    """Returns the tokens in a queue's first `position` rows, with wrap-around."""
    whole, rest = divmod(position, len(before) - 1)
    return int(before[-1] * whole + before[rest])
