"""Packs one worker's share of a step's rows into weighted micro-batches."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.utils.data import Dataset

from cluster_ds.data.examples import Examples
from cluster_ds.distributed.workers import Workers
from cluster_ds.models.packed.batch import PackedBatch, count_passes, forward_passes, pack, send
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

    def to(self, device: torch.device) -> "WeightedBatch":
        return self._with(self.batch.to(device), lambda tensor: send(tensor, device))

    def pin_memory(self) -> "WeightedBatch":
        return self._with(self.batch.pin_memory(), torch.Tensor.pin_memory)

    def _with(self, batch: PackedBatch, move: Callable[[Any], torch.Tensor]) -> "WeightedBatch":
        clusters, shares, row_weights = map(move, (self.clusters, self.shares, self.row_weights))
        return WeightedBatch(batch, clusters, shares, self.weight, row_weights)


@dataclass(frozen=True)
class Step:
    micro_batches: list[WeightedBatch]  # this worker's only
    examples: Examples  # the rows of all workers
    imbalance: float  # the busiest worker's tokens divided by the mean over workers

    def pin_memory(self) -> "Step":
        return replace(self, micro_batches=[batch.pin_memory() for batch in self.micro_batches])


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
        batches, n_passes = self._pack_by_cluster(by_worker[self.workers.rank]), 1
        if self.lockstep:
            batches, n_passes = self._fewest(by_worker, batches)
        # The largest go first, so that workers in lockstep wait the least.
        batches.sort(key=lambda batch: -self.examples.lengths[batch].sum())
        drawn = np.array([len(rows) for rows in draw])
        micro_batches = [batch for rows in batches for batch in self._micro_batches(rows, drawn)]
        while len(micro_batches) < n_passes:
            micro_batches += self._micro_batches(np.empty(0, dtype=np.int64), drawn)
        tokens = [int(self.examples.lengths[share].sum()) for share in by_worker]
        imbalance = max(tokens) * len(tokens) / sum(tokens)
        return Step(micro_batches, self.examples.take(np.concatenate(draw)), imbalance)

    def _fewest(
        self, by_worker: list[np.ndarray], by_cluster: list[np.ndarray]
    ) -> tuple[list[np.ndarray], int]:
        """Returns this worker's batches, and the number of passes that every worker must make.

        In lockstep each pass reduces a whole gradient, so clusters are mixed where that saves one.
        """
        mixed = [pack(rows, self.examples.lengths, self.token_budget) for rows in by_worker]
        n_passes = max(map(self._count_passes, mixed))
        keeps_apart = self._count_passes(by_cluster) <= n_passes
        return by_cluster if keeps_apart else mixed[self.workers.rank], n_passes

    def _count_passes(self, batches: list[np.ndarray]) -> int:
        return count_passes(self.examples, batches, self.token_budget)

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

    def _pack_by_cluster(self, rows: np.ndarray) -> list[np.ndarray]:
        """Packs rows into micro-batches of one cluster each, apart from the remnants."""
        clusters, lengths = self.plan.clusters[rows], self.examples.lengths
        batches: list[np.ndarray] = []
        remnants = [rows[:0]]
        for cluster in np.unique(clusters):
            for batch in pack(rows[clusters == cluster], lengths, self.token_budget):
                is_remnant = lengths[batch].sum() < _REMNANT_SHARE * self.token_budget
                (remnants if is_remnant else batches).append(batch)
        return batches + pack(np.concatenate(remnants), lengths, self.token_budget)
