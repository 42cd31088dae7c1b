"""How many rows a cluster may hold, and how many are kept."""

import bisect
import math
from collections.abc import Callable
from fractions import Fraction

import numpy as np

from cluster_ds.console import log
from cluster_ds.errors import UserError

# Below this share of what equal clusters would give, r no longer means what it seems to.
_SURPRISINGLY_FEW = 0.5


TopN = Callable[[int], np.ndarray]  # from a count to the rows kept, as indices or as a mask
ApplyBudget = Callable[[TopN], np.ndarray]  # calls it with the count that the budget allows


def size_cap(alpha: float, n_rows: int, k: int) -> int:
    return max(math.floor(_as_typed(alpha) * n_rows / k), math.ceil(n_rows / k))


def rows_per_group(budget: float, n_rows: int, groups: int) -> int:
    """An equal share of `budget` for each group, which for clusters is also their least size."""
    count = min(round(_as_typed(budget) * n_rows / groups), n_rows // groups)
    if count == 0:
        fewer = ", or lower selection.k" if groups > 1 else ""
        raise UserError(
            f"selection.budget={budget} keeps no rows out of {n_rows:,}. "
            f"Raise it to {_rounded_up(groups / n_rows)}{fewer}."
        )
    return count


def rows_per_cluster(r: float, sizes: np.ndarray, warns: bool = True) -> int:
    smallest, n_rows, k = int(sizes.min()), int(sizes.sum()), len(sizes)
    count = math.floor(_as_typed(r) * smallest)
    if count == 0:
        raise UserError(
            f"selection.r={r} keeps no rows: the smallest of {k} clusters has {smallest}.\n"
            f"Raise selection.r to {_rounded_up(1 / smallest)}, lower selection.k, "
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


def count_within(tokens: int, lengths: np.ndarray, choose: TopN, most: int) -> int:
    """The largest count, up to `most`, whose rows have no more than so many tokens."""

    def tokens_of(count: int) -> int:
        return int(lengths[choose(count)].sum())

    if count := bisect.bisect_right(range(1, most + 1), tokens, key=tokens_of):
        return count
    raise UserError(
        f"selection.budget_tokens={tokens} keeps no rows: the first that would be kept have "
        f"{tokens_of(1):,} tokens, and the pool has {lengths.sum():,}. Raise it to at least "
        f"{tokens_of(1)}."
    )


def _as_typed(value: float) -> Fraction:
    """In floating point, 0.29 × 100 rounds down to 28."""
    return Fraction(str(value))


def _rounded_up(share: float) -> str:
    scale = 10 ** (1 - math.floor(math.log10(share)))  # two significant digits
    return f"{math.ceil(_as_typed(share) * scale) / scale:g}"
