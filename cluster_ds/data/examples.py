"""Tokenised rows, stored end to end."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import xxhash

IGNORED = -100


class Example(NamedTuple):
    row: int  # its position in the source
    input_ids: np.ndarray
    trained: np.ndarray  # bool per token; never the first, which nothing predicts

    @property
    def labels(self) -> np.ndarray:
        return np.where(self.trained, self.input_ids, IGNORED)


@dataclass(frozen=True)
class Examples:
    input_ids: np.ndarray  # [tokens]
    trained: np.ndarray  # [tokens]
    starts: np.ndarray  # [examples], into the two above
    lengths: np.ndarray  # [examples]
    rows: np.ndarray  # [examples]

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: int) -> Example:
        span = slice(self.starts[index], self.starts[index] + self.lengths[index])
        return Example(int(self.rows[index]), self.input_ids[span], self.trained[span])

    def __iter__(self) -> Iterator[Example]:
        return (self[index] for index in range(len(self)))

    @cached_property
    def digest(self) -> str:
        """Of the tokens and the labels. Checkpoints store it."""
        digest = xxhash.xxh3_128(self.lengths.astype("<i8").tobytes())
        for _, input_ids, trained in self:
            digest.update(input_ids.astype("<i4", copy=False).tobytes() + trained.tobytes())
        return digest.hexdigest()

    def take(self, indices: np.ndarray | slice) -> "Examples":
        """Some of the examples. The tokens are shared, not copied."""
        return replace(
            self,
            starts=self.starts[indices],
            lengths=self.lengths[indices],
            rows=self.rows[indices],
        )
