"""Chooses the batch for `auto`, and warns of one that leaves a job too few steps to learn."""

import math

from cluster_ds.config import AUTO, Config, with_overrides
from cluster_ds.config.schema import LARGEST_AUTO_BATCH
from cluster_ds.selection.plan import Plan
from cluster_ds.training.sampler import ClusterBalancedSampler

_ENOUGH_STEPS = 40
# A batch that only just gives enough steps learns no more, so the advice aims well above that.
_ADVISED_STEPS = 150
_SMALLEST_BATCH = 4  # below this, the noise of a step costs more than the further steps gain


def with_chosen_batch(config: Config, plan: Plan, rows_per_epoch: int, row_tokens: float) -> Config:
    """Replaces `train.global_batch=auto` by a quarter of the root of the rows in all epochs.

    The batch that learns most from a number of rows grows about with their root (Bergsma et al.,
    2025). A dry run has the plan of a sample, and so gives the rows apart. `row_tokens` is the mean
    length of a kept row, by which `train.batch_tokens` decides instead.
    """
    if config.train.global_batch != AUTO:
        return config
    if config.train.batch_tokens:
        batch = round(config.train.batch_tokens / row_tokens)
    else:
        by_rows = math.sqrt(rows_per_epoch * (config.train.epochs or 1)) / 4
        batch = min(2 ** math.floor(math.log2(by_rows)), LARGEST_AUTO_BATCH)
        batch = max(batch, _smallest_batch(config, plan))
    batch = min(batch, rows_per_epoch // 2)  # `optimizer.lr=auto` needs two steps in an epoch
    k = _clusters_per_step(plan)
    return with_overrides(config, {"train.global_batch": k * max(1, batch // k)})


def few_steps_warning(config: Config, plan: Plan) -> str | None:
    """Returns None if the steps are enough, or if the user chose their number."""
    train = config.train

    def steps_with(batch: int) -> int:
        return ClusterBalancedSampler(plan, batch, train.epochs, None, config.seed).steps

    if train.max_steps or (steps := steps_with(train.global_batch)) >= _ENOUGH_STEPS:
        return None
    unit = "steps" if steps > 1 else "step"
    warning = f"The job has only {steps} {unit}, which may be too few to learn."

    k, smallest = _clusters_per_step(plan), _smallest_batch(config, plan)
    batch = k * (steps * train.global_batch // (_ADVISED_STEPS - 1) // k)
    while batch > smallest and steps_with(batch) < _ADVISED_STEPS:
        batch -= k
    batch = min(max(batch, smallest), train.global_batch)
    if (more := steps_with(batch)) >= _ENOUGH_STEPS:
        return f"{warning} train.global_batch={batch} gives {more} on the same rows."
    keys = [f"train.epochs={math.ceil((train.epochs or 1) * _ENOUGH_STEPS / more)}"]
    if batch < train.global_batch:
        keys.insert(0, f"train.global_batch={batch}")
    return f"{warning} Train on more rows, or set {' and '.join(keys)}."


def _clusters_per_step(plan: Plan) -> int:
    """Returns the number that a batch must be a multiple of."""
    return 1 if plan.interleaved else plan.k


def _smallest_batch(config: Config, plan: Plan) -> int:
    k = _clusters_per_step(plan)
    return k * math.ceil(max(_SMALLEST_BATCH, config.workers or 1) / k)  # no worker is idle
