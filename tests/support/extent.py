"""`make test` runs a part of each costly grid of cases, and `make test-all` runs all of it."""

import os

EXHAUSTIVE = bool(os.environ.get("EXHAUSTIVE"))


def some(*usual, of=(0, 1, 2, 3)):
    """Returns `usual`, or all of `of` under `make test-all`. `of` defaults to the ZeRO stages."""
    return tuple(of) if EXHAUSTIVE else usual
