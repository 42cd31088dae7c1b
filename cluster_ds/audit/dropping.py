"""Decides which rows `data.drop`, `data.drop_rows` and `data.keep_rows` leave out, and why."""

import sys
from collections import defaultdict

import numpy as np

from cluster_ds.audit.counts import LISTED, REASONS
from cluster_ds.audit.findings import Audit
from cluster_ds.config import AUTO, DataConfig
from cluster_ds.console import log
from cluster_ds.data.listed_rows import listed_rows
from cluster_ds.data.loading import Data
from cluster_ds.errors import UserError

_ROWS_NAMED = 5


def drop_reasons(audit: Audit | None, data: Data, settings: DataConfig) -> np.ndarray:
    """Returns, for each row of the pool, None or why it is dropped, such as "refusal,copy".

    `audit` is needed only if `data.drop` is set. This warns of listed rows that are not the pool's.
    """
    reasons = np.full(len(data.pool), None, dtype=object)
    if not settings.drops_rows:
        return reasons
    listed, kept = (_listed_in_pool(name, data, settings) for name in ("drop_rows", "keep_rows"))
    if both := listed & kept:
        log.warning(f"data.keep_rows overrules data.drop_rows, which also has {_named(both)}.")
    by_row: dict[int, set[str]] = defaultdict(set, {row: {LISTED} for row in listed})
    kinds = settings.drop_kinds
    for finding in audit.findings if audit else ():
        if finding.kind in kinds or (finding.safe and AUTO in kinds):
            by_row[finding.row].add(finding.kind)
    for kind, note in audit.notes.items() if audit else ():
        if kind in kinds and not any(kind in found for found in by_row.values()):
            log.info(f"data.drop has {kind}, and the audit flags no such row. {note}")
    for index in np.flatnonzero(np.isin(data.pool.rows, list(by_row.keys() - kept))):
        found = by_row[data.pool.rows[index]]
        reasons[index] = sys.intern(",".join(reason for reason in REASONS if reason in found))
    return reasons


def _listed_in_pool(name: str, data: Data, settings: DataConfig) -> set[int]:
    rows, read = listed_rows(settings, name), data.report.counts.read
    if (unread := {row for row in rows if row >= read}) and read != settings.max_rows:
        raise UserError(
            f"data.{name} has {_named(unread)}, but data.path ends with row {read - 1}. Rows are "
            "numbered from 0 and over all sources, as `row` is in audit.jsonl."
        )
    outside = rows - _among(rows, data.pool.rows)
    if held_out := _among(outside, data.usable.rows):
        say = log.info if name == "keep_rows" else log.warning  # keeping them is what happens
        say(f"data.{name} has no effect on {_named(held_out)}: held-out rows are never dropped.")
    if unused := outside - held_out:
        log.warning(
            f"data.{name} has no effect on {_named(unused)}: the job does not use rows that were "
            "skipped, or that data.max_rows or data.weights leaves out."
        )
    return rows - outside


def _among(rows: set[int], numbers: np.ndarray) -> set[int]:
    return set(numbers[np.isin(numbers, list(rows))].tolist())


def _named(rows: set[int]) -> str:
    text = ", ".join(map(str, sorted(rows)[:_ROWS_NAMED]))
    if len(rows) > _ROWS_NAMED:
        text += f" and {len(rows) - _ROWS_NAMED:,} more"
    return f"rows {text}" if len(rows) > 1 else f"row {text}"
