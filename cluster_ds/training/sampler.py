"""Which rows are in each step. It depends on the plan and the seed, never on the workers."""

import itertools
import math
from collections.abc import Iterator

import numpy as np
from torch.utils.data import Sampler

from cluster_ds.errors import UserError
from cluster_ds.selection.plan import Plan

Draw = tuple[np.ndarray, ...]  # for each cluster, indices into the pool


def total_steps(steps_per_epoch: int, epochs: int | None, max_steps: int | None) -> int:
    """The first limit that is reached."""
    return min(limit for limit in (epochs and epochs * steps_per_epoch, max_steps) if limit)


class ClusterBalancedSampler(Sampler[Draw]):
    """Every step takes the same number of rows from each cluster, and an epoch takes each once.

    A cluster that keeps fewer rows than the others starts over until the epoch ends.
    """

    def __init__(
        self, plan: Plan, global_batch: int, epochs: int | None, max_steps: int | None, seed: int
    ) -> None:
        self._kept = [plan.kept_in(cluster) for cluster in range(plan.k)]
        if global_batch < plan.k:
            raise UserError(
                f"A global batch of {global_batch} cannot hold a row from each of the plan's "
                f"{plan.k} clusters. Raise it to {plan.k}."
            )
        self._longest = max(map(len, self._kept))
        self._seed = seed
        self.rows_per_cluster = global_batch // plan.k
        self.steps_per_epoch = math.ceil(self._longest / self.rows_per_cluster)
        self.steps = total_steps(self.steps_per_epoch, epochs, max_steps)
        self.done = 0  # steps to pass over

    def __len__(self) -> int:
        return self.steps - self.done

    def __iter__(self) -> Iterator[Draw]:
        epochs = map(self._epoch, itertools.count())
        return itertools.islice(itertools.chain.from_iterable(epochs), self.done, self.steps)

    def _epoch(self, epoch: int) -> Iterator[Draw]:
        # The 1 keeps epoch 0 apart from the stream that random selection draws from.
        generator = np.random.default_rng([self._seed, 1, epoch])
        shuffled = [np.resize(generator.permutation(rows), self._longest) for rows in self._kept]
        for start in range(0, self._longest, self.rows_per_cluster):
            yield tuple(rows[start : start + self.rows_per_cluster] for rows in shuffled)
