"""Tokenised rows: one `Example`, and many `Examples` in flat arrays."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import xxhash

IGNORED = -100  # the label that cross-entropy ignores
_BLOCK_ROWS = 2**14
_NO_CUTS = np.empty(0, dtype=np.int64)


def room_after(first: int, shared: int, budget: int) -> int:
    """Returns the most tokens of a batch, as it takes a sequence that has `shared` of them already.

    A first sequence of `first` tokens may be over the budget by itself. Those that share a long
    prefix with it then get another budget of tokens, or each would compute that prefix again.
    """
    if first > budget and 2 * shared > budget:
        return first + budget
    return budget


class Example(NamedTuple):
    """One row. It is one sequence, or several end to end that do not attend to each other."""

    row: int  # counted over all sources, including the rows that were skipped
    input_ids: np.ndarray
    trained: np.ndarray  # the loss mask; False for a sequence's first token, which nothing predicts
    cuts: tuple[int, ...] = ()  # the offsets at which the second and later sequences start

    @classmethod
    def of(cls, row: int, sequences: Sequence[tuple[np.ndarray, np.ndarray]]) -> "Example":
        """Joins sequences, each given as its token ids and its loss mask."""
        if len(sequences) == 1:
            return cls(row, *sequences[0])
        input_ids, trained = zip(*sequences, strict=True)
        cuts = tuple(itertools.accumulate(map(len, input_ids[:-1])))
        return cls(row, np.concatenate(input_ids), np.concatenate(trained), cuts)

    @property
    def sequences(self) -> list["Example"]:
        return self.pieces(0)

    def pieces(self, max_tokens: int, shared: Sequence[int] = ()) -> list["Example"]:
        """Groups consecutive sequences into parts of at most `max_tokens`, or of one sequence.

        `shared` has, for each cut, the tokens that need no room if the part goes on across it.
        `room_after` says how far such a part may exceed `max_tokens`.
        """
        if not self.cuts:
            return [self]
        edges, saved, first = [0], 0, self.cuts[0]
        for index, (cut, end) in enumerate(itertools.pairwise((*self.cuts, len(self.input_ids)))):
            common = shared[index] if shared else 0
            saved += common
            if end - edges[-1] - saved > room_after(first, common, max_tokens):
                edges.append(cut)
                saved, first = 0, end - cut
        return [
            Example(
                self.row,
                self.input_ids[start:end],
                self.trained[start:end],
                tuple(cut - start for cut in self.cuts if start < cut < end),
            )
            for start, end in itertools.pairwise((*edges, len(self.input_ids)))
        ]

    @property
    def labels(self) -> np.ndarray:
        return np.where(self.trained, self.input_ids, IGNORED)

    @property
    def content_hash(self) -> int:
        """A hash of the tokens and the loss mask, so duplicate rows share it."""
        return xxhash.xxh3_64_intdigest(self.to_bytes())

    def to_bytes(self) -> bytes:
        content = self.input_ids.astype("<i4", copy=False).tobytes() + self.trained.tobytes()
        return content + np.array(self.cuts, dtype="<i8").tobytes() if self.cuts else content

    @property
    def responses(self) -> list[slice]:
        """One slice for each unbroken run of trained tokens."""
        padded = np.concatenate([[False], self.trained, [False]])
        edges = (padded[1:] != padded[:-1]).nonzero()[0].tolist()
        return list(map(slice, edges[::2], edges[1::2]))


@dataclass(frozen=True)
class Examples:
    """A sequence of examples whose tokens are concatenated, often in a memory-mapped file."""

    input_ids: np.ndarray  # [tokens]
    trained: np.ndarray  # [tokens]
    starts: np.ndarray  # [examples], offsets into `input_ids` and `trained`
    lengths: np.ndarray  # [examples]
    rows: np.ndarray  # [examples], each example's `Example.row`
    # Rising offsets into `input_ids` of the sequences that do not start an example.
    cuts: np.ndarray = field(default_factory=lambda: _NO_CUTS)

    @classmethod
    def of(cls, examples: Iterable[Example]) -> "Examples":
        if not (examples := list(examples)):
            return cls.of([Example(0, np.empty(0, np.int32), np.empty(0, bool))]).take(slice(0))
        rows, input_ids, trained, cuts = zip(*examples, strict=True)
        lengths = np.array(list(map(len, input_ids)), dtype=np.int64)
        starts = lengths.cumsum() - lengths
        offsets = [start + cut for start, own in zip(starts, cuts, strict=True) for cut in own]
        tokens = np.concatenate(input_ids), np.concatenate(trained)
        return cls(*tokens, starts, lengths, np.array(rows), np.array(offsets, dtype=np.int64))

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: int) -> Example:
        span = slice(self.starts[index], self.starts[index] + self.lengths[index])
        cuts: tuple[int, ...] = ()
        if len(self.cuts):
            first, last = self.cuts.searchsorted([span.start, span.stop])
            cuts = tuple((self.cuts[first:last] - span.start).tolist())
        return Example(int(self.rows[index]), self.input_ids[span], self.trained[span], cuts)

    def __iter__(self) -> Iterator[Example]:
        return (self[index] for index in range(len(self)))

    @cached_property
    def content_hash(self) -> str:
        """A hash of all tokens and loss masks. Checkpoints store it, so it must stay stable."""
        hasher = xxhash.xxh3_128(self.lengths.astype("<i8").tobytes())
        for content in self._contents():
            hasher.update(content)
        return hasher.hexdigest()

    def row_hashes(self) -> np.ndarray:
        """Returns each example's `content_hash`."""
        return np.fromiter(map(xxhash.xxh3_64_intdigest, self._contents()), np.uint64, len(self))

    def _contents(self) -> Iterator[bytes]:
        """Yields each example's `to_bytes`, without making the example, which is slow."""
        if self.input_ids.dtype != "<i4":
            yield from map(Example.to_bytes, self)
            return
        ids, trained = self.input_ids.data, self.trained.data
        for index, (start, end, is_cut) in enumerate(self._spans()):
            if is_cut:
                yield self[index].to_bytes()
            else:
                yield ids[start:end].tobytes() + trained[start:end].tobytes()

    def _spans(self) -> Iterator[tuple[int, int, bool]]:
        """Yields where each example starts and ends, and whether it has several sequences."""
        for first in range(0, len(self), _BLOCK_ROWS):
            block = self.take(slice(first, first + _BLOCK_ROWS))
            columns = block.starts, block.starts + block.lengths, block.is_cut
            yield from zip(*(column.tolist() for column in columns), strict=True)

    @property
    def is_cut(self) -> np.ndarray:
        """Whether each example has several sequences."""
        ends = self.starts + self.lengths
        return self.cuts.searchsorted(self.starts) < self.cuts.searchsorted(ends)

    @property
    def trained_counts(self) -> np.ndarray:
        """The number of trained tokens in each example. Counting them reads every token."""
        trained = np.asarray(self.trained)  # slicing a memory map is slower
        counts = (np.count_nonzero(trained[start:end]) for start, end, _ in self._spans())
        return np.fromiter(counts, np.int64, len(self))

    @cached_property
    def longest_sequence(self) -> int:
        if not len(self.cuts):
            return int(self.lengths.max(initial=0))
        is_cut = self.is_cut
        parts = (len(part.input_ids) for row in self.take(is_cut) for part in row.sequences)
        return max(int(self.lengths[~is_cut].max(initial=0)), max(parts, default=0))

    def take(self, indices: np.ndarray | slice) -> "Examples":
        """Returns the examples at `indices`. The tokens are shared, not copied."""
        return replace(
            self,
            starts=self.starts[indices],
            lengths=self.lengths[indices],
            rows=self.rows[indices],
        )


def token_places(starts: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the row and the offset of each of the `counts` tokens from each row's start."""
    counts = counts.clip(0)
    row_index = np.repeat(np.arange(len(starts)), counts)
    return row_index, np.arange(len(row_index)) + (starts - counts.cumsum() + counts)[row_index]
