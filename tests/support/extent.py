"""`make test` runs a part of each costly grid of cases, and `make test-all` runs all of it."""

import os

import pytest

EXHAUSTIVE = bool(os.environ.get("EXHAUSTIVE"))
slow = pytest.mark.skipif(not EXHAUSTIVE, reason="Only `make test-all` runs this.")


def some(*usual, of=(0, 1, 2, 3)):
    """Returns `usual`, or all of `of` under `make test-all`. `of` defaults to the ZeRO stages."""
    return tuple(of) if EXHAUSTIVE else usual
