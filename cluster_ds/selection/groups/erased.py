"""Finds the groups of rows that a pick nearly erases, without labels.

A group is rows of similar text, rows that share a token, or rows with the same response. What it
keeps is compared with a random pick from the same clusters, so a method that only changes the
clusters' shares erases nothing.
"""

from typing import NamedTuple

import numpy as np
from scipy.stats import binom, poisson

from cluster_ds.data.examples import Examples
from cluster_ds.selection.groups.features import log_counts
from cluster_ds.selection.groups.finding import nested_groups
from cluster_ds.selection.ranking import first_of_each

# So many kept rows are sampled, and as many others, so that a small budget can be judged too.
_SAMPLE_ROWS = 3000
_SAMPLE_TOKENS, _MIN_SAMPLE_ROWS = 2_000_000, 300  # long rows make each sample smaller
# An erased group keeps at most this share of what a random pick would. A whole task has no similar
# rows to learn from, so it needs more.
_ERASED, _ERASED_TASK = 1 / 8, 1 / 4
_CHANCE = 1e-3  # the p-value of that under a random pick, times the groups that are tested
# Any pick by distance skips slivers of a task, so a part of one needs this share of the rows.
_MIN_SHARE = 0.02
_MIN_TOKEN_SHARE = 0.1  # a token in so many rows may mark a topic that clustering does not see
_RARE_RESPONSE = 0.1  # a response is too rare to judge if a random pick erases it more often


class ErasedGroup(NamedTuple):
    lost: np.ndarray  # indices of the sampled rows that are not kept
    rows: int
    kept: int
    expected: int  # the rows that a random pick would keep
    is_estimate: bool  # the counts are scaled up from a sample
    responses: int  # how many responses make up the group, or 0 if similar text does


def erased_groups(examples: Examples, clusters: np.ndarray, kept: np.ndarray) -> list[ErasedGroup]:
    """Returns erased groups that hardly overlap, the one that loses the most rows first."""
    strata, keys = kept.astype(np.int64), np.random.default_rng(0).random(len(kept))
    size = int(np.clip(_SAMPLE_TOKENS / examples.lengths.mean(), _MIN_SAMPLE_ROWS, _SAMPLE_ROWS))
    sampled = np.flatnonzero(first_of_each(strata, keys, size))
    sample, is_kept = examples.take(sampled), kept[sampled]
    rates = _keep_rates(clusters[sampled], is_kept)
    if np.log1p(-rates[rates < 1]).sum() > np.log(_CHANCE):  # no group could be judged
        return []
    # Each sampled row stands for `weights` rows, of which a random pick would keep `expected`.
    weights = (np.bincount(strata) / np.bincount(strata[sampled]))[strata[sampled]]
    expected = weights * _keep_rates(clusters, kept)[sampled]

    groups, limits = _groups_by_text(sample, weights / weights.sum())
    sizes = groups.sum(1)
    is_erased = groups @ (weights * is_kept) <= limits * (groups @ expected)
    chances = binom.cdf((groups & is_kept).sum(1), sizes, groups @ rates / sizes)
    is_erased &= chances < _CHANCE / len(groups)
    candidates = [(members, 0) for members in groups[is_erased]]
    candidates.append(_erased_responses(sample, is_kept, rates))
    candidates.sort(key=lambda candidate: -expected[candidate[0]].sum())

    found, covered = [], np.zeros(len(sample), dtype=bool)
    for members, responses in candidates:
        if (members & covered).sum() < members.sum() / 2:
            covered |= members
            group = ErasedGroup(
                lost=sampled[members & ~is_kept],
                rows=round(weights[members].sum()),
                kept=round(weights[members & is_kept].sum()),
                expected=round(expected[members].sum()),
                is_estimate=len(sampled) < len(kept),
                responses=responses,
            )
            found.append(group)
    return found


def _groups_by_text(sample: Examples, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns bool [groups, rows], and the share of a random pick up to which each is erased.

    Each row of `sample` stands for its entry in `shares` of the pool.
    """
    nested, is_task = nested_groups(sample)
    tasks, parts = nested[is_task], nested[~is_task & (nested @ shares >= _MIN_SHARE)]
    has_token = log_counts(sample).astype(bool)
    by_token = has_token[:, np.flatnonzero(shares @ has_token >= _MIN_TOKEN_SHARE)].toarray().T
    groups = np.concatenate([tasks, parts, by_token])
    return groups, np.where(np.arange(len(groups)) < len(tasks), _ERASED_TASK, _ERASED)


def _keep_rates(clusters: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Returns each row's chance to be kept by a random pick from its cluster."""
    return np.bincount(clusters, kept)[clusters] / np.bincount(clusters)[clusters]


def _erased_responses(
    sample: Examples, is_kept: np.ndarray, rates: np.ndarray
) -> tuple[np.ndarray, int]:
    """Returns a mask of the rows whose response is erased, and the number of such responses.

    One label of many has too few rows to rule out chance, so the erased ones are counted together.
    """
    responses = [row.input_ids[row.trained].tobytes() for row in sample]
    _, labels, sizes = np.unique(
        np.array(responses, dtype=object), return_inverse=True, return_counts=True
    )
    expected = np.bincount(labels, rates)
    chances = binom.cdf(np.floor(_ERASED * expected), sizes, expected / sizes)
    is_erased = (np.bincount(labels, is_kept) <= _ERASED * expected) & (chances <= _RARE_RESPONSE)
    # Among the n responses that are the least likely to be erased, are there too many, for any n?
    order = np.argsort(chances)
    together = poisson.sf(is_erased[order].cumsum() - 1, chances[order].cumsum())
    is_erased &= together.min() < _CHANCE / len(together)
    return is_erased[labels], int(is_erased.sum())
