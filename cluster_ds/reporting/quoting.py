"""Quotes a row's text within a line of a message."""

from cluster_ds.console import printable


def quote(text: str, characters: int = 100) -> str:
    """Shortens in the middle, because a long prompt may start with what all rows share."""
    line, half = " ".join(text.split()), characters // 2
    if len(line) > characters:
        line = f"{line[:half]}…{line[-half:]}"
    return f'"{printable(line)}"'
