"""Splits rows among workers and into batches, by what the forward pass really computes for them."""

import bisect
import heapq
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import torch

from cluster_ds.data.examples import Example, Examples, room_after
from cluster_ds.data.prefixes import LEAST_SAVING, Prefixes, shared_within

# Every batch has a fixed cost, such as writing a whole gradient: about this share of a full one.
BATCH_OVERHEAD = 1 / 8
# On an H100, a tree makes each token of a 1B model take about a tenth longer.
_LEAST_SAVING_ON_A_GPU = 0.1
_SAMPLED_ROWS, _ROWS_FOR_ADVICE = 4096, 256
# A larger micro-batch takes memory, so it is advised only where it saves this share of all tokens.
_WORTHWHILE_SAVING = 0.25


@dataclass(frozen=True)
class Workload:
    """The rows of a step or of a block. The methods take and return indices into them."""

    examples: Examples
    budget: int  # the most tokens that a forward pass computes, unless one sequence is longer
    head_cost: float = 0  # what a response token costs in the head, in tokens through the layers
    prefixes: Prefixes | None = None  # None if every row is computed whole

    @classmethod
    def of(cls, examples: Examples, budget: int, head_cost: float, shares: bool) -> "Workload":
        saving = _LEAST_SAVING_ON_A_GPU if torch.cuda.is_available() else LEAST_SAVING
        prefixes = Prefixes.if_worthwhile(examples, saving) if shares else None
        return cls(examples, budget, head_cost, prefixes)

    @cached_property
    def costs(self) -> np.ndarray:
        """[rows], the work of each row on its own, in tokens."""
        return (self.prefixes.alone if self.prefixes else self.examples.lengths) + self._in_head

    @property
    def total(self) -> int:
        """The tokens that all the rows would compute in a single batch."""
        return self.prefixes.total if self.prefixes else int(self.examples.lengths.sum())

    def tokens(self, rows: np.ndarray) -> int:
        return (
            self.prefixes.tokens(rows) if self.prefixes else int(self.examples.lengths[rows].sum())
        )

    def tokens_on(self, workers: int) -> int:
        """Returns the tokens that the rows compute once they are split and packed."""
        shares = self.split(np.arange(len(self.examples)), workers)
        return sum(self.tokens(batch) for share in shares for batch in self.pack(share))

    def cost(self, rows: np.ndarray) -> float:
        """Returns the work of a worker that has `rows`. Each batch computes its own prefixes."""
        batches = self.pack(rows) if self.prefixes else [rows]
        return sum(map(self.tokens, batches)) + float(self._in_head[rows].sum())

    def split(self, rows: np.ndarray, parts: int) -> list[np.ndarray]:
        """Splits `rows` into `parts` shares of about equal work, keeping shared prefixes whole."""
        if parts == 1:
            return [rows]
        if not self.prefixes:
            return split_by_tokens(rows, self.costs, parts)
        rows, shared = self.prefixes.in_order(rows)
        by_runs = _split_into_runs(rows, self.costs[rows], shared, parts)
        by_groups = _split_groups(rows, self.costs[rows], shared, parts)
        slowest = [max(map(self.cost, shares)) for shares in (by_runs, by_groups)]
        return by_runs if slowest[0] <= slowest[1] else by_groups

    def pack(self, rows: np.ndarray) -> list[np.ndarray]:
        """Groups `rows` into batches within the budget. A longer row starts a batch of its own."""
        if not self.prefixes:
            return pack(rows, self.examples.lengths, self.budget)
        rows, shared = self.prefixes.in_order(rows)
        ends = (self.prefixes.alone[rows] - shared).cumsum()
        batches, start = [], 0
        while start < len(rows):
            limit = ends[start] - self.prefixes.alone[rows[start]] + self.budget
            stop = max(int(ends.searchsorted(limit, "right")), start + 1)
            if self.prefixes.alone[rows[start]] > self.budget:
                stop = start + self._joining_long_row(rows[start:], shared[start:])
            elif stop < len(rows):
                # The next batch computes again what it shares with this one, so an earlier end
                # between two documents can be better than a full batch.
                again, unused = shared[start + 1 : stop + 1], limit - ends[start:stop]
                waste = again + unused * (BATCH_OVERHEAD + again.min() / self.budget)
                stop = start + 1 + int(waste.argmin())
            batches.append(rows[start:stop])
            start = stop
        return batches

    def _joining_long_row(self, rows: np.ndarray, shared: np.ndarray) -> int:
        """Returns how many sorted rows a batch takes, if the first is over the budget by itself."""
        assert self.prefixes
        if self.examples[rows[0]].cuts:  # it may need several passes
            return 1
        first = tokens = int(self.prefixes.alone[rows[0]])
        for count in range(1, len(rows)):
            tokens += int(self.prefixes.alone[rows[count]] - shared[count])
            if tokens > room_after(first, int(shared[count]), self.budget):
                return count
        return len(rows)

    def passes(self, batch: np.ndarray) -> list[list[Example]]:
        """Returns what each forward pass runs, for one of the batches that `pack` makes.

        That is one pass, unless the batch is a row whose sequences exceed the budget together.
        """
        if len(batch) != 1:
            return [list(self.examples.take(batch))]
        row = self.examples[batch[0]]
        shared = shared_within(row) if self.prefixes else ()
        return [[piece] for piece in row.pieces(self.budget, shared)]

    def count_passes(self, batches: list[np.ndarray]) -> int:
        return sum(len(self.passes(batch)) if len(batch) == 1 else 1 for batch in batches)

    @cached_property
    def _in_head(self) -> np.ndarray:
        return self.head_cost * self.examples.trained_counts


def computed_share(
    examples: Examples, rows_per_step: int, workers: int, budget: int, head_cost: float = 0
) -> float:
    """Estimates the share of their tokens that random steps compute, if they share prefixes."""
    order = np.random.default_rng(0).permutation(len(examples))
    starts = range(0, min(len(order), _SAMPLED_ROWS), rows_per_step)
    computed = total = 0
    for start in starts:
        step = examples.take(order[start : start + rows_per_step])
        computed += Workload.of(step, budget, head_cost, shares=True).tokens_on(workers)
        total += int(step.lengths.sum())
    return computed / total


def larger_budget_advice(
    examples: Examples, rows_per_step: int, workers: int, budget: int
) -> str | None:
    """Names a larger micro-batch, if this one is too small for the prefixes that the rows share."""
    order = np.random.default_rng(0).permutation(len(examples))
    sample = examples.take(order[: max(_ROWS_FOR_ADVICE, rows_per_step)])
    share_at = partial(computed_share, sample, rows_per_step, workers)
    now, least = share_at(budget), share_at(int(sample.lengths.sum()))
    if now - least < _WORTHWHILE_SAVING:
        return None
    # The first power of two that brings nine tenths of the gain.
    larger = 2 ** budget.bit_length()
    while (then := share_at(larger)) > least + (now - least) / 10:
        larger *= 2
    return (
        f"The rows share prefixes that are long for a micro-batch of {budget:,} tokens, and "
        f"each micro-batch computes them again. train.micro_batch_tokens={larger} would save "
        f"{1 - then:.0%} of the tokens instead of {1 - now:.0%}, if there is memory for it."
    )


def _split_into_runs(
    rows: np.ndarray, costs: np.ndarray, shared: np.ndarray, parts: int
) -> list[np.ndarray]:
    """Cuts sorted rows into consecutive runs, of which the costliest is as cheap as can be."""
    ends = (costs - shared).cumsum()

    def cuts(most: float) -> list[int]:
        found = [0]
        while found[-1] < len(rows) and len(found) <= parts:
            start = found[-1]
            stop = int(ends.searchsorted(ends[start] - costs[start] + most, "right"))
            found.append(max(stop, start + 1))
        return found

    limits = range(int(costs.max(initial=0)), int(costs.sum()) + 2)
    most = limits[bisect.bisect_left(limits, True, key=lambda most: cuts(most)[-1] >= len(rows))]
    runs = np.split(rows, cuts(most)[1:-1])
    return runs + [rows[:0]] * (parts - len(runs))


def _split_groups(
    rows: np.ndarray, costs: np.ndarray, shared: np.ndarray, parts: int
) -> list[np.ndarray]:
    """Deals out groups of sorted rows, such as the questions on a document, largest first.

    Every worker computes what all rows share, so that part does not count.
    """
    common = shared[1:].min() if len(rows) > 1 else 0
    starts = np.flatnonzero(shared - common <= (costs - common) / 4)
    groups = np.split(rows, starts[1:])
    added = (
        np.add.reduceat(costs - shared, starts) + shared[starts] - common if len(rows) else costs
    )
    shares = split_by_tokens(np.arange(len(starts)), added, parts)
    return [np.concatenate([rows[:0], *(groups[group] for group in share)]) for share in shares]


def longest_first(indices: np.ndarray, lengths: np.ndarray) -> list[int]:
    return indices[np.argsort(-lengths[indices], kind="stable")].tolist()


def pack(indices: np.ndarray, lengths: np.ndarray, budget: int) -> list[np.ndarray]:
    """Groups `indices` into batches of at most `budget` tokens, by best-fit decreasing.

    A row that is longer than the budget gets a batch of its own.
    """
    batches: list[list[int]] = []
    free: list[tuple[int, int]] = []  # (tokens left, batch), sorted
    for index in longest_first(indices, lengths):
        slot = bisect.bisect_left(free, (lengths[index], 0))
        if slot < len(free):
            left, batch = free.pop(slot)
        else:
            left, batch = budget, len(batches)
            batches.append([])
        batches[batch].append(index)
        bisect.insort(free, (left - int(lengths[index]), batch))
    return [np.array(batch) for batch in batches]


def split_by_tokens(indices: np.ndarray, lengths: np.ndarray, parts: int) -> list[np.ndarray]:
    """Splits `indices` into `parts` groups with about equal token counts.

    Each row, longest first, goes to the group that has the fewest tokens so far.
    """
    assigned: list[list[int]] = [[] for _ in range(parts)]
    loads = [(0.0, part) for part in range(parts)]
    for index in longest_first(indices, lengths):
        load, part = loads[0]
        assigned[part].append(index)
        heapq.heapreplace(loads, (load + float(lengths[index]), part))
    return [np.array(share, dtype=np.int64) for share in assigned]
