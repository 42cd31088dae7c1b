"""Chooses one part of a source that has several: splits, sheets, or files named for splits."""

import re
from dataclasses import dataclass

from cluster_ds.errors import UserError

_TRAINING = ("train", "training")
_HELD_OUT = ("validation", "valid", "val", "dev", "eval", "test")


@dataclass(frozen=True)
class Split:
    name: str | None
    held_out: bool = False

    @property
    def key(self) -> str:
        return "data.eval_split" if self.held_out else "data.split"

    def choose(self, source: str, parts: list[str]) -> str:
        by_name = {part.casefold(): part for part in parts}
        usual = _HELD_OUT if self.held_out else _TRAINING
        for name in [self.name.casefold()] if self.name else usual:
            if name in by_name:
                return by_name[name]
        if len(parts) == 1 and (not self.name or split_of(parts[0]) is None):
            return parts[0]
        raise UserError(
            f"{source} has these parts: {', '.join(parts)}. Choose one with {self.key}=NAME."
        )


def split_of(name: str) -> str | None:
    """The split that a file's name or folder says it belongs to."""
    words = re.findall("[a-z]+", name.casefold())
    return next((word for word in reversed(words) if word in _TRAINING + _HELD_OUT), None)
