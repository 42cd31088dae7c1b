"""Counts what the length limit cuts from the rows, and says which limit would keep it."""

from dataclasses import dataclass, field

import numpy as np

# Most data sets have a few long rows. A smaller loss than this is reported, but is no warning.
_SERIOUS_SHARE = 0.01
_BEYOND_CONTEXT = "shorten the rows, or choose a model with a longer context"


@dataclass
class Truncation:
    """The rows as they were before any was cut. The token cache stores it."""

    max_length: int = 0
    rows: int = 0
    rows_cut: int = 0  # including those that are skipped, since they have no response token left
    trained: int = 0
    trained_cut: int = 0
    # The number of sequences of each length. The keys are strings, as in JSON.
    sequences: dict[str, int] = field(default_factory=dict)

    def add(self, masks: list[np.ndarray]) -> None:
        """Counts a row, given the loss mask of each of its sequences."""
        self.rows += 1
        is_cut = False
        for mask in masks:
            self.trained += int(np.count_nonzero(mask))
            if len(mask) > self.max_length:
                is_cut = True
                self.trained_cut += int(np.count_nonzero(mask[self.max_length :]))
            length = str(len(mask))
            self.sequences[length] = self.sequences.get(length, 0) + 1
        self.rows_cut += is_cut

    def merge(self, other: "Truncation") -> None:
        self.rows += other.rows
        self.rows_cut += other.rows_cut
        self.trained += other.trained
        self.trained_cut += other.trained_cut
        for length, count in other.sequences.items():
            self.sequences[length] = self.sequences.get(length, 0) + count

    @property
    def lengths(self) -> np.ndarray:
        """[sequences], in no particular order."""
        return np.repeat(list(map(int, self.sequences)), list(self.sequences.values()))

    @property
    def longest(self) -> int:
        return max(map(int, self.sequences), default=0)

    @property
    def is_serious(self) -> bool:
        return (
            self.rows_cut > _SERIOUS_SHARE * self.rows
            or self.trained_cut > _SERIOUS_SHARE * self.trained
        )

    def describe(self, key: str, context_length: int | None) -> str:
        """Says how much is cut from the rows that the user gave as `key`, and how to keep it."""
        lengths = self.lengths
        cut, total = (lengths - self.max_length).clip(0).sum(), lengths.sum()
        limit = f"data.max_length={self.max_length}"
        if self.max_length == context_length:
            limit = f"The model's context of {context_length:,} tokens"
        return (
            f"{limit} cuts {self.rows_cut:,} of the {self.rows:,} rows of {key}: {cut:,} of their "
            f"{total:,} tokens ({cut / total:.1%}), and {self.trained_cut:,} of the "
            f"{self.trained:,} to be trained. The longest sequence has {self.longest:,} tokens. "
            f"{self._how_to_keep(context_length)}."
        )

    def fix(self, context_length: int | None) -> str:
        """Returns the advice for an error about rows that are too long, without a full stop."""
        if context_length is None or self.longest <= context_length:
            return "Raise data.max_length"
        return self._how_to_keep(context_length)

    def _how_to_keep(self, context_length: int | None) -> str:
        if context_length is None or self.longest <= context_length:
            return f"data.max_length={self.longest} would keep every row whole"
        if self.max_length == context_length:
            return f"The model takes no more than {context_length:,} tokens, so {_BEYOND_CONTEXT}"
        lengths = self.lengths
        kept = lengths.clip(max=context_length).sum() / lengths.sum()
        return (
            f"data.max_length={context_length}, the model's whole context, would keep {kept:.1%} "
            f"of the tokens. For the rest, {_BEYOND_CONTEXT}"
        )
