"""Sorts rows into groups: by a label, or by their text into as many as the pool has tasks.

K-means with a small K would split a large task before it set a small one apart. So it makes many
small clusters, and those are merged for as long as two of them are phrased alike.
"""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
from scipy import sparse
from sklearn.cluster import KMeans
from sklearn.decomposition import TruncatedSVD
from sklearn.exceptions import ConvergenceWarning
from sklearn.preprocessing import normalize

from cluster_ds.data.examples import Examples
from cluster_ds.data.origins import label_codes
from cluster_ds.data.prefixes import common_length
from cluster_ds.selection.groups.features import (
    COLUMNS,
    group_sums,
    inverse_frequencies,
    log_counts,
    nearest_groups,
    sample_of,
)

_CLUSTERS, _DIMENSIONS, _ROWS_PER_CLUSTER = 48, 48, 10
# Clusters merge while their similarity is above this. docs/results.md says how it was chosen.
_SAME_TASK = 0.2
# The similarity falls by exp(−this · the squared distance between the clusters' log-lengths).
_LENGTH_PENALTY = 0.15
_LENGTH_OFFSET = 5  # so that prompts of one and three tokens do not count as far apart


def groups_by_label(labels: pa.ChunkedArray) -> np.ndarray:
    """Returns a group for each label, and one for the rows that have none. The largest is 0."""
    return _largest_first(label_codes(labels)[0])


def groups_by_text(examples: Examples, k: int | None = None) -> np.ndarray:
    """Returns each row's group. The largest is 0. Unless `k` is given, the data decides it."""
    sample = _without_common_start(examples.take(sample_of(len(examples))))
    clusters = _small_clusters(sample, k or 1)
    group_of = _merge(_Clusters.of(sample, clusters), k)
    if not group_of.any():
        return np.zeros(len(examples), dtype=np.int64)
    if len(sample) < len(examples):
        clusters = nearest_groups(sample, clusters, examples)
    return _largest_first(group_of[clusters])


def nested_groups(examples: Examples) -> tuple[np.ndarray, np.ndarray]:
    """Returns the small clusters of a sample, and every group that merging them makes.

    The groups are bool [groups, rows], and include a task that `groups_by_text` merges with
    another. A second mask says which of them consist of whole tasks.
    """
    sample = _without_common_start(examples)
    clusters = _small_clusters(sample, 1)
    is_whole: dict[tuple[bool, ...], bool] = {}
    for groups, similarity in _merge_steps(_Clusters.of(sample, clusters)):
        for group in range(groups.max() + 1):
            is_whole[tuple(groups == group)] = similarity < _SAME_TASK
    return np.array(list(is_whole))[:, clusters], np.array(list(is_whole.values()))


def _largest_first(groups: np.ndarray) -> np.ndarray:
    _, codes, sizes = np.unique(groups, return_inverse=True, return_counts=True)
    return np.argsort(np.argsort(-sizes, kind="stable"))[codes]


def _without_common_start(examples: Examples) -> Examples:
    """Cuts off what half of the prompts start with, such as a template's default system message."""
    prompts = [row.input_ids[: max(1, int(row.trained.argmax()))] for row in examples]
    middle = sorted(prompts, key=np.ndarray.tobytes)[len(prompts) // 2]
    shared = np.array([common_length(prompt, middle) for prompt in prompts])
    cut = (np.minimum(shared, int(np.median(shared))) - 1).clip(0)
    return replace(examples, starts=examples.starts + cut, lengths=examples.lengths - cut)


def _small_clusters(examples: Examples, fewest: int) -> np.ndarray:
    counts = log_counts(examples)
    idf = inverse_frequencies(counts)
    vectors = (counts * idf).tocsr()[:, np.flatnonzero(idf)]
    k = min(max(min(_CLUSTERS, len(examples) // _ROWS_PER_CLUSTER), fewest), len(examples))
    if k == 1 or vectors.shape[1] < 2:
        return np.zeros(len(examples), dtype=np.int64)
    reducer = TruncatedSVD(min(_DIMENSIONS, *vectors.shape), random_state=0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # there are fewer distinct rows than k
        points = normalize(reducer.fit_transform(normalize(vectors)))
        found = KMeans(k, n_init=1, random_state=0).fit_predict(points)
    return np.unique(found, return_inverse=True)[1]


@dataclass(frozen=True)
class _Clusters:
    """Sums over the rows of each cluster. The first axis of 2 is the prompt and the response."""

    sizes: np.ndarray  # [k]
    cosines: np.ndarray  # [2, k, k], between the bigrams of every two different rows
    log_lengths: np.ndarray  # [2, k]

    @classmethod
    def of(cls, examples: Examples, clusters: np.ndarray) -> "_Clusters":
        counts = log_counts(examples, bigrams=True)
        counts = (counts * (inverse_frequencies(counts) > 0)).tocsr()
        sides = normalize(counts[:, :COLUMNS]), normalize(counts[:, COLUMNS:])
        responses = examples.trained_counts
        prompts = examples.lengths - responses
        lengths = prompts - prompts.min() + _LENGTH_OFFSET, responses
        return cls(
            np.bincount(clusters),
            np.stack([_summed_cosines(side, clusters) for side in sides]),
            np.stack([np.bincount(clusters, np.log(each)) for each in lengths]),
        )

    def similarities(self, groups: np.ndarray) -> np.ndarray:
        """Returns [groups, groups]: how alike two groups' rows are, relative to their own.

        `groups` has each cluster's group.
        """
        members = np.eye(groups.max() + 1)[groups]
        sizes = self.sizes @ members
        pairs = (np.outer(sizes, sizes) - np.diag(sizes)).clip(1)
        means = members.T @ self.cosines @ members / pairs + 1e-6
        within = np.sqrt(means.diagonal(axis1=1, axis2=2))
        relative = (means / (within[:, :, None] * within[:, None, :])).mean(0)
        lengths = self.log_lengths @ members / sizes
        distances = np.square(lengths[:, :, None] - lengths[:, None, :]).sum(0)
        return relative * np.exp(-_LENGTH_PENALTY * distances)


def _summed_cosines(vectors: sparse.csr_array, clusters: np.ndarray) -> np.ndarray:
    sums = group_sums(vectors, clusters).astype(np.float64)
    with_itself = np.bincount(clusters, vectors.multiply(vectors).sum(1))
    return ((sums @ sums.T).toarray() - np.diag(with_itself)).clip(0)


def _merge(clusters: _Clusters, k: int | None) -> np.ndarray:
    """Returns each cluster's group, once `k` groups are left or else no two are alike."""
    for groups, similarity in _merge_steps(clusters):
        if groups.max() < (k or 1) or (k is None and similarity < _SAME_TASK):
            break
    return groups


def _merge_steps(clusters: _Clusters) -> Iterator[tuple[np.ndarray, float]]:
    """Merges the two most similar groups again and again, until one is left.

    Before each merge and at the end, it yields each cluster's group and the highest similarity.
    """
    groups = np.arange(len(clusters.sizes))
    while groups.any():
        similarities = np.triu(clusters.similarities(groups), 1)
        yield groups, similarities.max()
        first, second = np.unravel_index(similarities.argmax(), similarities.shape)
        groups = np.where(groups == second, first, groups - (groups > second))
    yield groups, 0.0
