"""Warns of settings that do not suit the number of steps, which is known only after selection."""

import math
from collections.abc import Iterator

from cluster_ds.config import Config
from cluster_ds.selection.plan import Plan
from cluster_ds.training.batch_size import few_steps_warning
from cluster_ds.training.optimizer import warmup_steps
from cluster_ds.training.sampler import ClusterBalancedSampler


def length_warnings(config: Config, plan: Plan) -> Iterator[str]:
    sampler = ClusterBalancedSampler.of(config, plan)
    if warning := few_steps_warning(config, plan):
        yield warning
    yield from _long_warm_up(config, sampler.steps)
    yield from _never_reached(config, sampler.steps, sampler.steps_per_epoch)


def _long_warm_up(config: Config, steps: int) -> Iterator[str]:
    warmup = math.ceil(warmup_steps(config.schedule, steps))
    length = f"The warm-up takes {_steps(warmup)}, and the job has {_steps(steps)}"
    fix = f"schedule.warmup={'0.1, which is a tenth of the job' if steps > 1 else 0}"
    if warmup >= steps:  # the rate of the first step is 0
        share = (steps - 1) / warmup
        yield f"{length}, so the rate reaches only {share:.0%} of optimizer.lr. Set {fix}."
    elif config.schedule.warmup >= 1 and warmup > steps / 2:
        yield f"{length}, so most of it runs below optimizer.lr. Set {fix}."


def _never_reached(config: Config, steps: int, steps_per_epoch: int) -> Iterator[str]:
    train, job = config.train, f"this job of {_steps(steps)}"
    if train.max_steps and train.max_steps > steps:
        yield (
            f"train.max_steps={train.max_steps} has no effect on {job}, which train.epochs="
            f"{train.epochs} ends first. It counts with train.epochs=null."
        )
    for name in "eval_every", "save_every", "redundancy_every":
        every = getattr(train, name)
        if every and every > steps and every != getattr(Config().train, name):
            yield f"train.{name}={every} has no effect on {job}. It counts with a lower value."
    every = train.steps_between_evaluations(steps_per_epoch)
    if train.patience and every and train.patience >= math.ceil(steps / every):
        if train.evals_per_epoch:
            fix = (
                f"train.evals_per_epoch={train.evals_per_epoch}. Lower the one, or raise the other"
            )
        else:
            fix = f"train.eval_every={every}. Lower either"
        yield f"train.patience={train.patience} cannot end {job} early, with {fix}."


def _steps(count: int) -> str:
    return "1 step" if count == 1 else f"{count:,} steps"
