"""Tokenised rows, stored end to end."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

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

    @classmethod
    def of(cls, examples: Iterable[Example]) -> "Examples":
        listed = list(examples)
        lengths = np.array([len(example.input_ids) for example in listed], dtype=np.int64)
        return cls(
            input_ids=np.concatenate([np.empty(0, np.int32), *(e.input_ids for e in listed)]),
            trained=np.concatenate([np.empty(0, bool), *(e.trained for e in listed)]),
            starts=lengths.cumsum() - lengths,
            lengths=lengths,
            rows=np.array([example.row for example in listed], dtype=np.int64),
        )

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: int) -> Example:
        span = slice(self.starts[index], self.starts[index] + self.lengths[index])
        return Example(int(self.rows[index]), self.input_ids[span], self.trained[span])

    def __iter__(self) -> Iterator[Example]:
        return (self[index] for index in range(len(self)))

    def take(self, indices: np.ndarray | slice) -> "Examples":
        """Some of the examples. The tokens are shared, not copied."""
        return replace(
            self,
            starts=self.starts[indices],
            lengths=self.lengths[indices],
            rows=self.rows[indices],
        )
