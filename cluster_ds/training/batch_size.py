"""Warns of a job whose batch leaves it too few steps to learn."""

import math

from cluster_ds.config import Config
from cluster_ds.selection.plan import Plan
from cluster_ds.training.sampler import ClusterBalancedSampler

ENOUGH_STEPS = 40


def few_steps_warning(config: Config, plan: Plan) -> str | None:
    """Returns None if the steps are enough, or if the user chose their number."""
    train, smallest = config.train, 1 if plan.interleaved else plan.k

    def steps_with(batch: int) -> int:
        return ClusterBalancedSampler(plan, batch, train.epochs, None, config.seed).steps

    if train.max_steps or (steps := steps_with(train.global_batch)) >= ENOUGH_STEPS:
        return None
    unit = "steps" if steps > 1 else "step"
    warning = f"The job has only {steps} {unit}, which may be too few to learn."
    most = steps * train.global_batch // (ENOUGH_STEPS - 1) // smallest * smallest
    for batch in range(most, 0, -smallest):
        if (more := steps_with(batch)) >= ENOUGH_STEPS:
            return f"{warning} train.global_batch={batch} gives {more} in about the same time."
    epochs = math.ceil((train.epochs or 1) * ENOUGH_STEPS / steps_with(smallest))
    return (
        f"{warning} Keep more rows, or set train.global_batch={smallest} and train.epochs={epochs}."
    )
