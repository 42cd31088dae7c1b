"""Says which recipe fits a pool, for `inspect` and the dry run."""

import numpy as np
import pyarrow as pa

from cluster_ds.data.examples import Examples
from cluster_ds.selection.groups.features import sample_of
from cluster_ds.selection.groups.finding import groups_by_label, groups_by_text

_IMBALANCED = 2  # the largest group has at least this many times the rows of the smallest
_SHARES_LISTED = 6


def recipe_advice(examples: Examples, origins: pa.Table) -> str:
    """Names the recipe that suits these rows under a budget, and gives the reason."""
    by_text = np.bincount(groups_by_text(examples.take(sample_of(len(examples)))))
    by_source, by_category = (
        np.bincount(groups_by_label(origins[name])) for name in ("source", "category")
    )
    if _is_imbalanced(by_text):
        return (
            f"recipe=balanced, if every task counts: the text falls into {_listed(by_text)}. If "
            "the tasks count in proportion to their rows, recipe=best."
        )
    found = "is of one kind" if len(by_text) == 1 else f"falls into {_listed(by_text)}"
    advice = f"recipe=best: the text {found}, so there is no imbalance to correct."
    for name, sizes in ("category", by_category), ("source", by_source):
        if _is_imbalanced(sizes):
            return (
                f"{advice} By {name} there are {_listed(sizes)}; if each counts alike, "
                f"recipe=balanced selection.balance_by={name}."
            )
    return advice


def _is_imbalanced(sizes: np.ndarray) -> bool:
    return sizes.max() >= _IMBALANCED * sizes.min()


def _listed(sizes: np.ndarray) -> str:
    return f"{len(sizes):,} groups of {list_shares(sizes)} of the rows"


def list_shares(sizes: np.ndarray) -> str:
    """Lists the shares of two or more groups, whose largest comes first, or gives their range."""
    shares = [f"{share:.{int(share < 0.02)}%}" for share in sizes / sizes.sum()]
    if len(shares) > _SHARES_LISTED:
        return f"{shares[-1]} to {shares[0]}"
    return f"{', '.join(shares[:-1])} and {shares[-1]}"
