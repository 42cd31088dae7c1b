"""Describes the pool's and the target's rows by vectors, whose products are their similarities."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from sklearn.preprocessing import normalize

from cluster_ds.config import Config
from cluster_ds.data.examples import Examples
from cluster_ds.data.prompt_tokens import TemplateTokens, only_prompts
from cluster_ds.selection.embeddings import hidden_states
from cluster_ds.selection.groups.features import hashed_counts, sample_of
from cluster_ds.selection.ngrams import blocks_of, ngrams_of
from cluster_ds.selection.pool import Pool

Matrix = np.ndarray | sparse.csr_array  # [rows, width]
_COLUMNS = 2**21  # for the prompt, and as many for the response
# A text's norm counts as at least that of some 25 rare tokens and pairs. Two answers that only say
# "Yes" would otherwise be as alike as two copies of a paragraph.
_LEAST_NORM = 30


@dataclass(frozen=True)
class Vectors:
    target: Matrix
    of_pool: Callable[[np.ndarray], Matrix]  # takes indices, since the whole pool may not fit


def products(left: Matrix, right: Matrix) -> np.ndarray:
    result = left @ right.T
    return result if isinstance(result, np.ndarray) else result.toarray()


def token_vectors(
    pool: Examples, target: Examples, template: TemplateTokens, with_answers: bool
) -> Vectors:
    """TF-IDF of tokens and pairs of tokens. The prompt and the response are normalised apart."""

    def counts(examples: Examples) -> sparse.csr_array:
        examples = template.without_system(examples if with_answers else only_prompts(examples))
        blocks = (hashed_counts(b, [b.tokens, b.pairs], _COLUMNS) for b in ngrams_of(examples))
        return sparse.vstack(list(blocks), format="csr")

    rows = np.zeros(2 * _COLUMNS, dtype=np.int32)
    for block in blocks_of(len(pool)):
        np.add.at(rows, counts(pool.take(block)).indices, np.int32(1))
    # On this scale a token of one row weighs the same in any pool, so `_LEAST_NORM` holds for all.
    idf = (8 * np.log((len(pool) + 2) / (rows + 1)) / np.log(len(pool) + 2)).astype(np.float32)
    idf[counts(template.blank).indices] = 0

    def vectors(examples: Examples) -> sparse.csr_array:
        matrix = counts(examples)
        matrix.data *= idf[matrix.indices]
        row_index = np.repeat(np.arange(len(examples)), np.diff(matrix.indptr))
        texts = 2 * row_index + (matrix.indices >= _COLUMNS)
        squares = np.bincount(texts, np.square(matrix.data)) + _LEAST_NORM**2
        matrix.data /= np.sqrt((1 + with_answers) * squares)[texts]
        return matrix

    # The target's rows are the yardstick, so they must not resemble each other in what no row of
    # the pool can match.
    own = vectors(target)
    own.data *= rows[own.indices] > 0
    return Vectors(own, lambda indices: vectors(pool.take(indices)))


def hidden_vectors(
    config: Config, pool: Pool, target: Examples, with_answers: bool
) -> Vectors | None:
    """Mean hidden states, as in RDS+. Every worker must call this, and rank 0 gets the result."""
    pooled = hidden_states(config, pool, with_answers)
    own = hidden_states(config, replace(pool, examples=target), with_answers)
    if pooled is None or own is None:
        return None
    # All states share one large component, such as the template's, which is no similarity.
    sample = pooled[sample_of(len(pooled))]
    mean, deviation = sample.mean(0), sample.std(0) + 1e-6

    def vectors(states: np.ndarray) -> np.ndarray:
        return normalize((states - mean) / deviation)

    return Vectors(vectors(own), lambda indices: vectors(pooled[indices]))
