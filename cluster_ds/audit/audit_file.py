"""audit.jsonl, which has a line for each finding, and audit.json, which sums them up."""

import hashlib
import json
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from cluster_ds.audit.findings import Audit
from cluster_ds.config import DataConfig
from cluster_ds.config.choices import FINDING_KINDS
from cluster_ds.data.decoded_rows import DecodedRows
from cluster_ds.data.loading import Data
from cluster_ds.data.read_report import ReadReport
from cluster_ds.data.templates.template import Template
from cluster_ds.data.tokenizer import Tokenizer
from cluster_ds.errors import UserError, require_known_version
from cluster_ds.files import atomic_write_unlocked

FORMAT_VERSION = 1
FINDINGS_FILE, SUMMARY_FILE = "audit.jsonl", "audit.json"
# Characters kept of a long text. Its end has the question, or the place where it was cut off.
_START, _END = 200, 400
# JSON leaves these as they are, but they would end a line or reorder it in an editor.
_ESCAPED = re.compile("[\x7f-\x9f\u2028-\u202e\u2066-\u2069]")
Line = dict[str, Any]


class _Rows:
    """Finds the source and the text of a row by its number."""

    def __init__(self, texts: DecodedRows, report: ReadReport) -> None:
        self._texts, self._sources = texts, report.sources
        self._ends = np.cumsum([source["read"] for source in report.sources])

    def describe(self, row: int, turn: int) -> Line:
        number = self._ends.searchsorted(row, "right")
        source = self._sources[number]
        examples = self._texts.examples
        texts = self._texts.decode(examples[int(examples.rows.searchsorted(row))])
        turns = len(texts) // 2
        turn = min(turn, turns - 1) % turns  # the other row may be a shorter chat
        return {
            "source": source["name"],
            "source_row": row - int(self._ends[number]) + source["read"],
            "turn": turn,
            "turns": turns,
            "earlier": _clip("\n".join(texts[: 2 * turn])),
            "prompt": _clip(texts[2 * turn]),
            "answer": _clip(texts[2 * turn + 1]),
        }


def _clip(text: str) -> str:
    if (left_out := len(text) - _START - _END) < 50:
        return text
    return f"{text[:_START]} [… {left_out:,} characters …] {text[-_END:]}"


def describe_findings(
    audit: Audit, data: Data, tokenizer: Tokenizer, settings: DataConfig
) -> Iterator[Line]:
    """Yields the lines of audit.jsonl: each finding with what a person needs to judge it."""
    template = Template(settings, tokenizer.backend)
    rows = test_rows = _Rows(DecodedRows(data.usable, tokenizer, template), data.report)
    held_out = set(data.held_out.rows.tolist())
    if data.eval_report:  # its rows have numbers of their own, and no findings
        test_rows = _Rows(DecodedRows(data.held_out, tokenizer, template), data.eval_report)
        held_out = set()
    for finding in audit.findings:
        other_row = other = None
        if finding.other_row is not None:
            other_row = int(finding.other_row)
            other = (test_rows if finding.kind == "leak" else rows).describe(
                other_row, finding.turn
            )
        yield {
            "row": int(finding.row),
            "kind": finding.kind,
            "reason": finding.reason,
            "score": round(float(finding.score), 4),
            "safe": bool(finding.safe),
            "held_out": finding.row in held_out,
            **rows.describe(int(finding.row), int(finding.turn)),
            "likelier": finding.likelier and _clip(finding.likelier),
            "other_row": other_row,
            "other": other,
            "format_version": FORMAT_VERSION,
        }


def count_findings(audit: Audit) -> dict[str, dict[str, int]]:
    """Returns for each kind the number of `findings`, and how many of them are `safe` to drop."""
    found = Counter(finding.kind for finding in audit.findings)
    safe = Counter(finding.kind for finding in audit.findings if finding.safe)
    return {kind: {"findings": found[kind], "safe": safe[kind]} for kind in FINDING_KINDS}


def require_replaceable(folder: Path) -> None:
    """Raises if `folder` has files of the audit's names that the user wrote or edited."""
    findings, summary = folder / FINDINGS_FILE, folder / SUMMARY_FILE
    version = checksum = None
    with suppress(OSError, ValueError, KeyError, TypeError):
        stored = json.loads(summary.read_bytes())
        version, checksum = stored["format_version"], stored["checksum"]
    if checksum:
        require_known_version(version, FORMAT_VERSION, summary)
    if findings.exists() and checksum != _checksum(findings):
        changed = findings
    elif summary.exists() and not checksum:
        changed = summary
    else:
        return
    raise UserError(
        f"{changed} is not as cluster_ds wrote it, and the audit would overwrite it. "
        "Move it away, or choose another output_dir."
    )


def write_audit_file(folder: Path, audit: Audit, lines: Iterable[Line]) -> None:
    """Writes both files. `lines` come from `describe_findings`."""
    require_replaceable(folder)
    with atomic_write_unlocked(folder / FINDINGS_FILE) as tmp:
        with tmp.open("w", encoding="utf-8") as file:
            for line in lines:
                text = json.dumps(line, ensure_ascii=False)
                file.write(_ESCAPED.sub(lambda found: f"\\u{ord(found[0]):04x}", text) + "\n")
        checksum = _checksum(tmp)
    summary = {
        "format_version": FORMAT_VERSION,
        "rows": audit.rows,
        "counts": count_findings(audit),
        "notes": audit.notes,
        "labels": audit.labels,
        "warnings": audit.warnings,
        "checksum": checksum,
    }
    with atomic_write_unlocked(folder / SUMMARY_FILE) as tmp:
        tmp.write_text(json.dumps(summary, indent=2))


def _checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
