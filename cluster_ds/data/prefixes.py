"""Finds the prefixes that rows share, and counts the tokens that remain if each is computed once.

Once sequences are sorted, the longest prefix that one shares with any earlier one is the prefix
that it shares with the one before it. That order is also a depth-first walk of their trie.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cluster_ds.data.examples import Example, Examples

# Attention over a tree costs a little more, so a smaller saving than this is left alone.
LEAST_SAVING = 0.02
_COMPARED_ROWS, _COMPARED_TOKENS = 256, 2**24


def common_length(first: np.ndarray, second: np.ndarray) -> int:
    length = min(len(first), len(second))
    differs = first[:length] != second[:length]
    index = int(differs.argmax())
    return index if differs[index] else length


def sort_by_prefix(sequences: Sequence[np.ndarray]) -> tuple[list[int], list[int]]:
    """Returns the sequences' sorted order, and how many tokens each shares with the one before."""
    keys = [sequence.tobytes() for sequence in sequences]
    order = sorted(range(len(keys)), key=keys.__getitem__)
    pairs = itertools.pairwise(order)
    return order, [0, *(common_length(sequences[a], sequences[b]) for a, b in pairs)]


def shared_within(row: Example) -> list[int]:
    """Returns how many tokens each of the row's later sequences shares with the one before it."""
    sequences = np.split(row.input_ids, row.cuts) if row.cuts else []
    return list(itertools.starmap(common_length, itertools.pairwise(sequences)))


def with_prompts_trained(row: Example) -> Example:
    """Returns the row as `data.train_on_prompt` trains it: each token once in each context.

    A later sequence starts by repeating the one before it, and that part is trained there already.
    """
    trained = np.ones_like(row.trained)
    for start, shared in zip((0, *row.cuts), (0, *shared_within(row)), strict=True):
        trained[start : start + max(1, shared)] = False
    return row._replace(trained=trained | row.trained)


def longest_shared(examples: Examples) -> int:
    """Returns the most tokens that two sequences share, among those of the longest rows."""
    count = np.clip(_COMPARED_TOKENS // examples.lengths.max(), 2, _COMPARED_ROWS)
    longest = examples.take(np.argsort(examples.lengths)[-count:])
    return max(sort_by_prefix([s.input_ids for row in longest for s in row.sequences])[1])


@dataclass(frozen=True)
class Prefixes:
    """What some rows share. The methods take and return indices into those rows.

    A row of several sequences meets the other rows only with its last one, so the counts are upper
    bounds for such rows, and exact for the others.
    """

    alone: np.ndarray  # [rows], the tokens that each row computes in a batch of its own
    ranks: np.ndarray  # [rows], each row's place in the sorted order
    shared: np.ndarray  # [rows], by rank: the tokens shared with the row before

    @classmethod
    def of(cls, examples: Examples) -> "Prefixes":
        tokens, alone = np.asarray(examples.input_ids), examples.lengths.astype(np.int64)
        starts, ends = examples.starts.copy(), examples.starts + examples.lengths
        for index in np.flatnonzero(examples.is_cut).tolist():
            row = examples[index]
            alone[index] -= sum(shared_within(row))
            starts[index] += row.cuts[-1]
        spans = zip(starts.tolist(), ends.tolist(), strict=True)
        order, shared = sort_by_prefix([tokens[start:end] for start, end in spans])
        return cls(alone, np.argsort(order), np.array(shared))

    @classmethod
    def if_worthwhile(cls, examples: Examples, saving: float = LEAST_SAVING) -> "Prefixes | None":
        prefixes = cls.of(examples)
        return prefixes if prefixes.total <= (1 - saving) * examples.lengths.sum() else None

    @property
    def total(self) -> int:
        """The tokens of all the rows in one batch."""
        return int(self.alone.sum() - self.shared.sum())

    def in_order(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns `rows` sorted, and how many tokens each shares with the one before it."""
        rows = rows[np.argsort(self.ranks[rows])]
        ranks, shared = self.ranks[rows], np.zeros(len(rows), dtype=np.int64)
        if len(rows) > 1:
            # Two rows share the least of what the neighbours between them share.
            shared[1:] = np.minimum.reduceat(self.shared[: ranks[-1] + 1], ranks[:-1] + 1)
        return rows, shared

    def tokens(self, rows: np.ndarray) -> int:
        """Returns the tokens that `rows` compute together."""
        return int(self.alone[rows].sum() - self.in_order(rows)[1].sum())
