"""Turns `selection.r`, the budgets and `selection.alpha` into row counts."""

import bisect
import math
from collections.abc import Callable
from fractions import Fraction

import numpy as np

from cluster_ds.config import SelectionConfig
from cluster_ds.console import log
from cluster_ds.errors import UserError

# `rows_per_cluster` warns when r keeps less than this share of what it would with equal clusters.
_SURPRISINGLY_FEW = 0.5

# Given a count, returns the rows that a method would keep, as indices or as a mask.
TopN = Callable[[int], np.ndarray]
# Calls a `TopN` with the count that the budget allows, and returns its result.
ApplyBudget = Callable[[TopN], np.ndarray]


def size_cap(alpha: float, n_rows: int, k: int) -> int:
    """Returns the maximum cluster size, αN/K rounded down, but large enough to fit every row."""
    return max(math.floor(_exact_decimal(alpha) * n_rows / k), math.ceil(n_rows / k))


def rows_per_group(budget: float, n_rows: int, groups: int) -> int:
    """Returns each group's equal share of `budget`, in rows. CluSTER's size floor is this too."""
    count = min(round(_exact_decimal(budget) * n_rows / groups), n_rows // groups)
    if count == 0:
        fewer = ", or lower selection.k" if groups > 1 else ""
        raise UserError(
            f"selection.budget={budget} keeps no rows out of {n_rows:,}. "
            f"Raise it to {_format_rounded_up(groups / n_rows)}{fewer}."
        )
    return count


def rows_per_cluster(r: float, sizes: np.ndarray, warns: bool = True) -> int:
    """Returns the rows that each cluster keeps: a share `r` of the smallest cluster's size."""
    smallest, n_rows, k = int(sizes.min()), int(sizes.sum()), len(sizes)
    count = math.floor(_exact_decimal(r) * smallest)
    if count == 0:
        raise UserError(
            f"selection.r={r} keeps no rows: the smallest of {k} clusters has {smallest}.\n"
            f"Raise selection.r to {_format_rounded_up(1 / smallest)}, lower selection.k, "
            "or set selection.budget."
        )
    if warns and count * k < _SURPRISINGLY_FEW * r * n_rows:
        log.warning(
            f"selection.r={r} keeps only {count * k / n_rows:.1%} of the rows: r is a share of the "
            f"smallest of the {k} clusters, which has {smallest:,} of {n_rows:,}. To keep "
            f"{r * 100:g}%, set selection.budget={r} instead; a lower selection.k or "
            "selection.alpha also evens the clusters out."
        )
    return count


def count_within_tokens(tokens: int, lengths: np.ndarray, top_n: TopN, max_count: int) -> int:
    """Returns the largest count, up to `max_count`, whose rows total at most `tokens` tokens."""

    def tokens_of(count: int) -> int:
        return int(lengths[top_n(count)].sum())

    if count := bisect.bisect_right(range(1, max_count + 1), tokens, key=tokens_of):
        return count
    raise UserError(
        f"selection.budget_tokens={tokens} keeps no rows: the first that would be kept have "
        f"{tokens_of(1):,} tokens, and the pool has {lengths.sum():,}. Raise it to at least "
        f"{tokens_of(1)}."
    )


def turns_within_budget(
    settings: SelectionConfig, turns: np.ndarray, lengths: np.ndarray, n_rows: int
) -> int:
    """Returns the turns that the budget allows, when groups take their rows in turns.

    What a smaller group lacks thus goes to the others. `selection.budget` is a share of `n_rows`.
    """
    totals = np.bincount(turns).cumsum()  # the rows kept under each quota
    if tokens := settings.budget_tokens:
        return count_within_tokens(tokens, lengths, lambda count: turns < count, len(totals))
    rows = rows_per_group(settings.budget or 1, n_rows, groups=1)
    if quota := bisect.bisect_right(totals, rows):
        return quota
    fewer = "give a target of fewer parts"
    if not settings.traits.needs_target:
        fewer = "balance by something with fewer groups"
    raise UserError(
        f"The budget keeps {rows:,} rows, which is not one for each of the {totals[0]:,} groups. "
        f"Raise selection.budget, or {fewer}."
    )


def _exact_decimal(value: float) -> Fraction:
    """Returns the decimal that the user typed. In floating point, 0.29 × 100 rounds down to 28."""
    return Fraction(str(value))


def _format_rounded_up(share: float) -> str:
    scale = 10 ** (1 - math.floor(math.log10(share)))  # two significant digits
    return f"{math.ceil(_exact_decimal(share) * scale) / scale:g}"
