"""Notices a job that has gone wrong: its weights are not finite, or its training loss has risen."""

import itertools
import math
import statistics
from collections import deque
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from cluster_ds.config import Config
from cluster_ds.distributed.workers import Workers
from cluster_ds.distributed.zero import inference_engine
from cluster_ds.models.packed.inference import InferenceRunner, row_losses
from cluster_ds.selection.non_finite import (
    describe_tensors,
    map_finite,
    non_finite_tensors,
    not_finite,
)
from cluster_ds.selection.plan import Plan
from cluster_ds.selection.pool import Pool
from cluster_ds.training.sampler import ClusterBalancedSampler

_ROWS_SEARCHED = 4096  # for one that uses a faulty weight; the job fails whether or not one does
_FIRST_ROWS = 16
_RECENT_STEPS, _RECENT_ROWS, _EARLIER_ROWS = 3, 32, 16  # fewer would mistake noise for a rise
_ADVICE = "Training has diverged, and the model may be useless. Try a lower optimizer.lr."


def require_finite_base(config: Config, pool: Pool, plan: Plan) -> None:
    """Raises if a loaded weight is not finite, and names a row that uses it. All workers call."""
    model, workers = pool.model, pool.workers
    if not (tensors := non_finite_tensors(model, workers)):
        return
    kept = pool.examples.take(plan.selected)
    with inference_engine(model, config) as engine:
        runner = InferenceRunner(model, engine, workers, config.train.micro_batch_tokens)
        for rows, held_out in (pool.data.held_out, True), (kept, False):
            first = rows.take(slice(_ROWS_SEARCHED))
            list(map_finite(config, runner, row_losses, first, "Checking rows", held_out=held_out))
    raise not_finite(config, describe_tensors(tensors))


def require_finite_weights(
    config: Config, model: torch.nn.Module, workers: Workers, step: int
) -> None:
    """Call this on every worker before any save, since a step's loss predates its update."""
    if tensors := non_finite_tensors(model, workers, only_trained=True):
        raise not_finite(config, describe_tensors(tensors), step)


class LossCurve:
    """Follows the steps' losses, and notices a rise that is far beyond their noise."""

    def __init__(self, rows_per_step: int, vocabulary: int) -> None:
        steps = max(_RECENT_STEPS, math.ceil(_RECENT_ROWS / rows_per_step))
        self._recent: deque[float] = deque(maxlen=steps)
        self._earlier_needed = math.ceil(_EARLIER_ROWS / rows_per_step)
        self._guessing = math.log(vocabulary)  # the loss of a model that finds all tokens alike
        self._first, self._total, self._count = 0.0, 0.0, 0

    def add(self, step: int, loss: float) -> str | None:
        """Takes the next step's loss, and returns a warning if the loss has risen."""
        if not self._count:
            self._first = loss
        self._recent.append(loss)
        self._total += loss
        self._count += 1

        # A loss can blow up at once, and then only the first step shows where it was.
        lowest = min(list(self._recent)[-_RECENT_STEPS:])
        if lowest > max(2 * self._first, 1.5 * self._guessing):
            return _rise(self._first, lowest, f"by step {step:,}")
        if (earlier_steps := self._count - len(self._recent)) >= self._earlier_needed:
            earlier = (self._total - sum(self._recent)) / earlier_steps
            if (recent := statistics.median(self._recent)) > 2 * earlier + 1:
                return _rise(earlier, recent, f"by step {step:,}")
        return None


class LossWatch:
    """Gives a warning if the training loss rises. Every worker must make the same calls.

    The curve cannot show a slow rise, nor the harm of the very last update. So a job without
    held-out rows measures its first rows before and after training. Make this before the model
    has been trained or restored. `earlier_steps` are the metrics of a resumed run.
    """

    def __init__(
        self, config: Config, pool: Pool, plan: Plan, earlier_steps: Iterable[dict[str, Any]]
    ) -> None:
        model, self._workers, self._clock = pool.model, pool.workers, pool.clock
        sampler = ClusterBalancedSampler.of(config, plan)
        self.after_step = LossCurve(sampler.rows_per_step, model.vocabulary).add
        for metrics in earlier_steps:
            self.after_step(metrics["step"], metrics["loss"])

        self._before: float | None = None
        if not len(pool.data.held_out):
            drawn = [np.concatenate(draw) for draw in itertools.islice(sampler, _FIRST_ROWS)]
            self._rows = pool.examples.take(np.unique(np.concatenate(drawn)[:_FIRST_ROWS]))
            with inference_engine(model, config) as engine:
                tokens = config.train.micro_batch_tokens
                self._before = self._measure(InferenceRunner(model, engine, pool.workers, tokens))

    def after_training(self, runner: InferenceRunner) -> str | None:
        if self._before is None or (after := self._measure(runner)) <= 1.1 * self._before + 0.2:
            return None
        return _rise(self._before, after, f"on the job's first {len(self._rows)} rows")

    def _measure(self, runner: InferenceRunner) -> float:
        with self._clock("evaluate"):
            losses = replace(runner, shows_progress=False).collect(row_losses, self._rows, "Loss")
        return self._workers.sum(0 if losses is None else float(losses.mean()))


def _rise(before: float, after: float, where: str) -> str:
    return f"The training loss has risen from {before:.2f} to {after:.2f} {where}. {_ADVICE}"
