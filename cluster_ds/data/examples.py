"""Tokenised rows: one `Example`, and many `Examples` in flat arrays."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import xxhash

IGNORED = -100  # the label that cross-entropy ignores


class Example(NamedTuple):
    row: int  # counted over all sources, including the rows that were skipped
    input_ids: np.ndarray
    trained: np.ndarray  # the loss mask; False for the first token, which nothing predicts

    @property
    def labels(self) -> np.ndarray:
        return np.where(self.trained, self.input_ids, IGNORED)

    @property
    def content_hash(self) -> int:
        """A hash of the tokens and the loss mask, so duplicate rows share it."""
        tokens = self.input_ids.astype("<i4", copy=False)
        return xxhash.xxh3_64_intdigest(tokens.tobytes() + self.trained.tobytes())

    @property
    def responses(self) -> list[slice]:
        """One slice for each unbroken run of trained tokens."""
        edges = np.flatnonzero(np.diff(self.trained, prepend=False, append=False)).tolist()
        return list(map(slice, edges[::2], edges[1::2]))


@dataclass(frozen=True)
class Examples:
    """A sequence of examples whose tokens are concatenated, often in a memory-mapped file."""

    input_ids: np.ndarray  # [tokens]
    trained: np.ndarray  # [tokens]
    starts: np.ndarray  # [examples], offsets into `input_ids` and `trained`
    lengths: np.ndarray  # [examples]
    rows: np.ndarray  # [examples], each example's `Example.row`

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
        """A hash of all tokens and loss masks. Checkpoints store it, so it must stay stable."""
        hasher = xxhash.xxh3_128(self.lengths.astype("<i8").tobytes())
        for _, input_ids, trained in self:
            hasher.update(input_ids.astype("<i4", copy=False).tobytes() + trained.tobytes())
        return hasher.hexdigest()

    def take(self, indices: np.ndarray | slice) -> "Examples":
        """Returns the examples at `indices`. The tokens are shared, not copied."""
        return replace(
            self,
            starts=self.starts[indices],
            lengths=self.lengths[indices],
            rows=self.rows[indices],
        )
