"""Puts a job's counts of flagged and dropped rows into words, for its log and its report."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping

from cluster_ds.config import Config
from cluster_ds.config.choices import FINDING_KINDS
from cluster_ds.run_summary import AuditCounts

LISTED = "listed"
REASONS = {**FINDING_KINDS, LISTED: "listed rows"}
HARMFUL_SHARE = 0.02  # above this share of the rows, the advice is a warning
_MIN_FAVOURED = 5


def count_reasons(reasons: Iterable[str | None]) -> dict[str, int]:
    """Counts the rows of each kind. A row that has several counts under each."""
    counts = Counter(kind for text in reasons if text for kind in text.split(","))
    return {kind: counts[kind] for kind in REASONS if counts[kind]}


def format_counts(counts: Mapping[str, int]) -> str:
    return ", ".join(f"{REASONS.get(kind, kind)}: {count:,}" for kind, count in counts.items())


def describe_dropped(dropped: int, rows_in_pool: int, by_reason: dict[str, int] | None) -> str:
    kinds = f" ({format_counts(by_reason)})" if by_reason else ""
    were = "was" if dropped == 1 else "were"
    return f"{dropped:,} of the {rows_in_pool:,} rows {were} dropped before selection{kinds}."


def describe_audit(counts: AuditCounts, rows_in_pool: int, config: Config) -> str:
    """Says what the audit found, and what the user can do about it."""
    rows, safe, is_sample = counts["rows"], counts["safe"], counts["rows"] < rows_in_pool
    sample = f"a sample of {rows:,} of " if is_sample else ""
    text = f"An audit of {sample}the {rows_in_pool:,} rows"
    if counts["found"]:
        text += f" flags some ({format_counts(counts['found'])})."
    else:
        text += " flags none, which does not show that they are right."
    if is_sample:
        text += " A sample misses most copies and leaks, and is less sure of wrong labels."
    if counts["found"] and not (safe or config.data.drops_rows):
        text += " None is safe to drop unread."
    elif safe:
        key = "Adding auto to data.drop" if config.data.drop_kinds else "data.drop=auto"
        key += ", with selection.plan=null," if config.selection.plan else ""
        more = "more" if config.data.drops_rows else "of them"
        text += f" {key} would drop {safe:,} {more}, which is {safe / rows:.1%} of those audited."
    if _is_favoured(counts):
        text += (
            " Selection has favoured such rows, so the model is likely to learn their faults: "
            f"copies aside, they are {counts['harmful_kept'] / counts['kept']:.1%} of the kept "
            f"rows, against {counts['harmful'] / rows:.1%} of all."
        )
    return f"{text} `cluster-ds audit` with the same keys shows what was checked, and the rows."


def needs_warning(counts: AuditCounts) -> bool:
    if _is_favoured(counts) and counts["harmful_kept"] > HARMFUL_SHARE * counts["kept"]:
        return True
    return counts["harmful"] > HARMFUL_SHARE * counts["rows"]


def _is_favoured(counts: AuditCounts) -> bool:
    """Whether the plan kept more of the harmful rows than a random draw is likely to."""
    expected = counts["harmful"] * counts["kept"] / counts["rows"]
    return counts["harmful_kept"] >= max(_MIN_FAVOURED, expected + 3 * math.sqrt(expected))
