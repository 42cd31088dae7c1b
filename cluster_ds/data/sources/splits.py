"""Chooses one part of a source that has several: splits, sheets, or files named for splits."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import PurePath

from cluster_ds.errors import UserError

_TRAINING = ("train", "training")
_HELD_OUT = ("validation", "valid", "val", "dev", "eval", "test")


@dataclass(frozen=True)
class Split:
    """The split that the user named, if any, and whether it is wanted for evaluation."""

    name: str | None
    held_out: bool = False

    @property
    def key(self) -> str:
        return "data.eval_split" if self.held_out else "data.split"

    def choose(self, source: str, parts: list[str]) -> str:
        """Returns the named part, or by default the one with a usual name such as train or test.

        A source's only part is also accepted, unless it is clearly another split than the named
        one.
        """
        by_name = {part.casefold(): part for part in parts}
        usual = _HELD_OUT if self.held_out else _TRAINING
        wanted = [self.name.casefold()] if self.name else usual
        for name in wanted:
            if name in by_name:
                return by_name[name]
        if len(parts) == 1 and (not self.name or split_of(parts[0]) is None):
            return parts[0]
        raise UserError(
            f"{source} has these parts: {', '.join(parts)}. Choose one with {self.key}=NAME."
        )


def split_of(name: str) -> str | None:
    """Returns the split that a file's name or folder mentions, if any."""
    words = re.findall("[a-z]+", name.casefold())
    return next((word for word in reversed(words) if word in _TRAINING + _HELD_OUT), None)


def splits_of_documents(files: list[PurePath]) -> list[str | None]:
    """Returns the split of each text file, given its path within their folder.

    A document's title may well mention tests or training. So a name marks a split only beside one
    that differs in nothing but that word and its numbers, as wiki.test.txt does from
    wiki.train.txt. Where other documents lie around them, one of the words must be "train".
    """
    marks = [list(_split_marks(file)) for file in files]
    words: dict[tuple[str, ...], set[str]] = defaultdict(set)
    for pattern, word in (mark for found in marks for mark in found):
        words[pattern].add(word)
    paired = [[(p, word) for p, word in found if len(words[p]) > 1] for found in marks]
    if not all(paired):
        paired = [[(p, word) for p, word in found if "train" in words[p]] for found in paired]
    return [found[-1][1] if found else None for found in paired]


def _split_marks(file: PurePath) -> Iterator[tuple[tuple[str, ...], str]]:
    """Yields each split that the path mentions, after the path up to there without that word."""
    for depth, part in enumerate(file.parts):
        if word := split_of(part):
            others = (other for other in re.findall(r"[^\W\d_]+", part.casefold()) if other != word)
            yield (*file.parts[:depth], " ".join(others)), word
