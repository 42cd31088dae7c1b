"""Chooses one part of a source that has several: splits, sheets, or files named for splits."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import PurePath

from cluster_ds.console import log
from cluster_ds.errors import UserError

TRAINING = ("train", "training")
HELD_OUT = ("validation", "valid", "val", "dev", "eval", "test")
ALL = "all"  # as in `datasets`


@dataclass
class Split:
    """The split that the user named, if any, and whether it is wanted for evaluation."""

    name: str | None
    held_out: bool = False
    is_target: bool = False  # LESS's, which may well be a validation split, and has no key for it
    # Whether `choose` has found the split. Until then, a column of the rows may still hold it.
    # `dataclasses.replace` gives a copy for another source, in which this starts again.
    is_found: bool = field(default=False, init=False, compare=False)

    @property
    def key(self) -> str:
        return "data.eval_split" if self.held_out else "data.split"

    def advice(self, with_key: str) -> str:
        """Returns `with_key`, or for LESS's target, to which no such key applies, another way."""
        return (
            "To choose the rows, give them as a file of their own." if self.is_target else with_key
        )

    @property
    def expects_training_rows(self) -> bool:
        """Whether rows that are marked as held out would be a surprise."""
        is_any = self.held_out or self.is_target or self.name == ALL
        return not (is_any or is_held_out(self.name or ""))

    @property
    def fits_unsplit_rows(self) -> bool:
        """Whether a source without splits gives this one. To `datasets`, its rows are `train`."""
        return not self.name or self.name.casefold() in (*TRAINING, ALL)

    def choose(
        self, source: str, parts: list[str], warn: Callable[[str], None] = log.warning
    ) -> str:
        """Returns the named part, or by default the one with a usual name such as train or test.

        A source's only part is also accepted, unless it is clearly another split than the named
        one.
        """
        by_name = {part.casefold(): part for part in parts}
        usual = HELD_OUT if self.held_out else TRAINING
        wanted = [self.name.casefold()] if self.name else usual
        for name in wanted:
            if name in by_name:
                self.is_found |= len(parts) > 1 or name not in TRAINING
                return by_name[name]
        if len(parts) == 1 and (self.name == ALL or not is_held_out(parts[0])):
            return parts[0]
        if len(parts) == 1 and not self.name:
            if self.expects_training_rows and not is_held_out(PurePath(source).name):
                warn(
                    f"{source} has only the split {parts[0]}, whose rows are usually held out. "
                    f"They are read all the same; confirm that with {self.key}={parts[0]}."
                )
            return parts[0]
        fix = self.advice(f"Choose one with {self.key}=NAME.")
        raise UserError(f"{source} has these parts: {', '.join(parts)[:500]}. {fix}")

    def choose_marks(
        self, source: str, marks: list[str], warn: Callable[[str], None] = log.warning
    ) -> set[str]:
        """Like `choose`, for files or rows that each mark their split, or else have the mark "".

        Returns the marks to keep. What has none counts as training data.
        """
        named = sorted(set(marks) - {""})
        if self.name == ALL or not named:
            return set(marks)
        if "" in marks and not any(mark in TRAINING for mark in named):
            named.append("train")
        chosen = self.choose(source, named, warn)
        return {chosen, ""} if chosen in TRAINING else {chosen}

    def is_named_by(self, path: PurePath) -> bool:
        """Returns whether a word in the path is the named split, as in data/extra-001.csv."""
        name = re.escape(self.name or "")
        return bool(name and re.search(rf"(?<![a-z]){name}(?![a-z])", str(path), re.IGNORECASE))


def is_split_name(name: str) -> bool:
    """Returns whether `name` is a usual split, or a variant of one such as test_ood."""
    return re.split("[^a-z]", name.casefold())[0] in (*TRAINING, *HELD_OUT)


def is_held_out(name: str) -> bool:
    return split_of(name) in HELD_OUT


def split_of(name: str) -> str | None:
    """Returns the split that a file's name or folder mentions, if any."""
    words = re.findall("[a-z]+", name.casefold())
    return next((word for word in reversed(words) if word in TRAINING + HELD_OUT), None)
