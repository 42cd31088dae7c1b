"""Packs one worker's share of a step's rows into weighted micro-batches."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.utils.data import Dataset

from cluster_ds.data.examples import Examples
from cluster_ds.data.prefixes import with_prompts_trained
from cluster_ds.distributed.sequence_group import SequenceGroup
from cluster_ds.distributed.workers import Workers
from cluster_ds.models.packed.batch import PackedBatch, send
from cluster_ds.models.packed.workload import BATCH_OVERHEAD, Workload
from cluster_ds.selection.plan import Plan
from cluster_ds.training.placement import place_rows
from cluster_ds.training.sampler import Draw


class WeightedBatch(NamedTuple):
    """A micro-batch and its weights. A row of cluster c counts w_c times its share."""

    batch: PackedBatch
    clusters: torch.Tensor  # [rows]
    shares: torch.Tensor  # [rows], each one's share of the step's loss; 0 in a filler batch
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
    imbalance: float  # the busiest worker's work divided by the mean over workers
    tokens_computed: float  # by this worker
    cluster_shares: np.ndarray  # [clusters], the sum of their rows' shares over all workers

    def pin_memory(self) -> "Step":
        return replace(self, micro_batches=[batch.pin_memory() for batch in self.micro_batches])


@dataclass(frozen=True)
class StepDataset(Dataset[Step]):
    """Maps a sampler's `Draw` to this worker's `Step`.

    Every worker computes the same placement, so they need not communicate. The workers of a
    `group` get their rows as one worker would, and each keeps its part of every micro-batch.
    """

    examples: Examples
    plan: Plan
    workers: Workers
    placement: str
    token_budget: int  # of a whole group
    lockstep: bool  # ZeRO-2 and 3 communicate in every micro-batch, so the counts must match
    head_cost: float = 0
    shares_prefixes: bool = False
    length_power: float = 0  # a row counts as its number of response tokens to this power
    trains_prompts: bool = False
    group: SequenceGroup | None = None

    def __len__(self) -> int:
        return int(self.plan.selected.sum())

    def __getitem__(self, draw: Draw) -> Step:
        pool_rows, drawn = np.concatenate(draw), np.array([len(rows) for rows in draw])
        examples, clusters = self.examples.take(pool_rows), self.plan.clusters[pool_rows]
        if self.trains_prompts:
            examples = Examples.of(map(with_prompts_trained, examples))
        work = Workload.of(examples, self.token_budget, self.head_cost, self.shares_prefixes)
        within_step = tuple(np.split(np.arange(len(pool_rows)), drawn.cumsum()[:-1]))
        by_worker = place_rows(
            within_step, work, self.workers.count // self._group_size, self.placement
        )
        batches, n_passes = self._pack(work, by_worker, clusters)
        # The largest go first, so that workers in lockstep wait the least.
        batches.sort(key=lambda batch: -work.tokens(batch))
        shares = self._shares(examples, drawn, clusters)
        micro_batches = [
            batch for rows in batches for batch in self._micro_batches(work, rows, clusters, shares)
        ]
        computed = sum(sum(each.batch.lengths) for each in micro_batches) / self._group_size
        while len(micro_batches) < n_passes:
            micro_batches += self._micro_batches(work, pool_rows[:0], clusters, shares)
        costs = list(map(work.cost, by_worker))
        imbalance = max(costs) * len(costs) / sum(costs)
        cluster_shares = np.bincount(clusters, shares, self.plan.k)
        return Step(micro_batches, examples, imbalance, computed, cluster_shares)

    @property
    def _group_size(self) -> int:
        return self.group.size if self.group else 1

    def _shares(self, examples: Examples, drawn: np.ndarray, clusters: np.ndarray) -> np.ndarray:
        """Returns the share of each row's mean loss in the step's. They add up to 1."""
        if self.length_power or self.plan.interleaved:
            counts = examples.trained_counts**self.length_power
            return counts / counts.sum()
        return 1 / (len(drawn) * drawn[clusters])

    def _pack(
        self, work: Workload, by_worker: list[np.ndarray], clusters: np.ndarray
    ) -> tuple[list[np.ndarray], int]:
        """Returns this worker's batches, and the number of passes that it must make at least.

        Clusters are mixed where they share prefixes or have no weights. In lockstep each pass
        reduces a whole gradient, and a GPU waits while the host launches a small pass. There, they
        are also mixed where that saves one.
        """
        rank = self.workers.rank // self._group_size
        own = by_worker[rank]
        mixes = work.prefixes or self.plan.interleaved
        batches = work.pack(own) if mixes else _pack_by_cluster(work, own, clusters[own])
        if not self.lockstep:
            if self.workers.device.type == "cuda":
                batches = min(batches, work.pack(own), key=work.count_passes)
            return batches, 1
        mixed = list(map(work.pack, by_worker))
        n_passes = max(map(work.count_passes, mixed))
        keeps_apart = work.count_passes(batches) <= n_passes
        return batches if keeps_apart else mixed[rank], n_passes

    def _micro_batches(
        self, work: Workload, rows: np.ndarray, step_clusters: np.ndarray, step_shares: np.ndarray
    ) -> Iterator[WeightedBatch]:
        """Yields one micro-batch, or several for a row whose sequences need several passes."""
        clusters = step_clusters[rows] if len(rows) else np.zeros(1, dtype=np.int64)
        weights = self.plan.weights[clusters]
        weight = float(weights.max())
        batches = [PackedBatch.of(part, work.prefixes is not None) for part in work.passes(rows)]
        n_responses = sum(len(batch.row_index) for batch in batches)
        for batch in batches:
            # The row's loss is the mean over all of its trained tokens, whichever pass has them.
            part = len(batch.row_index) / n_responses
            shares = part * step_shares[rows] if len(rows) else np.zeros(1)
            yield WeightedBatch(
                batch.part_for(self.group) if self.group else batch,
                torch.tensor(clusters, dtype=torch.long),
                torch.tensor(shares, dtype=torch.float32),
                weight,
                torch.tensor(shares * weights / (weight or 1), dtype=torch.float32),
            )


def _pack_by_cluster(work: Workload, rows: np.ndarray, clusters: np.ndarray) -> list[np.ndarray]:
    """Packs rows into micro-batches of one cluster each.

    A remnant is not worth the fixed cost of a micro-batch, so those of all clusters are merged.
    """
    batches: list[np.ndarray] = []
    remnants = [rows[:0]]
    for cluster in np.unique(clusters):
        for batch in work.pack(rows[clusters == cluster]):
            is_remnant = work.tokens(batch) < BATCH_OVERHEAD * work.budget
            (remnants if is_remnant else batches).append(batch)
    return batches + work.pack(np.concatenate(remnants))
