"""A row as one text, with the spans of it that are trained."""

from typing import NamedTuple

# A noncharacter, put inside a special token's spelling where a row only mentions that token.
# The text is tokenised apart on either side of it, so the token cannot form.
BREAK = "\ufdd0"


class Rendered(NamedTuple):
    text: str
    spans: list[tuple[int, int]]


class Unrenderable(Exception):
    """The template refuses this row, or would lose part of it."""
