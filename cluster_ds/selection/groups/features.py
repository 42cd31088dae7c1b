"""Describes rows by sparse counts of their tokens, and finds a row's nearest group by them."""

from collections.abc import Iterable, Iterator

import numpy as np
from scipy import sparse
from sklearn.preprocessing import normalize

from cluster_ds.data.examples import Examples
from cluster_ds.selection.ngrams import Ngrams, ngrams_of

# The first so many columns count the prompt, and as many again count the response.
COLUMNS = 2**16
SAMPLE_ROWS = 8192


def sample_of(n_rows: int) -> np.ndarray:
    """Returns the rows that stand for a pool. They do not depend on the job's seed."""
    return np.sort(np.random.default_rng(0).permutation(n_rows)[:SAMPLE_ROWS])


def log_counts(examples: Examples, bigrams: bool = False) -> sparse.csr_array:
    """Returns [rows, 2 · COLUMNS]: 1 + log(count) of each hashed token or bigram."""
    return sparse.vstack(list(_blocks(examples, bigrams)), format="csr")


def inverse_frequencies(counts: sparse.csr_array) -> np.ndarray:
    """Returns each column's IDF. It is 0 where a column is in every row, or in at most one."""
    rows = np.bincount(counts.indices, minlength=counts.shape[1])
    return np.where(rows > 1, np.log(counts.shape[0] / rows.clip(1)), 0).astype(np.float32)


def group_sums(vectors: sparse.csr_array, groups: np.ndarray) -> sparse.csr_array:
    ones = np.ones(len(groups), dtype=np.float32)
    return sparse.csr_array((ones, (groups, np.arange(len(groups))))) @ vectors


def nearest_groups(known: Examples, groups: np.ndarray, new: Examples) -> np.ndarray:
    """Gives each `new` row the group of `known` rows whose mean TF-IDF has the highest cosine."""
    counts = log_counts(known)
    idf = inverse_frequencies(counts)
    centroids = normalize(group_sums(normalize(counts * idf), groups))
    weights = (centroids * idf).T.toarray(order="C")
    return np.concatenate([(block @ weights).argmax(1) for block in _blocks(new, bigrams=False)])


def _counts(block: Ngrams, kinds: list[np.ndarray], width: int) -> sparse.csr_array:
    """Returns [rows, 2 · width] log-counts. `kinds` has the block's tokens, its pairs, or both."""
    columns = (np.stack(kinds) % width).astype(np.int32) + width * block.trained.astype(np.int32)
    rows = np.tile(block.row_index, len(kinds))
    cells = np.ones(len(rows), dtype=np.float32), (rows, columns.ravel())
    counts = sparse.csr_array(cells, shape=(block.n_rows, 2 * width))
    counts.data = 1 + np.log(counts.data)
    return counts


def token_and_pair_counts(blocks: Iterable[Ngrams], width: int) -> sparse.csr_array:
    counts = [_counts(block, [block.tokens, block.pairs], width) for block in blocks]
    return sparse.vstack(counts, format="csr")


def _blocks(examples: Examples, bigrams: bool) -> Iterator[sparse.csr_array]:
    for block in ngrams_of(examples):
        yield _counts(block, [block.pairs if bigrams else block.tokens], COLUMNS)
