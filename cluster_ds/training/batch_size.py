"""Warns of a job whose batch leaves it too few steps to learn."""

import math

from cluster_ds.config import Config
from cluster_ds.selection.plan import Plan
from cluster_ds.training.sampler import ClusterBalancedSampler

_ENOUGH_STEPS = 40
# A batch that only just gives enough steps learns no more, so the advice aims well above that.
_ADVISED_STEPS = 150
_SMALLEST_BATCH = 4  # below this, the noise of a step costs more than the further steps gain


def few_steps_warning(config: Config, plan: Plan) -> str | None:
    """Returns None if the steps are enough, or if the user chose their number."""
    train = config.train

    def steps_with(batch: int) -> int:
        return ClusterBalancedSampler(plan, batch, train.epochs, None, config.seed).steps

    if train.max_steps or (steps := steps_with(train.global_batch)) >= _ENOUGH_STEPS:
        return None
    unit = "steps" if steps > 1 else "step"
    warning = f"The job has only {steps} {unit}, which may be too few to learn."

    k = 1 if plan.interleaved else plan.k
    smallest = k * math.ceil(max(_SMALLEST_BATCH, config.workers or 1) / k)  # no worker is idle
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
