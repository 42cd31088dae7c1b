"""Collects the warnings that a job logs, so that its summary and its report can repeat them."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from cluster_ds.console import log

# The warnings of each open `collecting_warnings` block, the outermost first.
_blocks: list[list[str]] = []


@contextmanager
def collecting_warnings(already_shown: Iterable[str] = ()) -> Iterator[None]:
    """Collects what `log.warning` is given, after the warnings in `already_shown`.

    A warning belongs to the innermost block, so one job of a sweep does not get another's.
    """
    level, shown_from = log.level, log.getEffectiveLevel()

    def collect(record: logging.LogRecord) -> bool:
        if record.levelno == logging.WARNING:
            _blocks[-1].append(record.getMessage())
        return record.levelno >= shown_from

    _blocks.append(list(already_shown))
    log.addFilter(collect)
    log.setLevel(min(shown_from, logging.WARNING))  # a caller may have hidden the warnings
    try:
        yield
    finally:
        log.setLevel(level)
        log.removeFilter(collect)
        _blocks.pop()


def collected_warnings() -> list[str]:
    """Returns the warnings of the open blocks in their order, and each of them once."""
    return list(dict.fromkeys(text for block in _blocks for text in block))
