"""Scores the pool's rows for each part of a target, and decides which of them are relevant.

A row's similarity to a part is its mean similarity to the part's rows. The yardstick is the
similarity of each of those rows to the others, since a row of the same task would score like them.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.stats import binom, norm

from cluster_ds.selection.groups.features import group_sums, sample_of
from cluster_ds.selection.ngrams import blocks_of
from cluster_ds.selection.ranking import members_of
from cluster_ds.selection.target.vectors import Matrix, Vectors, products

_YARDSTICK_ROWS = 512
# No row is relevant below this share of a typical target row's similarity. Where the task is rare
# or absent, chance matches would outnumber its rows at the first.
_LEAST_SHARE, _LEAST_SHARE_IF_RARE, _RARE = 0.3, 0.5, 0.01
_STRAYS = 0.03  # unrelated rows for each row of the task, if their similarities were normal
# Of a task's own rows, over half have this share of a typical target row's similarity.
_CLOSE, _FEW = 0.9, 0.15


class Levels(NamedTuple):
    """Similarities, each with an entry for every part."""

    zero: np.ndarray  # of the pool's least similar rows
    typical: np.ndarray  # of the part's own rows
    relevant: np.ndarray  # from here up, a row is worth training on
    sure: np.ndarray  # from here up, it is of the part's task, and more similar is not better


class Matches(NamedTuple):
    part: np.ndarray  # [rows], the part that each row is nearest to
    similarity: np.ndarray  # [rows], to that part
    levels: Levels
    matched: np.ndarray  # [parts], the rows that are relevant to each, if nearer to another
    best: np.ndarray  # [parts], the highest similarity of any row
    is_loose: np.ndarray  # [parts], whether hardly a row is as similar as the part's own are

    @property
    def is_relevant(self) -> np.ndarray:
        return self.similarity >= self.levels.relevant[self.part]

    @property
    def is_sure(self) -> np.ndarray:
        return self.similarity >= self.levels.sure[self.part]


def match_pool(vectors: Vectors, n_rows: int, parts: np.ndarray, prompts: np.ndarray) -> Matches:
    """`parts` has each target row's part, and `prompts` a hash of its prompt."""
    sizes = np.bincount(parts)
    means = sparse.diags_array(1 / sizes, dtype=np.float32) @ group_sums(vectors.target, parts)
    sampled = products(vectors.of_pool(sample_of(n_rows)), means)
    own = [_own_similarities(vectors.target[rows], prompts[rows]) for rows in members_of(parts)]
    levels = Levels(*np.array(list(map(_levels, own, sampled.T))).T)
    if _is_random_draw(_own_similarities(vectors.target, prompts), sampled @ sizes / len(parts)):
        # A cut would lose what the few target rows happen to lack, such as most labels of a task.
        # So the rows that are far less similar than any of the target's only come last.
        levels.relevant[sizes.argmax()] = -np.inf
        for number, similarities in enumerate(own):
            zero = levels.zero[number]
            least = similarities.min(initial=levels.typical[number])
            levels.sure[number] = max(levels.relevant[number], (zero + least) / 2)
    part, similarity = np.empty(n_rows, dtype=np.int64), np.empty(n_rows)
    matched, close, best = np.zeros(len(own)), np.zeros(len(own)), np.full(len(own), -np.inf)
    for block in blocks_of(n_rows):
        scores = products(vectors.of_pool(block), means)
        is_relevant = scores >= levels.relevant
        closeness = (scores - levels.zero) / (levels.typical - levels.zero)
        is_allowed = is_relevant | ~is_relevant.any(1, keepdims=True)
        part[block] = np.where(is_allowed, closeness, -np.inf).argmax(1)
        similarity[block] = scores[np.arange(len(block)), part[block]]
        matched, best = matched + is_relevant.sum(0), np.maximum(best, scores.max(0))
        close += (closeness >= _CLOSE).sum(0)
    is_loose = (close <= _FEW * matched + 2) & np.isfinite(levels.relevant)
    return Matches(part, similarity, levels, matched, best, is_loose)


def _own_similarities(vectors: Matrix, prompts: np.ndarray) -> np.ndarray:
    """Returns some rows' mean similarities to those of the others that have another prompt."""
    drawn = np.random.default_rng(0).permutation(len(prompts))[:_YARDSTICK_ROWS]
    differs = prompts[drawn, None] != prompts
    if not differs.any():
        return np.empty(0)
    return (products(vectors[drawn], vectors) * differs).sum(1) / differs.sum(1)


def _levels(own: np.ndarray, pooled: np.ndarray) -> tuple[float, ...]:
    """Sets the levels from the similarities of a part's `own` rows, and of a sample of the pool."""
    if not len(own):  # a single prompt has no yardstick but its best matches
        own = np.sort(pooled)[-10:]
    zero, own, pooled = _from_zero(own, pooled)
    quarter, typical = np.quantile(own, [0.25, 0.5]) + 1e-9
    # Half of the task's rows are above the typical one. Those well below the task are unrelated.
    task_share = 2 * ((pooled >= typical).sum() + 1) / len(pooled)
    unrelated = max(1 - 1.5 * task_share, 0.1)
    # The rarer the task, the further a row must stand out. Square roots are about normal.
    low, middle, high = np.quantile(np.sqrt(pooled), unrelated * norm.cdf([-1, 0, 1]))
    stands_out = (middle + norm.isf(_STRAYS * task_share) * (high - low) / 2) ** 2
    least = typical * (_LEAST_SHARE if task_share > _RARE else _LEAST_SHARE_IF_RARE)
    relevant = max(least, min(stands_out, quarter))
    sure = min(2 * relevant, typical)
    # If much of the pool is akin, those rows are the task in other words, and not unrelated.
    if stands_out > 1.25 * typical and high**2 > _LEAST_SHARE * typical:
        relevant = _LEAST_SHARE * typical
    return zero, zero + typical, zero + relevant, zero + sure


def _is_random_draw(own: np.ndarray, pooled: np.ndarray) -> bool:
    """Returns whether the pool's rows are about as similar to the target as its own are."""
    if not len(own) or np.median(own) <= pooled.min():
        return False
    _, own, pooled = _from_zero(own, pooled)
    if (pooled < own.min() / 4).mean() > 0.1:  # a task's own rows thin out well before that
        return False
    # For each of the target's lower rows: the chance that a draw has so few rows below it.
    cuts = np.sort(own)[: len(own) // 2 + 1]
    shares_below = np.sort(pooled).searchsorted(_CLOSE * cuts) / len(pooled)
    chances = binom.cdf(np.arange(len(cuts)), len(own), shares_below)
    # A few rows can prove little, so less is asked of them if most of the pool is akin anyway.
    is_akin = np.quantile(pooled, 0.4) >= _LEAST_SHARE * cuts[-1]
    return bool(chances.min() > (0.002 if is_akin else 0.05))


def _from_zero(own: np.ndarray, pooled: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """Counts from the pool's least similar rows, if those are negative, as with hidden states."""
    zero = min(np.quantile(pooled, 0.01), 0)
    return zero, (own - zero).clip(0), (pooled - zero).clip(0)
