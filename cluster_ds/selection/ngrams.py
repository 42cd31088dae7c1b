"""Hashes of tokens and of pairs of them, for many rows at once.

An embedding that needs no model: how often each token, and each pair, is predicted in a row.

The head's gradient for a token has a part for the token that is predicted and a part for what it
follows. These counts keep both, roughly, where the paper's proxy drops the first.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cluster_ds.data.examples import Examples

_BLOCK_ROWS = 1024

WIDTH = 1024


class Ngrams(NamedTuple):
    """Each array has an entry for every token of a block, but a row's first."""

    n_rows: int
    row_index: np.ndarray  # the row within the block, rising
    trained: np.ndarray
    tokens: np.ndarray  # uint64, as are the pairs
    pairs: np.ndarray  # with the token before


def ngrams_of(examples: Examples, first: int = 0) -> Iterator[Ngrams]:
    for start in range(first, len(examples), _BLOCK_ROWS):
        block = examples.take(slice(start, start + _BLOCK_ROWS))
        counts = block.lengths - 1
        row_index = np.repeat(np.arange(len(block)), counts)
        places = (
            np.arange(len(row_index)) + (block.starts + 1 - counts.cumsum() + counts)[row_index]
        )
        token, before = (block.input_ids[at].astype(np.uint64) for at in (places, places - 1))
        pairs = (before + 1) << 32 | token
        yield Ngrams(len(block), row_index, block.trained[places], mix64(token), mix64(pairs))


def mix64(keys: np.ndarray) -> np.ndarray:
    """Two rounds of multiplying and folding, after which every bit depends on the whole key."""
    for _ in range(2):
        keys = (keys + 1) * np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio
        keys ^= keys >> 32
    return keys


def token_counts(examples: Examples, first: int = 0) -> Iterator[np.ndarray]:
    """Blocks of [rows, WIDTH]. Each token and pair adds 1 or −1 in a column, by its hash, which
    keeps the expected product of two rows' counts.

    A row is divided by the root of its response's length, or herding would put long ones last.
    """
    for n_rows, row_index, trained, tokens, pairs in ngrams_of(examples, first):
        hashes, row_index = np.concatenate([tokens[trained], pairs[trained]]), row_index[trained]
        cells = np.tile(row_index, 2) * WIDTH + (hashes % WIDTH).astype(np.int64)
        counts = np.bincount(cells, 1.0 - 2.0 * (hashes >> 63), n_rows * WIDTH).reshape(-1, WIDTH)
        yield (counts / np.sqrt(np.bincount(row_index))[:, None]).astype(np.float32)
