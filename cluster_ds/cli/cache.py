"""`cluster-ds cache`: lists the cache's entries, and prunes them. It imports no torch."""

import time
from typing import Any

from cluster_ds.config import CacheConfig, Config
from cluster_ds.config.validation import check_settings
from cluster_ds.console import format_table, log, printable
from cluster_ds.data.cache_entries import SAVED_ROWS, Entry, list_entries
from cluster_ds.errors import UserError

_DAY_SECONDS = 24 * 60 * 60


def cache(settings: CacheConfig, shared: dict[str, Any]) -> None:
    check_settings(settings, shared)
    folder = Config(**shared).cache_folder()
    if shared.get("cache_dir") and not folder.is_dir():
        raise UserError(f"cache_dir={folder} is not a folder. Give the one that the jobs had.")
    entries = list_entries(folder)
    if settings != CacheConfig():
        removed = _prune(entries, settings)
        print(f"Removed {_total(removed)}.")
        entries = list_entries(folder)
    if entries:
        rows = [["kind", "entry", "size", "last use", "of"], *map(_table_row, entries)]
        print(printable(format_table(rows, left=(0, 1, 3, 4))))
    print(printable(f"{folder} holds {_total(entries)}."))
    if any(entry.kind == SAVED_ROWS for entry in entries):
        print(
            f"The files in {SAVED_ROWS}/ are never pruned, since each may be the only copy of a "
            "run's data. Delete them yourself once those runs no longer need it."
        )


def _prune(entries: list[Entry], settings: CacheConfig) -> list[Entry]:
    """Removes what `settings` ask for, the least recently used first, and returns it."""
    days, gigabytes = settings.prune_after_days, settings.prune_to_gb
    size, removed = sum(entry.size for entry in entries), []
    for entry in reversed(entries):
        is_old = days is not None and time.time() - entry.last_use > days * _DAY_SECONDS
        is_over = gigabytes is not None and size > gigabytes * 1e9
        if entry.kind == SAVED_ROWS or not (settings.prune_all or is_old or is_over):
            continue
        try:
            if entry.remove():
                removed.append(entry)
                size -= entry.size
            else:
                log.info(f"{entry.stem} is kept, because a job is using it.")
        except OSError as error:
            log.warning(f"{entry.stem} cannot be removed: {error.strerror}.")
    return removed


def _table_row(entry: Entry) -> list[str]:
    about = "rows that were given to the Python API" if entry.kind == SAVED_ROWS else entry.about
    last_use = time.strftime("%Y-%m-%d %H:%M", time.localtime(entry.last_use))
    name, size = entry.stem.name[:11], _format_size(entry.size)
    return [entry.kind, name, size, last_use, about or "not recorded"]


def _total(entries: list[Entry]) -> str:
    size = _format_size(sum(entry.size for entry in entries))
    return f"{len(entries):,} {'entry' if len(entries) == 1 else 'entries'}, {size}"


def _format_size(size: int) -> str:
    if size >= 1e9:
        return f"{size / 1e9:,.1f} GB"
    return f"{size / 1e6:.1f} MB" if size >= 1e6 else f"{size / 1e3:.1f} kB"
