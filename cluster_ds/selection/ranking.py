"""Each group's rows from the first choice to the last.

Herding: next comes the row that brings the running mean closest to the mean.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch

from cluster_ds.console import progress
from cluster_ds.selection.kmeans.points import Points

# A greedy choice compares every row with every other, so a larger group is dealt into blocks.
BLOCK_ROWS = 2048


class Ranking(NamedTuple):
    priority: np.ndarray  # [rows], the lowest first
    blocks: np.ndarray  # [rows]; the rows of a block were chosen with regard to each other

    @classmethod
    def by(cls, priority: np.ndarray) -> "Ranking":
        return cls(priority, np.zeros(len(priority), dtype=np.int64))

    @classmethod
    def in_blocks(
        cls, groups: np.ndarray, order_of: Callable[[np.ndarray], np.ndarray], seed: int, label: str
    ) -> "Ranking":
        """`order_of` sorts a block's indices. Any first part of a group takes evenly from its
        blocks, and each of those is a random sample of the group."""
        priority, blocks = np.empty(len(groups)), np.empty(len(groups), dtype=np.int64)
        generator = np.random.default_rng([seed, 8])
        with progress(label, len(groups), "rows", delay=2) as bar:
            for members in members_of(groups):
                dealt = np.array_split(generator.permutation(members), _blocks_for(len(members)))
                for number, block in enumerate(map(np.sort, dealt)):
                    priority[block[order_of(block)]] = (np.arange(len(block)) + 0.5) / len(block)
                    blocks[block] = number
                    bar.update(len(block))
        return cls(priority, blocks)

    def sort(self, indices: np.ndarray) -> np.ndarray:
        """With each block's rows together, so that neighbours still balance each other."""
        return indices[np.lexsort((self.priority[indices], self.blocks[indices]))]


def _blocks_for(rows: int) -> int:
    return -(-rows // BLOCK_ROWS)


def members_of(groups: np.ndarray, priority: np.ndarray | None = None) -> list[np.ndarray]:
    """The indices in each group that has any, by `priority` or else rising."""
    order = np.lexsort((groups,) if priority is None else (priority, groups))
    return np.split(order, np.flatnonzero(np.diff(groups[order])) + 1)


def ranks_within(groups: np.ndarray, priority: np.ndarray) -> np.ndarray:
    sizes, order = np.bincount(groups), np.lexsort((priority, groups))
    ranks = np.empty(len(groups), dtype=np.int64)
    ranks[order] = np.arange(len(groups)) - np.repeat(sizes.cumsum() - sizes, sizes)
    return ranks


def first_of_each(groups: np.ndarray, priority: np.ndarray, counts: int | np.ndarray) -> np.ndarray:
    """Marks the rows of lowest `priority` in every group: `counts` of them, or all that it has."""
    return ranks_within(groups, priority) < np.broadcast_to(counts, groups.max() + 1)[groups]


def rank_by_herding(points: Points, groups: np.ndarray, seed: int) -> Ranking:
    def order_of(block: np.ndarray) -> np.ndarray:
        return herd(points.take(torch.from_numpy(block)).whole())

    return Ranking.in_blocks(groups, order_of, seed, "Matching")


def herd(vectors: torch.Tensor) -> np.ndarray:
    """With s the sum of the centred rows so far, the next y has the least ‖s + y‖², and so the
    least s·y + ‖y‖²/2. Taking a row adds its products with all the others to that."""
    centred = vectors - vectors.mean(0)
    products = (centred @ centred.T).cpu().numpy()
    costs, order = products.diagonal().astype(np.float64) / 2, np.empty(len(vectors), np.int64)
    for place in range(len(order)):
        order[place] = row = costs.argmin()
        costs += products[row]
        costs[row] = np.inf
    return order
