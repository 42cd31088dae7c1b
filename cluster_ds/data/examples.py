"""Tokenised rows, stored end to end."""

from collections.abc import Iterable, Iterator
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

    @property
    def content_hash(self) -> int:
        """The same for duplicates."""
        tokens = self.input_ids.astype("<i4", copy=False)
        return xxhash.xxh3_64_intdigest(tokens.tobytes() + self.trained.tobytes())

    @property
    def responses(self) -> list[slice]:
        """Each run of trained tokens."""
        edges = np.flatnonzero(np.diff(self.trained, prepend=False, append=False)).tolist()
        return list(map(slice, edges[::2], edges[1::2]))


@dataclass(frozen=True)
class Examples:
    input_ids: np.ndarray  # [tokens]
    trained: np.ndarray  # [tokens]
    starts: np.ndarray  # [examples], into the two above
    lengths: np.ndarray  # [examples]
    rows: np.ndarray  # [examples]

    @classmethod
    def of(cls, examples: Iterable[Example]) -> "Examples":
        rows, input_ids, trained = zip(*examples, strict=True)
        lengths = np.array(list(map(len, input_ids)), dtype=np.int64)
        starts = lengths.cumsum() - lengths
        return cls(
            np.concatenate(input_ids), np.concatenate(trained), starts, lengths, np.array(rows)
        )

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: int) -> Example:
        span = slice(self.starts[index], self.starts[index] + self.lengths[index])
        return Example(int(self.rows[index]), self.input_ids[span], self.trained[span])

    def __iter__(self) -> Iterator[Example]:
        return (self[index] for index in range(len(self)))

    @cached_property
    def content_hash(self) -> str:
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
