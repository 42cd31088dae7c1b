"""An embedding that needs no model: how often each token, and each pair, is predicted in a row.

The head's gradient for a token has a part for the token that is predicted and a part for what it
follows. These counts keep both, roughly, where the paper's proxy drops the first.
"""

from collections.abc import Iterator

import numpy as np

from cluster_ds.data.examples import Examples

WIDTH = 1024
_BLOCK_ROWS = 4096


def token_counts(examples: Examples, first: int = 0) -> Iterator[np.ndarray]:
    """Blocks of [rows, WIDTH]. Each token and pair adds 1 or −1 in a column, by its hash, which
    keeps the expected product of two rows' counts (Weinberger et al. 2009)."""
    for start in range(first, len(examples), _BLOCK_ROWS):
        block = examples.take(slice(start, start + _BLOCK_ROWS))
        owners = np.repeat(np.arange(len(block)), block.lengths)
        offsets = block.starts - (block.lengths.cumsum() - block.lengths)
        places = np.arange(len(owners)) + offsets[owners]
        is_predicted = block.trained[places]
        owners, places = owners[is_predicted], places[is_predicted]
        token, before = (block.input_ids[at].astype(np.uint64) for at in (places, places - 1))
        hashes = _mixed(np.concatenate([token, (before + 1) << 32 | token]))
        cells = np.tile(owners, 2) * WIDTH + (hashes % WIDTH).astype(np.int64)
        signs = 1.0 - 2.0 * (hashes >> 63)
        yield np.bincount(cells, signs, len(block) * WIDTH).reshape(-1, WIDTH).astype(np.float32)


def _mixed(keys: np.ndarray) -> np.ndarray:
    """Two rounds of multiplying and folding, after which every bit depends on the whole key."""
    for _ in range(2):
        keys = (keys + 1) * np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio
        keys ^= keys >> 32
    return keys
