"""Lays sequences out as a tree of tokens, in which a prefix that several share stands once.

The layout is depth-first. Each sequence adds one branch: its tokens after the prefix that it shares
with the sequence before it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cluster_ds.data.prefixes import sort_by_prefix


class Node(NamedTuple):
    """An unbranched run of tokens, from `start` to `stop`. Its descendants follow, up to `end`."""

    start: int
    stop: int
    end: int


@dataclass(frozen=True, eq=False)
class Tree:
    paths: tuple[np.ndarray, ...]  # for each branch, where its whole sequence lies in the layout
    lengths: tuple[int, ...]  # for each branch, how many of those tokens, the last, are its own
    is_cut: bool = False  # whether the paths leave out their earlier tokens
    memo: dict[Any, Any] = field(default_factory=dict, repr=False)  # what all layers can reuse

    @classmethod
    def of(cls, sequences: Sequence[np.ndarray]) -> tuple["Tree", list[np.ndarray]]:
        """Returns the tree, and where each of `sequences` lies in it."""
        paths, lengths, places = [], [], {}
        path, size = np.empty(0, dtype=np.int64), 0
        for index, shared in zip(*sort_by_prefix(sequences), strict=True):
            if own := len(sequences[index]) - shared:  # a copy of a sequence adds nothing
                path = np.concatenate([path[:shared], np.arange(size, size + own)])
                paths.append(path)
                lengths.append(own)
                size += own
            places[index] = path
        return cls(tuple(paths), tuple(lengths)), [places[n] for n in range(len(sequences))]

    @cached_property
    def positions(self) -> np.ndarray:
        """[tokens], each token's position in its sequences."""
        pairs = zip(self.paths, self.lengths, strict=True)
        return np.concatenate([np.arange(len(path) - own, len(path)) for path, own in pairs])

    @cached_property
    def nodes(self) -> list[Node]:
        return sorted(self._nodes())

    def _nodes(self) -> Iterator[Node]:
        # The runs on the way to the latest token, each as its first position and its span.
        open_runs: list[tuple[int, int, int]] = []
        size = 0
        for length, own in [*zip(map(len, self.paths), self.lengths, strict=True), (0, 0)]:
            shared = length - own
            while open_runs:
                position, start, stop = open_runs[-1]
                kept = max(shared - position, 0)
                if kept >= stop - start:
                    break
                open_runs.pop()
                yield Node(start + kept, stop, size)
                if kept:
                    open_runs.append((position, start, start + kept))
            open_runs.append((shared, size, size + own))
            size += own

    def within_chunks(self, size: int) -> "Tree":
        """Returns the same layout for attention that stays within chunks of `size` positions."""
        if (key := ("chunks", size)) not in self.memo:
            paths, lengths = [], []
            for path, own in zip(self.paths, self.lengths, strict=True):
                first = len(path) - own
                for start in range(first // size * size, len(path), size):
                    paths.append(path[start : start + size])
                    lengths.append(start + len(paths[-1]) - max(start, first))
            self.memo[key] = Tree(tuple(paths), tuple(lengths), is_cut=True)
        return self.memo[key]
