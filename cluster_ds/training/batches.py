"""From a step's rows to one worker's micro-batches."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from torch.utils.data import Dataset

from cluster_ds.data.examples import Examples
from cluster_ds.models.packing import PackedBatch, pack
from cluster_ds.selection.plan import Plan
from cluster_ds.training.placement import place
from cluster_ds.training.sampler import Draw
from cluster_ds.workers import Workers


class MicroBatch(NamedTuple):
    batch: PackedBatch
    cluster: int
    row_weight: float  # a row's share of the step before w_c: 1 / (K·|P_c|), or 0 for a filler


@dataclass(frozen=True)
class Step:
    micro_batches: list[MicroBatch]  # this worker's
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
        shares = place(draw, self.examples.lengths, self.workers.count, self.placement)
        micro_batches = []
        for rows in self._pack(shares[self.workers.rank]):
            cluster = int(self.plan.clusters[rows[0]])
            row_weight = 1 / (len(draw) * len(draw[cluster]))
            micro_batches.append(
                MicroBatch(PackedBatch.of(self.examples.take(rows)), cluster, row_weight)
            )
        rounds = max(len(self._pack(share)) for share in shares) if self.lockstep else 1
        while len(micro_batches) < rounds:
            micro_batches.append(MicroBatch(PackedBatch.of([]), cluster=0, row_weight=0.0))
        tokens = [int(self.examples.lengths[share].sum()) for share in shares]
        imbalance = max(tokens) * len(tokens) / sum(tokens)
        return Step(micro_batches, self.examples.take(np.concatenate(draw)), imbalance)

    def _pack(self, rows: np.ndarray) -> list[np.ndarray]:
        """Batches of one cluster each. The largest go first, so that workers in lockstep match."""
        clusters, lengths = self.plan.clusters[rows], self.examples.lengths
        batches = [
            batch
            for cluster in np.unique(clusters)
            for batch in pack(rows[clusters == cluster], lengths, self.token_budget)
        ]
        return sorted(batches, key=lambda batch: -lengths[batch].sum())
