"""Describes the pool's and the target's rows by vectors, whose products are their similarities."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from scipy import sparse
from sklearn.preprocessing import normalize

from cluster_ds.config import Config
from cluster_ds.data.examples import Examples
from cluster_ds.data.prompt_tokens import TemplateTokens, only_prompts
from cluster_ds.random_streams import mix64
from cluster_ds.selection.embeddings import hidden_states
from cluster_ds.selection.groups.features import sample_of, token_and_pair_counts
from cluster_ds.selection.ngrams import Ngrams, blocks_of, ngrams_of
from cluster_ds.selection.pool import Pool

Matrix: TypeAlias = np.ndarray | sparse.csr_array  # [rows, width]
_COLUMNS = 2**21  # for the prompt, and as many for the response
# A text's norm counts as at least that of some 25 rare tokens and pairs. Two answers that only say
# "Yes" would otherwise be as alike as two copies of a paragraph.
_LEAST_NORM = 30
# The weight of a target's tokens that the pool lacks. At 1, a few new names would set the target
# apart from the rest of its task. At 0, a text in another script would pass for any of the pool's.
_UNSEEN = 0.35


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

    def ngrams(examples: Examples) -> Iterator[Ngrams]:
        examples = template.without_system(examples if with_answers else only_prompts(examples))
        return ngrams_of(examples)

    phrases, repeats = np.unique(
        np.concatenate(list(map(_phrases, ngrams(target)))), return_counts=True
    )
    # What many of the target's rows say and none of the pool's is a template of the target's own.
    wording = phrases[repeats >= max(4, 0.1 * len(target))]
    rows = np.zeros(2 * _COLUMNS, dtype=np.int32)
    for block in blocks_of(len(pool)):
        (own,) = ngrams(pool.take(block))
        np.add.at(rows, token_and_pair_counts([own], _COLUMNS).indices, np.int32(1))
        wording = wording[~np.isin(wording, _phrases(own))]
    # On this scale a token of one row weighs the same in any pool, so `_LEAST_NORM` holds for all.
    idf = 8 - 8 * np.log1p(rows, dtype=np.float32) / math.log(len(pool) + 2)
    idf[token_and_pair_counts(ngrams(template.blank), _COLUMNS).indices] = 0

    def vectors(blocks: Iterable[Ngrams]) -> sparse.csr_array:
        matrix = token_and_pair_counts(blocks, _COLUMNS)
        matrix.data *= idf[matrix.indices]
        row_index = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
        texts = 2 * row_index + (matrix.indices >= _COLUMNS)
        squares = np.bincount(texts, np.square(matrix.data)) + _LEAST_NORM**2
        matrix.data /= np.sqrt((1 + with_answers) * squares)[texts]
        return matrix

    matrix = vectors(_without(block, wording) for block in ngrams(target))
    matrix.data[rows[matrix.indices] == 0] *= _UNSEEN
    return Vectors(matrix, lambda indices: vectors(ngrams(pool.take(indices))))


def _phrases(block: Ngrams) -> np.ndarray:
    """Returns a hash of the four tokens that end at each token."""
    return mix64(block.pairs) ^ np.roll(block.pairs, 2)


def _without(block: Ngrams, phrases: np.ndarray) -> Ngrams:
    ends = np.isin(_phrases(block), phrases)
    is_left = ~(ends | np.roll(ends, -1) | np.roll(ends, -2) | np.roll(ends, -3))
    return Ngrams(block.n_rows, *(values[is_left] for values in block[1:]))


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
