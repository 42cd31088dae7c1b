"""Decides which rows are in each step, from the plan and the seed but not the number of workers."""

import itertools
import math
from collections.abc import Iterator

import numpy as np
from torch.utils.data import Sampler

from cluster_ds.errors import UserError
from cluster_ds.selection.plan import Epochs, Plan

Draw = tuple[np.ndarray, ...]  # one step's rows: an array of pool indices for each cluster


def total_steps(steps_per_epoch: int, epochs: int | None, max_steps: int | None) -> int:
    """Returns the number of steps until `epochs` or `max_steps` is reached, whichever is first."""
    return min(limit for limit in (epochs and epochs * steps_per_epoch, max_steps) if limit)


class ClusterBalancedSampler(Sampler[Draw]):
    """Yields steps that take equally many rows from each cluster.

    An epoch takes each of its rows once. A cluster that keeps fewer rows than the others repeats
    them until the epoch ends.
    """

    def __init__(
        self, plan: Plan, global_batch: int, epochs: int | None, max_steps: int | None, seed: int
    ) -> None:
        if global_batch < plan.k:
            raise UserError(
                f"A global batch of {global_batch} cannot hold a row from each of the plan's "
                f"{plan.k} clusters. Raise it to {plan.k}."
            )
        self._epochs, self._ordered, self._seed = Epochs(plan), plan.ordered, seed
        self.rows_per_cluster = global_batch // plan.k
        self.steps_per_epoch = self._steps_for(int(plan.kept.max()))  # in the first epoch
        self.steps = total_steps(self.steps_per_epoch, epochs, max_steps)
        if epochs and plan.epoch_tokens:  # then the epochs differ in length
            counts = itertools.islice(self._epochs.counts(), min(epochs, max_steps or epochs))
            self.steps = total_steps(sum(map(self._steps_for, counts)), 1, max_steps)
        self.done = 0  # steps to skip when a run resumes

    def __len__(self) -> int:
        return self.steps - self.done

    def __iter__(self) -> Iterator[Draw]:
        epochs = itertools.starmap(self._draws, enumerate(self._epochs))
        return itertools.islice(itertools.chain.from_iterable(epochs), self.done, self.steps)

    def _steps_for(self, count: int) -> int:
        return math.ceil(count / self.rows_per_cluster)

    def _draws(self, epoch: int, clusters: list[np.ndarray]) -> Iterator[Draw]:
        if not self._ordered:
            # The 1 keeps epoch 0's random stream distinct from that of random selection.
            generator = np.random.default_rng([self._seed, 1, epoch])
            clusters = list(map(generator.permutation, clusters))
        longest = max(map(len, clusters))
        clusters = [np.resize(rows, longest) for rows in clusters]
        for start in range(0, longest, self.rows_per_cluster):
            yield tuple(rows[start : start + self.rows_per_cluster] for rows in clusters)
