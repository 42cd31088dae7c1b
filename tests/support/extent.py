"""`make test` takes a part of each costly grid of cases, and `make test-all` the whole."""

import os

EXHAUSTIVE = bool(os.environ.get("EXHAUSTIVE"))


def some(*usual, of=(0, 1, 2, 3)):
    """Of the ZeRO stages, unless `of` is given."""
    return tuple(of) if EXHAUSTIVE else usual
