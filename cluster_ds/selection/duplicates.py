"""Rows that nearly repeat an earlier one, by MinHash on their pairs of tokens."""

import numpy as np

from cluster_ds.data.examples import Examples
from cluster_ds.selection.ngrams import mixed, ngrams_of

_HASHES = 32
_ALIKE = 0.5  # the share of their pairs that two prompts must have in common, and two responses
# A prompt's pair that so many rows have is of a template or a system message, and is passed over.
_COMMON_SHARE, _COMMON_ROWS = 0.05, 20
_ROWS_COUNTED, _BUCKETS = 4096, 2**22
_MULTIPLIERS = mixed(np.arange(_HASHES, dtype=np.uint64)).astype(np.uint32) | 1


def near_duplicates(examples: Examples) -> np.ndarray:
    """bool. A row is compared only with the first that shares a prompt's and a response's hash."""
    signatures = _signatures(examples)
    is_copy = np.zeros(len(examples), dtype=bool)
    for band in range(_HASHES):
        keys = np.ascontiguousarray(signatures[:, :, band]).view(np.uint64)[:, 0]
        _, firsts, groups = np.unique(keys, return_index=True, return_inverse=True)
        later = np.flatnonzero((firsts[groups] != np.arange(len(keys))) & ~is_copy)
        shared = (signatures[later] == signatures[firsts[groups[later]]]).mean(2)
        is_copy[later] = shared.min(1) >= _ALIKE
    return is_copy


def _signatures(examples: Examples) -> np.ndarray:
    """[rows, 2, hashes]: the least value of each hash over the prompt, and over the response."""
    is_common, blocks = _common_pairs(examples), []
    for n_rows, owners, trained, _, pairs in ngrams_of(examples):
        block = np.zeros((n_rows, 2, _HASHES), dtype=np.uint32)
        for side, counts in enumerate([~trained & ~is_common[pairs % _BUCKETS], trained]):
            rows, starts = np.unique(owners[counts], return_index=True)
            values = _MULTIPLIERS[:, None] * (pairs[counts] >> 32).astype(np.uint32)
            block[rows, side] = np.minimum.reduceat(values, starts, axis=1).T
        blocks.append(block)
    return np.concatenate(blocks)


def _common_pairs(examples: Examples) -> np.ndarray:
    """bool, by a pair's hash."""
    sample = examples.take(np.random.default_rng(0).permutation(len(examples))[:_ROWS_COUNTED])
    rows = np.zeros(_BUCKETS, dtype=np.int32)
    for _, owners, trained, _, pairs in ngrams_of(sample):
        cells = owners * _BUCKETS + (pairs % _BUCKETS).astype(np.int64)
        np.add.at(rows, np.unique(cells[~trained]) % _BUCKETS, 1)
    return rows >= min(len(sample), max(_COMMON_SHARE * len(sample), _COMMON_ROWS))
