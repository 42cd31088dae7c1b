"""Writes audit.html, the page on which a person reads the worst rows first."""

import unicodedata
from collections import Counter
from pathlib import Path

import numpy as np

from cluster_ds.audit.audit_file import Line, count_findings
from cluster_ds.audit.counts import count_reasons, format_counts
from cluster_ds.audit.findings import Audit
from cluster_ds.config import DataConfig
from cluster_ds.config.choices import FINDING_KINDS
from cluster_ds.console import printable
from cluster_ds.data.cache_entries import describe_sources
from cluster_ds.data.loading import Data
from cluster_ds.reporting.report_html.command import write_page

_ROWS_OF_A_KIND, _ALIKE_FIRST, _SOURCES_LISTED = 200, 3, 20
_JOINERS = "\u200c\u200d"  # Persian, Indic scripts and emoji need them


def verdict(audit: Audit, settings: DataConfig, reasons: np.ndarray) -> list[str]:
    """Says what was found and what a job would drop, on the page and in the terminal."""
    flagged = len({finding.row for finding in audit.findings})
    found = f"The checks flagged {flagged:,} of {audit.rows:,} rows ({flagged / audit.rows:.1%})"
    if not flagged:
        sentences = ["The checks flagged no row. That does not show that the data is clean."]
    elif safe := len(_safe_rows(audit)):
        sentences = [f"{found}, and data.drop=auto would drop {safe:,} of them."]
    else:
        sentences = [f"{found}. None is safe to drop unread, so data.drop=auto drops nothing."]
    if settings.drops_rows:
        kinds = f" ({format_counts(count_reasons(reasons))})" if reasons.any() else ""
        dropped = f"{np.count_nonzero(reasons):,} of the pool's {len(reasons):,} rows"
        sentences.append(f"With the keys that you gave, a job drops {dropped}{kinds}.")
    limit = "The checks find only some kinds of fault, and miss wrong answers that follow a rule."
    return [*sentences, limit]


def _safe_rows(audit: Audit) -> set[int]:
    return {finding.row for finding in audit.findings if finding.safe}


class PageLines:
    """Keeps what the page shows of the lines of audit.jsonl, which may be millions."""

    def __init__(self) -> None:
        self.by_source: Counter[tuple[str, str]] = Counter()
        self._alike: Counter[int] = Counter()
        self._early: dict[str, list[Line]] = {kind: [] for kind in FINDING_KINDS}
        self._late: dict[str, list[Line]] = {kind: [] for kind in FINDING_KINDS}

    def add(self, line: Line) -> Line:
        self.by_source[line["source"], line["kind"]] += 1
        self._alike[likeness := _likeness(line)] += 1
        lines = self._early if self._alike[likeness] <= _ALIKE_FIRST else self._late
        if len(lines[line["kind"]]) < _ROWS_OF_A_KIND:
            lines[line["kind"]].append(line)
        return line

    def worst(self, kind: str) -> list[Line]:
        """Of many lines that are alike, only the first few come early."""
        lines = (self._early[kind] + self._late[kind])[:_ROWS_OF_A_KIND]
        return [line | {"alike": self._alike[_likeness(line)]} for line in lines]


def write_audit_page(
    folder: Path,
    audit: Audit,
    lines: PageLines,
    data: Data,
    settings: DataConfig,
    reasons: np.ndarray,
) -> Path:
    """Writes the page for the `lines` of audit.jsonl. `reasons` come from `drop_reasons`."""
    # A tick overrules the user's own keys, or `data.drop=auto` if they drop nothing.
    dropped = _safe_rows(audit)
    if settings.drops_rows:
        dropped = set(data.pool.rows[reasons.astype(bool)].tolist())
    by_source = lines.by_source
    sources = [
        (source["name"], source["read"], [by_source[source["name"], k] for k in FINDING_KINDS])
        for source in data.report.sources
    ]
    sources.sort(key=lambda source: -sum(source[2]))
    values = {
        "title": f"Audit of {describe_sources([source['name'] for source in data.report.sources])}",
        "audit": audit,
        "verdict": verdict(audit, settings, reasons),
        "settings": settings,
        "report": data.report,
        "warnings": [*audit.warnings, *data.cuts(serious=True)],
        "kinds": FINDING_KINDS,
        "counts": count_findings(audit),
        "sources": sources[:_SOURCES_LISTED],
        "worst": {kind: lines.worst(kind) for kind in FINDING_KINDS},
        "dropped": dropped,
        "visible": _visible,
    }
    write_page(folder / "audit.html", "audit", values)
    return folder / "audit.html"


def _likeness(line: Line) -> int:
    has_other = line["kind"] in ("conflict", "leak", "copy")
    return hash((line["kind"], line["other_row"] if has_other else line["answer"]))


def _visible(text: str) -> str:
    """Escapes the characters that would be invisible, or would reorder the text around them."""
    return "".join(
        c if c in _JOINERS or unicodedata.category(c) == "Zs" else printable(c)
        for c in text.replace("\r\n", "\n")
    )
