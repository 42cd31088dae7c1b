"""Decides which rates to try, and turns the trials' losses into the job's rate.

A few steps show clearly which rates do harm and which learn too little. They do not show which of
the rates between is best for a long job. docs/results.md has the measurements.

The trials' best rate alone errs both ways: a whole job's was between a quarter of it and 2.5 times
it. Scoring by token, without a response's ends, or with outliers clipped predicted no better.
"""

import itertools

import numpy as np

from cluster_ds.config import Config
from cluster_ds.errors import UserError

_SPACING, _MOST_TRIALS = 3, 10
_NOISE, _MARGIN = 1.01, 1.04  # ratios of losses: one that may be chance, and one that is not
_SHARE_OF_GAIN = 0.3  # the most that the margin may give up of what the best trial has learnt
# The rate falls faster with the job's length the nearer the best trial stays to the untrained loss.
# With no gain the steps are a random walk, whose distance grows with the root of their number.
_LOSS_RATIOS, _LENGTH_EXPONENTS = (0.92, 1), (0.15, 0.5)

_ADAPTER_FACTOR = 6
# The usual rate falls for a smaller batch, a wider model or a longer job than these.
# The last two were not measured: they follow the Tinker cookbook and Bjorck et al. (2025).
_BATCH, _BATCH_EXPONENT = 8, 0.5
_WIDTH, _WIDTH_EXPONENT = 768, 0.75
_STEPS, _STEPS_EXPONENT = 1000, 0.3


def usual_rate(config: Config, width: int, job_steps: int) -> float:
    """Returns the highest rate that commonly suits the trials of such a job."""
    rate = config.optimizer.traits.usual_rate
    rate *= 1 if config.peft.method == "none" else _ADAPTER_FACTOR
    rate *= min(1, config.train.global_batch / _BATCH) ** _BATCH_EXPONENT
    rate *= min(1, _WIDTH / width) ** _WIDTH_EXPONENT
    return _rounded(rate * min(1, _STEPS / job_steps) ** _STEPS_EXPONENT)


def next_rate(losses: dict[float, float], usual: float, untrained: float) -> float | None:
    """Returns the rate to try next, or None once the trials so far enclose the best one.

    A trial that has diverged has an infinite loss. `untrained` is the loss without any training.
    """
    rates = sorted(losses)
    if not rates:
        return usual
    best, lowest, highest = min(losses.values()), rates[0], rates[-1]
    if len(rates) == 1 or best > _NOISE * untrained or _NOISE * losses[lowest] < losses[rates[1]]:
        rate = lowest / _SPACING
    elif losses[highest] <= _NOISE * best:
        rate = highest * _SPACING
    else:
        return None
    if len(rates) == _MOST_TRIALS:
        raise UserError(
            f"optimizer.lr=auto has found no best rate between {lowest:g} and {highest:g}. Check "
            "with `cluster-ds inspect` that the rows have something to learn, or give a number."
        )
    return _rounded(rate)


def rate_for_job(
    losses: dict[float, float], usual: float, untrained: float, share_of_job: float
) -> float:
    """Takes a high rate among those near the best loss, and lowers it for the job's length.

    Where those reach far up, it stays at the usual rate, or as near it as learns enough: a rate
    that is harmless for a few steps may still be unstable over many.
    """
    rates = sorted(losses)
    best = rates.index(min(rates, key=losses.__getitem__))
    loss = losses[rates[best]]
    limit = min(_MARGIN * loss, loss + _SHARE_OF_GAIN * max(0, untrained - loss))
    lowest, highest = _edge(losses, rates[best::-1], limit), _edge(losses, rates[best:], limit)
    rate = min(highest, max(usual, 2 * lowest))
    exponent = np.interp(loss, np.multiply(_LOSS_RATIOS, untrained), _LENGTH_EXPONENTS)
    return _rounded(rate * share_of_job**exponent)


def _edge(losses: dict[float, float], rates: list[float], limit: float) -> float:
    """Follows `rates` from the best one, and returns where the loss passes `limit`."""
    for inside, outside in itertools.pairwise(rates):
        if losses[outside] > limit:
            part = (limit - losses[inside]) / (losses[outside] - losses[inside])
            # The harm of a high rate grows about with its square.
            power = 2 if outside > inside else 1
            return (inside**power + part * (outside**power - inside**power)) ** (1 / power)
    return rates[-1]


def _rounded(rate: float) -> float:
    """Keeps two digits, so that a user can type the rate, and rounding errors seldom change it."""
    return float(f"{rate:.1e}")
