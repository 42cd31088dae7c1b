"""Decides which rows are in each step, from the plan and the seed but not the number of workers."""

import itertools
import math
from collections.abc import Iterator

import numpy as np
from torch.utils.data import Sampler

from cluster_ds.config import Config
from cluster_ds.errors import UserError
from cluster_ds.random_streams import EPOCH_ORDER
from cluster_ds.selection.plan import Epochs, Plan

Draw = tuple[np.ndarray, ...]  # one step's rows: an array of pool indices for each cluster


def total_steps(steps_per_epoch: int, epochs: float | None, max_steps: int | None) -> int:
    """Returns the number of steps until `epochs` or `max_steps` is reached, whichever is first."""
    by_epochs = math.ceil(epochs * steps_per_epoch) if epochs else None
    return min(limit for limit in (by_epochs, max_steps) if limit)


class ClusterBalancedSampler(Sampler[Draw]):
    """Yields steps that take equally many rows from each cluster.

    An epoch takes each of its rows once. A cluster that keeps fewer rows than the others repeats
    them until the epoch ends. Under `plan.interleaved`, its rows are instead spread evenly over
    the epoch.
    """

    def __init__(
        self, plan: Plan, global_batch: int, epochs: float | None, max_steps: int | None, seed: int
    ) -> None:
        if global_batch < plan.k and not plan.interleaved:
            raise UserError(
                f"A global batch of {global_batch} cannot hold a row from each of the plan's "
                f"{plan.k} clusters. Raise it to {plan.k}."
            )
        self._plan, self._epochs, self._seed = plan, Epochs(plan), seed
        self.rows_per_cluster = global_batch // plan.k
        self.rows_per_step = global_batch if plan.interleaved else self.rows_per_cluster * plan.k
        self.steps_per_epoch = self._steps_for(int(plan.kept.max()))  # in the first epoch
        self.steps = total_steps(self.steps_per_epoch, epochs, max_steps)
        if epochs and plan.epoch_tokens:  # then the epochs differ in length
            begun = math.ceil(min(epochs, max_steps or epochs))
            counts = enumerate(itertools.islice(self._epochs.counts(), begun))
            steps = sum(min(1, epochs - done) * self._steps_for(count) for done, count in counts)
            self.steps = total_steps(math.ceil(steps), 1, max_steps)
        self.done = 0  # steps to skip when a run resumes

    @classmethod
    def of(cls, config: Config, plan: Plan) -> "ClusterBalancedSampler":
        train = config.train
        return cls(plan, train.global_batch, train.epochs, train.max_steps, config.seed)

    def __len__(self) -> int:
        return self.steps - self.done

    def __iter__(self) -> Iterator[Draw]:
        epochs = itertools.starmap(self._draws, enumerate(self._epochs))
        return itertools.islice(itertools.chain.from_iterable(epochs), self.done, self.steps)

    def _steps_for(self, count: int) -> int:
        rows = self._epochs.rows_in(count) if self._plan.interleaved else count * self._plan.k
        return math.ceil(rows / self.rows_per_step)

    def _draws(self, epoch: int, clusters: list[np.ndarray]) -> Iterator[Draw]:
        if not self._plan.ordered:
            # The 1 keeps epoch 0's random stream distinct from that of random selection.
            generator = np.random.default_rng([self._seed, EPOCH_ORDER, epoch])
            clusters = list(map(generator.permutation, clusters))
        if self._plan.interleaved:
            yield from _interleave(clusters, self.rows_per_step)
            return
        longest = max(map(len, clusters))
        clusters = [np.resize(rows, longest) for rows in clusters]
        for start in range(0, longest, self.rows_per_cluster):
            yield tuple(rows[start : start + self.rows_per_cluster] for rows in clusters)


def _interleave(clusters: list[np.ndarray], rows_per_step: int) -> Iterator[Draw]:
    """Yields steps such that every cluster is equally far through its rows at any time."""
    progress = np.concatenate([(np.arange(len(rows)) + 0.5) / len(rows) for rows in clusters])
    labels = np.repeat(np.arange(len(clusters)), list(map(len, clusters)))
    labels = labels[np.argsort(progress, kind="stable")]
    taken = np.zeros(len(clusters), dtype=np.int64)
    for start in range(0, len(labels), rows_per_step):
        ends = taken + np.bincount(labels[start : start + rows_per_step], minlength=len(clusters))
        yield tuple(rows[a:b] for rows, a, b in zip(clusters, taken, ends, strict=True))
        taken = ends
