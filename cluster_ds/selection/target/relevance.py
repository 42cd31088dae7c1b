"""Scores the pool's rows for each part of a target, and decides which of them are relevant.

A row's similarity to a part is its mean similarity to the part's rows. The yardstick is the
similarity of each of those rows to the others, since a row of the same task would score like them.
"""

from typing import NamedTuple

import numpy as np
from scipy.stats import binom

from cluster_ds.selection.groups.features import group_sums, sample_of
from cluster_ds.selection.ngrams import blocks_of
from cluster_ds.selection.ranking import members_of
from cluster_ds.selection.target.vectors import Matrix, Vectors, products

_YARDSTICK_ROWS = 512
_LEAST_SHARE = 0.3  # of a typical target row's similarity, below which no row is relevant
_DEVIATIONS = 2.5  # by which a relevant row stands out from the pool's unrelated rows
# Of a task's own rows, well over half have this share of a typical target row's similarity.
_CLOSE, _FEW = 0.75, 0.2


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
    shares = (1 / np.bincount(parts)).astype(np.float32)[:, None]
    means = group_sums(vectors.target, parts) * shares
    means = means if isinstance(means, np.ndarray) else means.tocsr()
    sampled = products(vectors.of_pool(sample_of(n_rows)), means)
    each = [
        _levels(_own_similarities(vectors.target[rows], prompts[rows]), pooled)
        for rows, pooled in zip(members_of(parts), sampled.T, strict=True)
    ]
    levels = Levels(*np.array(each).T)
    part, similarity = np.empty(n_rows, dtype=np.int64), np.empty(n_rows)
    matched, close, best = np.zeros(len(each)), np.zeros(len(each)), np.full(len(each), -np.inf)
    for block in blocks_of(n_rows):
        scores = products(vectors.of_pool(block), means)
        is_relevant = scores >= levels.relevant
        closeness = (scores - levels.zero) / (levels.typical - levels.zero)
        is_allowed = is_relevant | ~is_relevant.any(1, keepdims=True)
        part[block] = np.where(is_allowed, closeness, -np.inf).argmax(1)
        similarity[block] = scores[np.arange(len(block)), part[block]]
        matched, best = matched + is_relevant.sum(0), np.maximum(best, scores.max(0))
        close += (closeness >= _CLOSE).sum(0)
    return Matches(part, similarity, levels, matched, best, is_loose=close <= _FEW * matched)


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
    zero = np.quantile(pooled, 0.01)
    own, pooled = (own - zero).clip(0), (pooled - zero).clip(0)
    tenth, quarter, typical = np.quantile(own, [0.1, 0.25, 0.5]) + 1e-9
    least = _LEAST_SHARE * typical
    if _is_one_task(own, pooled, least, typical):
        return zero, zero + typical, -np.inf, -np.inf
    # Square roots make the skewed similarities about normal.
    low, middle, high = np.quantile(np.sqrt(pooled[pooled < quarter]), [0.25, 0.5, 0.75])
    stands_out = (middle + _DEVIATIONS * (high - low) / 1.35) ** 2
    relevant = max(least, min(stands_out, tenth))
    sure = min(2 * relevant, typical)
    return zero, zero + typical, zero + relevant, zero + sure


def _is_one_task(own: np.ndarray, pooled: np.ndarray, least: float, typical: float) -> bool:
    """Returns whether the part could be a random draw from the pool, so that no cut is justified.

    A cut would then lose what the few target rows happen to lack, such as most labels of a task.
    """
    cuts = np.linspace(least, typical, 3)[:, None]
    chances = binom.cdf((own < cuts).sum(1), len(own), (pooled < cuts).mean(1))
    return bool(chances.min() > 0.005 and (pooled >= least).mean() > 0.7)
