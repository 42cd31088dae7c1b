"""Hashes of tokens and of pairs of them, for many rows at once."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cluster_ds.data.examples import Examples

_BLOCK_ROWS = 1024


class Ngrams(NamedTuple):
    """Each array has an entry for every token of a block, but a row's first."""

    n_rows: int
    owners: np.ndarray  # the row within the block, rising
    trained: np.ndarray
    tokens: np.ndarray  # uint64, as are the pairs
    pairs: np.ndarray  # with the token before


def ngrams_of(examples: Examples, first: int = 0) -> Iterator[Ngrams]:
    for start in range(first, len(examples), _BLOCK_ROWS):
        block = examples.take(slice(start, start + _BLOCK_ROWS))
        counts = block.lengths - 1
        owners = np.repeat(np.arange(len(block)), counts)
        places = np.arange(len(owners)) + (block.starts + 1 - counts.cumsum() + counts)[owners]
        token, before = (block.input_ids[at].astype(np.uint64) for at in (places, places - 1))
        pairs = (before + 1) << 32 | token
        yield Ngrams(len(block), owners, block.trained[places], mixed(token), mixed(pairs))


def mixed(keys: np.ndarray) -> np.ndarray:
    """Two rounds of multiplying and folding, after which every bit depends on the whole key."""
    for _ in range(2):
        keys = (keys + 1) * np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio
        keys ^= keys >> 32
    return keys
