"""The interval for the difference of two arms, whose runs were all scored on the same rows.

Rows and seeds are crossed random effects. An interval over the rows alone would shrink to nothing
on many rows, although two runs of one job differ by as much as ever.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

RUNS_FOR_SPREAD = 3  # an arm with fewer borrows the spread of all the arms
_ERROR_RATE, _SMALLEST_LOSS = 0.05, 1e-9


class Difference(NamedTuple):
    """The first arm's mean less the second's, and the variances of one run on one row."""

    mean: float
    margin: float  # half the width of the interval
    by_row: float  # the arms differ more on some rows than on others
    by_run: float  # a run is lucky on all rows
    by_both: float  # a run is lucky on some rows

    @property
    def sign(self) -> int:
        """1 or -1 if the whole interval lies on that side of 0, and otherwise 0."""
        return int(np.sign(self.mean)) if abs(self.mean) > self.margin else 0

    def margin_with(self, runs: int, rows: int) -> float:
        """Predicts the margin for so many runs of each arm, and so many rows."""
        over_rows, over_runs = (self.by_row + self.by_both / runs) / rows, self.by_run / runs
        doubt = over_rows**2 / (rows - 1) + over_runs**2 / (2 * (runs - 1))
        return _margin(over_rows + over_runs, doubt, _ERROR_RATE)


def on_log_scale(losses: np.ndarray) -> np.ndarray:
    """Returns scores whose mean is the log of the mean loss, with the spread that this has.

    Two arms then differ by the log of their ratio. That suits losses, whose spread grows with them.
    """
    mean = max(losses.mean(), _SMALLEST_LOSS)
    return math.log(mean) + losses / mean - 1


def paired_difference(
    first: np.ndarray, second: np.ndarray, others: Sequence[np.ndarray] = (), tests: int = 1
) -> Difference:
    """Compares two arms of scores [runs, rows]. The `others` only lend their spread.

    It needs two rows. The intervals of `tests` such comparisons hold all together, 19 times in 20.
    Unless an arm has two runs, they leave out the luck of a run.
    """
    arms, rows = [first, second, *others], first.shape[1]
    freedom = np.array([len(arm) - 1 for arm in arms])
    of_means, of_rest = np.array([_mean_squares(arm) for arm in arms]).T
    # [2, arms]: how much each arm's spread counts in that of the first, and of the second.
    shares = np.eye(2, len(arms))
    shares[freedom[:2] + 1 < RUNS_FOR_SPREAD] = freedom / max(1, freedom.sum())
    weights = shares[0] / len(first) + shares[1] / len(second)

    differences = first.mean(0) - second.mean(0)
    over_rows = differences.var(ddof=1) / rows
    over_runs = weights * of_means
    in_both = weights @ of_rest / rows
    variance = over_rows + max(0, over_runs.sum() - in_both)
    doubt = over_rows**2 / (rows - 1) + (over_runs**2 / freedom.clip(1)).sum()
    return Difference(
        mean=float(differences.mean()),
        margin=_margin(variance, doubt, _ERROR_RATE / tests),
        by_row=max(0, over_rows - in_both) * rows,
        by_run=shares.sum(0) @ (of_means - of_rest / rows).clip(0),
        by_both=shares.sum(0) @ of_rest,
    )


def _mean_squares(scores: np.ndarray) -> tuple[float, float]:
    """Returns the variance of the runs' means, and that which neither runs nor rows explain."""
    runs, rows = scores.shape
    if runs == 1:
        return 0, 0
    rest = scores - scores.mean(0) - scores.mean(1, keepdims=True) + scores.mean()
    return scores.mean(1).var(ddof=1), (rest**2).sum() / ((runs - 1) * (rows - 1))


def _margin(variance: float, doubt: float, error_rate: float) -> float:
    """`doubt` sums the squares of the variance's terms, each over its degrees of freedom."""
    degrees = max(1, variance**2 / doubt) if doubt else 1  # Satterthwaite's approximation
    return float(stdtrit(degrees, 1 - error_rate / 2) * math.sqrt(variance))
