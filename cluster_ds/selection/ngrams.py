"""Hashes tokens and bigrams, for MinHash and for `selection.embedding=tokens`.

That embedding needs no model: it counts the tokens and bigrams in a row's response. The LM head's
gradient depends both on the predicted token and on its context. The counts roughly capture both,
whereas the paper's gradient proxy drops the predicted token.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cluster_ds.data.examples import Examples, token_places
from cluster_ds.random_streams import mix64

WIDTH = 1024  # of a token-count embedding
_BLOCK_ROWS = 1024


class Ngrams(NamedTuple):
    """A block of rows. Each array has one entry per token, except for each row's first token."""

    n_rows: int
    row_index: np.ndarray  # the token's row within the block, ascending
    trained: np.ndarray  # bool: whether the token is part of a response
    tokens: np.ndarray  # uint64 hash of the token
    pairs: np.ndarray  # uint64 hash of the previous token and this one


def blocks_of(n_rows: int) -> Iterator[np.ndarray]:
    return (np.arange(n, min(n + _BLOCK_ROWS, n_rows)) for n in range(0, n_rows, _BLOCK_ROWS))


def ngrams_of(examples: Examples, first_row: int = 0) -> Iterator[Ngrams]:
    for start in range(first_row, len(examples), _BLOCK_ROWS):
        block = examples.take(slice(start, start + _BLOCK_ROWS))
        row_index, at = token_places(block.starts + 1, block.lengths - 1)
        token, previous = (block.input_ids[i].astype(np.uint64) for i in (at, at - 1))
        pairs = (previous + 1) << 32 | token
        yield Ngrams(len(block), row_index, block.trained[at], mix64(token), mix64(pairs))


def first_with_key(keys: np.ndarray) -> np.ndarray:
    """Returns, for each row, the first row with its key. It needs no stable sort, which is slow."""
    order = np.argsort(keys)
    ordered, firsts = keys[order], np.empty_like(order)
    starts = np.flatnonzero(np.append(True, ordered[1:] != ordered[:-1])[: len(keys)])
    firsts[order] = np.minimum.reduceat(order, starts).repeat(np.diff(starts, append=len(keys)))
    return firsts


def token_counts(examples: Examples, first_row: int = 0) -> Iterator[np.ndarray]:
    """Yields [rows, WIDTH] blocks of hashed counts of the response's tokens and bigrams.

    Each token and bigram adds 1 or −1 to the column that its hash picks, which preserves inner
    products in expectation. Each row is divided by the square root of its response's length,
    because herding would otherwise put long rows last.
    """
    for n_rows, row_index, trained, tokens, pairs in ngrams_of(examples, first_row):
        hashes, row_index = np.concatenate([tokens[trained], pairs[trained]]), row_index[trained]
        cells = np.tile(row_index, 2) * WIDTH + (hashes % WIDTH).astype(np.int64)
        counts = np.zeros(n_rows * WIDTH, dtype=np.float32)
        np.add.at(counts, cells, 1 - 2 * (hashes >> 63).astype(np.float32))
        counts[cells] = counts[cells] / np.tile(np.sqrt(np.bincount(row_index))[row_index], 2)
        yield counts.reshape(-1, WIDTH)


class TokenCounts:
    """Stands for the matrix of `token_counts`, and computes the rows that it is asked for."""

    def __init__(self, examples: Examples) -> None:
        self._examples, self.shape = examples, (len(examples), WIDTH)

    def __len__(self) -> int:
        return len(self._examples)

    def __getitem__(self, rows: np.ndarray | slice) -> np.ndarray:
        blocks = [np.empty((0, WIDTH), np.float32), *token_counts(self._examples.take(rows))]
        return blocks[1] if len(blocks) == 2 else np.concatenate(blocks)


Embeddings = np.ndarray | TokenCounts  # [rows, width]
