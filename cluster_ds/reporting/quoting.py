"""Fits a row's text, a name or a list within a line of a message."""

from collections.abc import Sequence

from cluster_ds.console import printable


def quote(text: str, characters: int = 100) -> str:
    """Shortens in the middle, because a long prompt may start with what all rows share."""
    line, half = " ".join(text.split()), characters // 2
    if len(line) > characters:
        line = f"{line[:half]}…{line[-half:]}"
    return f'"{printable(line)}"'


def short_name(name: str) -> str:
    """Returns a category's or a source's name for a table. A path differs at its end."""
    name = printable(" ".join(name.split()))
    return name if len(name) < 28 else f"…{name[-26:]}"


def listed(items: Sequence[object], most: int = 12) -> str:
    more = len(items) - most
    return ", ".join(map(str, items[:most])) + (f" and {more:,} more" if more > 0 else "")
