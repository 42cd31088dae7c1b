"""Divides a target into parts: by file and category, and within those by the kind of row."""

import numpy as np
from scipy.cluster.hierarchy import linkage
from scipy.stats import gmean

from cluster_ds.selection.ngrams import blocks_of
from cluster_ds.selection.ranking import members_of
from cluster_ds.selection.target.vectors import Matrix, products

_FEWEST_ROWS = 3  # fewer cannot show how alike the rows of one task are
_SAMPLE_ROWS = 2048
# Two groups are different tasks if their rows are less than this as alike as those within them.
# The larger group counts more, or any narrow topic of a task would seem to be another task.
_SAME_TASK = 0.22


def find_parts(vectors: Matrix, labels: np.ndarray) -> np.ndarray:
    """Returns each row's part. Labels that have too few rows count as one."""
    labels = np.where(np.bincount(labels)[labels] < _FEWEST_ROWS, labels.max() + 1, labels)
    parts, n_parts = np.empty(len(labels), dtype=np.int64), 0
    for rows in members_of(labels):
        kinds = _kinds(vectors[rows])
        parts[rows] = n_parts + kinds
        n_parts += kinds.max() + 1
    return parts


def _kinds(vectors: Matrix) -> np.ndarray:
    n_rows = vectors.shape[0]
    if n_rows < 2 * _FEWEST_ROWS:
        return np.zeros(n_rows, dtype=np.int64)
    sample = vectors[np.random.default_rng(0).permutation(n_rows)[:_SAMPLE_ROWS]]
    alike = products(sample, sample).clip(0)
    np.fill_diagonal(alike, 0)
    groups = _distinct_groups(alike)
    # Each row goes to the group that it is most like, so none is left over.
    weights = np.zeros((len(groups), len(alike)))
    for row, group in zip(weights, groups, strict=True):
        row[group] = 1 / len(group) / np.sqrt(_within(alike, group))
    nearest = [(products(vectors[b], sample) @ weights.T).argmax(1) for b in blocks_of(n_rows)]
    return np.unique(np.concatenate(nearest), return_inverse=True)[1]


def _distinct_groups(alike: np.ndarray) -> list[np.ndarray]:
    """Merges groups of rows by average linkage, but keeps those of different tasks apart."""
    distances = alike.max() - alike[np.triu_indices(len(alike), 1)]
    nodes = {row: [np.array([row])] for row in range(len(alike))}
    for node, (left, right, *_) in enumerate(linkage(distances, "average").astype(int), len(alike)):
        groups, waiting = nodes.pop(left), nodes.pop(right)
        while waiting:
            new = waiting.pop()
            ratios = [_likeness(alike, new, group) for group in groups]
            if max(ratios, default=0) < _SAME_TASK:
                groups.append(new)
            else:  # the union may be like yet another group
                waiting.append(np.concatenate([groups.pop(np.argmax(ratios)), new]))
        nodes[node] = groups
    return groups


def _likeness(alike: np.ndarray, first: np.ndarray, second: np.ndarray) -> float:
    if min(len(first), len(second)) < _FEWEST_ROWS:
        return 1 + alike[np.ix_(first, second)].mean()
    between = alike[np.ix_(first, second)].mean()
    within = [_within(alike, first), _within(alike, second)]
    return between / gmean(within, weights=[len(first), len(second)])


def _within(alike: np.ndarray, group: np.ndarray) -> float:
    return alike[np.ix_(group, group)].sum() / (len(group) * (len(group) - 1)) + 1e-9
