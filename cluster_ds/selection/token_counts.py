"""An embedding that needs no model: how often each token, and each pair, is predicted in a row.

The head's gradient for a token has a part for the token that is predicted and a part for what it
follows. These counts keep both, roughly, where the paper's proxy drops the first.
"""

from collections.abc import Iterator

import numpy as np

from cluster_ds.data.examples import Examples
from cluster_ds.selection.ngrams import ngrams_of

WIDTH = 1024


def token_counts(examples: Examples, first: int = 0) -> Iterator[np.ndarray]:
    """Blocks of [rows, WIDTH]. Each token and pair adds 1 or −1 in a column, by its hash, which
    keeps the expected product of two rows' counts.

    A row is divided by the root of its response's length, or herding would put long ones last.
    """
    for n_rows, owners, trained, tokens, pairs in ngrams_of(examples, first):
        hashes, owners = np.concatenate([tokens[trained], pairs[trained]]), owners[trained]
        cells = np.tile(owners, 2) * WIDTH + (hashes % WIDTH).astype(np.int64)
        counts = np.bincount(cells, 1.0 - 2.0 * (hashes >> 63), n_rows * WIDTH).reshape(-1, WIDTH)
        yield (counts / np.sqrt(np.bincount(owners))[:, None]).astype(np.float32)
