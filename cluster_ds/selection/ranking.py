"""Ranks the rows within each group, by a given priority or by herding.

Herding is greedy: it always picks the row that brings the mean of the picked rows closest to the
mean of all rows.

Ties fall by the seed. A file is often sorted by topic, so its order must decide nothing.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch

from cluster_ds.console import progress
from cluster_ds.data.examples import Examples
from cluster_ds.random_streams import RANKING_BLOCKS, TIES
from cluster_ds.selection.kmeans.points import Points

# Herding compares every pair of rows, so a larger group is split into random blocks.
BLOCK_ROWS = 2048


class Ranking(NamedTuple):
    priority: np.ndarray  # [rows]; the lowest value ranks first
    blocks: np.ndarray  # [rows], each row's block; the rows of one block were ranked together

    @classmethod
    def by(cls, priority: np.ndarray) -> "Ranking":
        """Ranks by `priority` alone, with all rows in one block."""
        return cls(priority, np.zeros(len(priority), dtype=np.int64))

    @classmethod
    def in_blocks(
        cls, groups: np.ndarray, order_of: Callable[[np.ndarray], np.ndarray], seed: int, label: str
    ) -> "Ranking":
        """Splits each group into random blocks, and ranks each block with `order_of`.

        `order_of` takes a block's indices and returns the permutation that sorts them. The
        priorities interleave the blocks, so any prefix of a group draws evenly from all of them.
        """
        priority, blocks = np.empty(len(groups)), np.empty(len(groups), dtype=np.int64)
        generator = np.random.default_rng([seed, RANKING_BLOCKS])
        with progress(label, len(groups), "rows", delay=2) as bar:
            for members in members_of(groups):
                split = np.array_split(generator.permutation(members), _block_count(len(members)))
                for number, block in enumerate(map(np.sort, split)):
                    priority[block[order_of(block)]] = (np.arange(len(block)) + 0.5) / len(block)
                    blocks[block] = number
                    bar.update(len(block))
        # Blocks of equal size have equal priorities, and a block's number is random.
        return cls(np.argsort(np.lexsort((blocks, priority))).astype(np.float64), blocks)

    def sort(self, indices: np.ndarray) -> np.ndarray:
        """Sorts by block and then by priority, so that adjacent rows still balance each other."""
        return indices[np.lexsort((self.priority[indices], self.blocks[indices]))]


def break_ties(priority: np.ndarray, examples: Examples, seed: int) -> np.ndarray:
    """Returns priorities in the same order, with equal ones in a random order and NaNs last.

    Exact copies of a row stay in the file's order, since it makes no difference which is taken.
    """
    _, levels, counts = np.unique(priority, return_inverse=True, return_counts=True)
    tied, untied = np.flatnonzero(counts[levels] > 1), levels.astype(np.float64)
    draws = np.random.default_rng([seed, TIES]).random(len(tied))
    contents = examples.take(tied).row_hashes()
    untied[tied[np.argsort(contents, kind="stable")]] += draws[np.lexsort((draws, contents))]
    return untied


def members_of(groups: np.ndarray, priority: np.ndarray | None = None) -> list[np.ndarray]:
    """Returns the indices in each non-empty group, sorted by `priority` or else ascending."""
    order = np.lexsort((groups,) if priority is None else (priority, groups))
    return np.split(order, np.flatnonzero(np.diff(groups[order])) + 1)


def ranks_within(groups: np.ndarray, priority: np.ndarray) -> np.ndarray:
    """Returns each row's rank within its group, where 0 is the lowest `priority`."""
    sizes, order = np.bincount(groups), np.lexsort((priority, groups))
    ranks = np.empty(len(groups), dtype=np.int64)
    ranks[order] = np.arange(len(groups)) - np.repeat(sizes.cumsum() - sizes, sizes)
    return ranks


def first_of_each(groups: np.ndarray, priority: np.ndarray, counts: int | np.ndarray) -> np.ndarray:
    """Returns a mask of the `counts` rows of lowest `priority` in each group, or all if fewer."""
    return ranks_within(groups, priority) < np.broadcast_to(counts, groups.max() + 1)[groups]


def rank_by_herding(points: Points, groups: np.ndarray, seed: int) -> Ranking:
    generator = np.random.default_rng([seed, TIES])

    def order_of(block: np.ndarray) -> np.ndarray:
        return herd(points.take(torch.from_numpy(block)).to_tensor(), generator)

    return Ranking.in_blocks(groups, order_of, seed, "Matching")


def herd(vectors: torch.Tensor, generator: np.random.Generator) -> np.ndarray:
    """Returns the herding order of `vectors` [rows, width].

    Let s be the sum of the centred rows picked so far. The next row y minimises ‖s + y‖², and so
    s·y + ‖y‖²/2. Picking a row adds its row of the Gram matrix to those costs.
    """
    # `argmin` takes the first of equal costs, and rounding can depend on a row's position too.
    shuffled = generator.permutation(len(vectors))
    centred = (vectors - vectors.mean(0))[torch.from_numpy(shuffled).to(vectors.device)]
    gram = (centred @ centred.T).cpu().numpy()
    costs, order = gram.diagonal().astype(np.float64) / 2, np.empty(len(vectors), np.int64)
    for position in range(len(order)):
        order[position] = row = costs.argmin()
        costs += gram[row]
        costs[row] = np.inf
    return shuffled[order]


def _block_count(rows: int) -> int:
    return -(-rows // BLOCK_ROWS)
