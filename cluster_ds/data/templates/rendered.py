"""A row rendered as one text, with the spans to train on."""

from typing import NamedTuple

# Where a row's text spells out a special token, this Unicode noncharacter is inserted into it.
# The text on each side is tokenised separately, so the special token cannot form.
BREAK = "\ufdd0"


class Rendered(NamedTuple):
    text: str
    spans: list[tuple[int, int]]  # (start, end) in characters


class Unrenderable(Exception):
    """The template refuses this row, or would lose part of it."""
