"""Packs one worker's share of a step's rows into weighted micro-batches."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch.utils.data import Dataset

from cluster_ds.data.examples import Examples
from cluster_ds.distributed.workers import Workers
from cluster_ds.models.packed.batch import PackedBatch, count_passes, forward_passes, pack
from cluster_ds.selection.plan import Plan
from cluster_ds.training.placement import place_rows
from cluster_ds.training.sampler import Draw

# Every micro-batch pays for writing and accumulating a full gradient. A remnant, which fills less
# than this share of the token budget, is not worth that, so remnants of different clusters are
# merged.
_REMNANT_SHARE = 1 / 8


class WeightedBatch(NamedTuple):
    """A micro-batch and its weights. P_c is the step's rows of cluster c, and w_c its weight."""

    batch: PackedBatch
    clusters: torch.Tensor  # [rows]
    shares: torch.Tensor  # [rows]: 1 / (K·|P_c|), or 0 in a filler batch
    weight: float  # for the gradient hook: w_c, or the largest w_c if the batch mixes clusters
    row_weights: torch.Tensor  # [rows], for the loss: shares · w_c / weight


@dataclass(frozen=True)
class Step:
    micro_batches: list[WeightedBatch]  # this worker's only
    examples: Examples  # the rows of all workers
    imbalance: float  # the busiest worker's tokens divided by the mean over workers


@dataclass(frozen=True)
class StepDataset(Dataset[Step]):
    """Maps a sampler's `Draw` to this worker's `Step`.

    Every worker computes the same placement, so they need not communicate.
    """

    examples: Examples
    plan: Plan
    workers: Workers
    placement: str
    token_budget: int
    lockstep: bool  # ZeRO-2 and 3 communicate in every micro-batch, so the counts must match

    def __len__(self) -> int:
        return int(self.plan.selected.sum())

    def __getitem__(self, draw: Draw) -> Step:
        by_worker = place_rows(draw, self.examples.lengths, self.workers.count, self.placement)
        n_passes = max(map(self._count_passes, by_worker)) if self.lockstep else 1
        drawn = np.array([len(rows) for rows in draw])
        batches = self._pack(by_worker[self.workers.rank])
        micro_batches = [batch for rows in batches for batch in self._micro_batches(rows, drawn)]
        while len(micro_batches) < n_passes:
            micro_batches += self._micro_batches(np.empty(0, dtype=np.int64), drawn)
        tokens = [int(self.examples.lengths[share].sum()) for share in by_worker]
        imbalance = max(tokens) * len(tokens) / sum(tokens)
        return Step(micro_batches, self.examples.take(np.concatenate(draw)), imbalance)

    def _count_passes(self, rows: np.ndarray) -> int:
        return count_passes(self.examples, self._pack(rows), self.token_budget)

    def _micro_batches(self, rows: np.ndarray, drawn: np.ndarray) -> Iterator[WeightedBatch]:
        """Yields one micro-batch, or several for a row whose sequences need several passes."""
        clusters = self.plan.clusters[rows] if len(rows) else np.zeros(1, dtype=np.int64)
        weights = self.plan.weights[clusters]
        weight = float(weights.max())
        passes = forward_passes(self.examples.take(rows), self.token_budget)
        batches = list(map(PackedBatch.of, passes))
        n_targets = sum(len(batch.targets) for batch in batches)
        for batch in batches:
            # The row's loss is the mean over all of its trained tokens, whichever pass has them.
            shares = (
                bool(len(rows)) * len(batch.targets) / n_targets / (len(drawn) * drawn[clusters])
            )
            yield WeightedBatch(
                batch,
                torch.tensor(clusters, dtype=torch.long),
                torch.tensor(shares, dtype=torch.float32),
                weight,
                torch.tensor(shares * weights / (weight or 1), dtype=torch.float32),
            )

    def _pack(self, rows: np.ndarray) -> list[np.ndarray]:
        """Packs rows into micro-batches, largest first, so workers in lockstep wait the least."""
        clusters, lengths = self.plan.clusters[rows], self.examples.lengths
        batches: list[np.ndarray] = []
        remnants = [rows[:0]]
        for cluster in np.unique(clusters):
            for batch in pack(rows[clusters == cluster], lengths, self.token_budget):
                is_remnant = lengths[batch].sum() < _REMNANT_SHARE * self.token_budget
                (remnants if is_remnant else batches).append(batch)
        batches += pack(np.concatenate(remnants), lengths, self.token_budget)
        return sorted(batches, key=lambda batch: -lengths[batch].sum())
