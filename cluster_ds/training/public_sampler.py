"""A sampler for users' own training loops, which need equally many micro-batches in every step."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import overload

import numpy as np

from cluster_ds.errors import UserError
from cluster_ds.selection.plan import NONE, Plan
from cluster_ds.training.sampler import ClusterBalancedSampler, Draw


@dataclass(frozen=True)
class MicroBatch:
    rows: list[int]  # row numbers in the source data, all from one cluster
    cluster: int  # −1 under `selection=balanced`, whose micro-batches mix its unweighted groups
    weight: float  # the cluster's weight w_c, to set on `ClusterWeightHook`
    scale: float  # multiplies the mean of the rows' losses; 1 where a step divides evenly


class MicroBatchSampler(Sequence[MicroBatch]):
    """Every worker's micro-batches, in turn: worker i takes `sampler[i::workers]`.

    The steps hold the same rows as those of `cluster-ds train`. The loop is expected to average
    the gradients of `accumulation_steps` micro-batches on each of the workers.
    """

    def __init__(
        self,
        plan: Plan,
        global_batch: int,
        *,
        workers: int = 1,
        max_rows: int | None = None,
        epochs: int = 1,
        seed: int = 0,
    ) -> None:
        for name, value in ("workers", workers), ("max_rows", max_rows), ("epochs", epochs):
            if value is not None and value < 1:
                raise UserError(f"{name}={value} cannot be used. Give a number of at least 1.")
        draws = list(ClusterBalancedSampler(plan, global_batch, epochs, None, seed))
        if plan.interleaved:
            draws = [(np.concatenate(draw),) for draw in draws]
        k = len(draws[0])
        rows = max(len(draw[0]) for draw in draws)
        parts = max(math.ceil(rows / (max_rows or rows)), min(rows, workers // k))
        self.steps = len(draws)
        self.accumulation_steps = math.ceil(parts * k / workers)
        slots = self.accumulation_steps * workers
        self._batches = [batch for draw in draws for batch in _split(draw, plan, parts, slots)]

    def __len__(self) -> int:
        return len(self._batches)

    @overload
    def __getitem__(self, index: int) -> MicroBatch: ...
    @overload
    def __getitem__(self, index: slice) -> list[MicroBatch]: ...
    def __getitem__(self, index: int | slice) -> MicroBatch | list[MicroBatch]:
        return self._batches[index]


def _split(draw: Draw, plan: Plan, parts: int, slots: int) -> Iterator[MicroBatch]:
    parts = min(parts, len(draw[0]))
    labels = [NONE] if plan.interleaved else range(plan.k)
    for cluster, drawn in enumerate(draw):
        for part in np.array_split(plan.rows[drawn], parts):
            scale = slots * len(part) / (len(draw) * len(drawn))
            yield MicroBatch(part.tolist(), labels[cluster], float(plan.weights[cluster]), scale)
    # Fill each unused slot with one row at scale 0, so that the workers stay in lockstep.
    for _ in range(slots - parts * len(draw)):
        yield MicroBatch([int(plan.rows[draw[0][0]])], labels[0], 1.0, 0.0)
