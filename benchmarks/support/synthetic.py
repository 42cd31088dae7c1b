"""Synthetic embeddings, for pools that are too large to embed on a CPU.

Like real embeddings, they have unit norm and point in much the same direction. Their topics overlap
and differ in size.
"""

from collections.abc import Iterator

import numpy as np
import torch

_TOPICS, _FACTORS, _BLOCK_ROWS = 100, 128, 4096


def embedding_blocks(rows: int, width: int) -> Iterator[np.ndarray]:
    generator = torch.Generator().manual_seed(0)

    def normal(*shape: int) -> torch.Tensor:
        return torch.randn(*shape, generator=generator)

    common, topics = normal(width), normal(_TOPICS, _FACTORS)
    factors = normal(_FACTORS, width) / torch.arange(1, _FACTORS + 1).sqrt()[:, None]
    popularity = 1 / torch.arange(1, _TOPICS + 1)
    for start in range(0, rows, _BLOCK_ROWS):
        count = min(_BLOCK_ROWS, rows - start)
        row_topics = topics[
            torch.multinomial(popularity, count, replacement=True, generator=generator)
        ]
        spread = (row_topics + normal(count, _FACTORS)) @ factors + 2 * normal(count, width)
        yield torch.nn.functional.normalize(20 * common + spread).numpy()
