"""From a step's rows to one worker's micro-batches."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch.utils.data import Dataset

from cluster_ds.data.examples import Examples
from cluster_ds.distributed.workers import Workers
from cluster_ds.models.packed.batch import PackedBatch, pack
from cluster_ds.selection.plan import Plan
from cluster_ds.training.placement import place_rows
from cluster_ds.training.sampler import Draw

# Every micro-batch writes and adds a whole gradient. One with less than this share of the token
# budget does too little work for that, so such remnants of different clusters go together.
_REMNANT = 1 / 8


class WeightedBatch(NamedTuple):
    batch: PackedBatch
    clusters: torch.Tensor  # [rows]
    shares: torch.Tensor  # [rows], of the step before w_c: 1 / (K·|P_c|), or 0 for a filler
    weight: float  # for the hook: w_c, or the largest if several clusters share the batch
    row_weights: torch.Tensor  # [rows], for the loss: the shares, times any part of w_c left over


@dataclass(frozen=True)
class Step:
    micro_batches: list[WeightedBatch]  # this worker's
    examples: Examples  # all workers'
    imbalance: float  # the most tokens that a worker has, over the mean


@dataclass(frozen=True)
class StepDataset(Dataset[Step]):
    """Indexed by the sampler's draws. Every worker works out the same placement, unprompted."""

    examples: Examples
    plan: Plan
    workers: Workers
    placement: str
    token_budget: int
    lockstep: bool  # ZeRO-2 and 3 communicate in every micro-batch, so the counts must match

    def __len__(self) -> int:
        return int(self.plan.selected.sum())

    def __getitem__(self, draw: Draw) -> Step:
        shares = place_rows(draw, self.examples.lengths, self.workers.count, self.placement)
        rounds = max(len(self._pack(share)) for share in shares) if self.lockstep else 1
        batches = self._pack(shares[self.workers.rank])
        batches += [np.empty(0, dtype=np.int64)] * (rounds - len(batches))
        drawn = np.array([len(rows) for rows in draw])
        micro_batches = [self._micro_batch(rows, drawn) for rows in batches]
        tokens = [int(self.examples.lengths[share].sum()) for share in shares]
        imbalance = max(tokens) * len(tokens) / sum(tokens)
        return Step(micro_batches, self.examples.take(np.concatenate(draw)), imbalance)

    def _micro_batch(self, rows: np.ndarray, drawn: np.ndarray) -> WeightedBatch:
        clusters = self.plan.clusters[rows] if len(rows) else np.zeros(1, dtype=np.int64)
        shares = bool(len(rows)) / (len(drawn) * drawn[clusters])
        weights = self.plan.weights[clusters]
        weight = float(weights.max())
        return WeightedBatch(
            PackedBatch.of(self.examples.take(rows)),
            torch.tensor(clusters, dtype=torch.long),
            torch.tensor(shares, dtype=torch.float32),
            weight,
            torch.tensor(shares * weights / (weight or 1), dtype=torch.float32),
        )

    def _pack(self, rows: np.ndarray) -> list[np.ndarray]:
        """The largest batches go first, so that workers in lockstep match."""
        clusters, lengths = self.plan.clusters[rows], self.examples.lengths
        batches: list[np.ndarray] = []
        remnants = [rows[:0]]
        for cluster in np.unique(clusters):
            for batch in pack(rows[clusters == cluster], lengths, self.token_budget):
                is_remnant = lengths[batch].sum() < _REMNANT * self.token_budget
                (remnants if is_remnant else batches).append(batch)
        batches += pack(np.concatenate(remnants), lengths, self.token_budget)
        return sorted(batches, key=lambda batch: -lengths[batch].sum())
