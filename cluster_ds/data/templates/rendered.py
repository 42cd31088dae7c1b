"""A sequence of a row as text, with the spans to train on."""

from typing import Literal, NamedTuple

# Where a row's text spells out a special token, this Unicode noncharacter is inserted into it.
# The text on each side is tokenised separately, so the special token cannot form.
BREAK = "\ufdd0"
# Another, which no template contains. It takes the place of a row's text in a probe.
STAND_IN = "\ufdd2"


class Rendered(NamedTuple):
    text: str
    spans: list[tuple[int, int]]  # (start, end) in characters
    kind: Literal["prompt", "chat", "text"] = "prompt"  # each kind is tokenised by its own rules


class Unrenderable(Exception):
    """A part of the row would not appear in its tokens. The message says which."""


class Refused(Unrenderable):
    """`apply_chat_template` raises an error for these messages."""
