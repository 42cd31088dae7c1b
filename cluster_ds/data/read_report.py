"""What reading found: the counts of rows, the warnings, and a hash of the rows' content."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import xxhash

from cluster_ds.data.truncation import Truncation

# Increase this whenever the same file would give different tokens. Runs and plans record it.
TOKENISATION = 3
_REASONS_LISTED, _SKIPPED_LISTED = 10, 10_000


@dataclass
class RowCounts:
    read: int = 0
    usable: int = 0
    skipped_empty: int = 0
    skipped_no_response: int = 0
    skipped_by_template: int = 0  # `apply_chat_template` refuses them
    skipped_incomplete: int = 0  # a part of them would not appear in their tokens
    skipped_by_verdict: int = 0  # the user asked for that, so they do not count as lost
    truncated: int = 0
    duplicates: int = 0
    sequences: int = 0  # of the usable rows

    @property
    def lost(self) -> int:
        return self.read - self.skipped_by_verdict - self.usable

    def __str__(self) -> str:
        text = f"{self.read:,} rows read, {self.usable:,} usable"
        if self.sequences > self.usable:
            text += f" as {self.sequences:,} sequences"
        text += (
            f" ({self.truncated:,} truncated, {self.duplicates:,} duplicates); skipped "
            f"{self.skipped_empty:,} empty, {self.skipped_no_response:,} with no response token "
            "left after truncation"
        )
        if self.skipped_by_template:
            text += f", {self.skipped_by_template:,} that the template refuses"
        if self.skipped_incomplete:
            text += f", {self.skipped_incomplete:,} that would lose a part"
        if self.skipped_by_verdict:
            text += f", {self.skipped_by_verdict:,} that data.columns.verdict does not mark as good"
        return text


@dataclass
class ReadReport:
    """The counts, warnings and other facts gathered while reading. It is stored as report.json."""

    template: str
    prompt: str | None = None
    template_text: str | None = None
    counts: RowCounts = field(default_factory=RowCounts)
    truncation: Truncation = field(default_factory=Truncation)
    # Each has its name, entry, shapes, unused columns, and the rows that were read and are usable.
    sources: list[dict[str, Any]] = field(default_factory=list)
    columns: list[str] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)
    largest_token: int = 0
    # A hash of the rows' content. The file format, the template and the tokenizer do not affect it.
    digest: str = ""
    reread: int = 0  # the rows from which format 1 read other content, and so took another hash
    corrected: int = 0  # the same, for format 2
    # For each reason to skip a row or warn of it: how many rows have it, and where the first is.
    findings: dict[str, tuple[int, str]] = field(default_factory=dict)
    # The first rows that were skipped for each reason. Entries of format 3 list none.
    skipped_rows: dict[str, list[int]] = field(default_factory=dict)
    # The sources whose rows were chosen by a split column, and those that lack the named split.
    split_by_column: list[str] = field(default_factory=list)
    unsplit: list[str] = field(default_factory=list)

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "ReadReport":
        counts = RowCounts(**fields["counts"])
        truncation = Truncation(**fields.get("truncation", {}))
        return replace(cls(**fields), counts=counts, truncation=truncation)

    def add_finding(self, reason: str, location: str, count: int = 1) -> None:
        earlier, first = self.findings.get(reason, (0, location))
        self.findings[reason] = earlier + count, first

    def add_skipped(self, reason: str, rows: list[int]) -> None:
        listed = self.skipped_rows.setdefault(reason, [])
        listed += rows[: _SKIPPED_LISTED - len(listed)]

    def describe_findings(self) -> list[str]:
        lines = []
        commonest = sorted(self.findings.items(), key=lambda item: -item[1][0])
        for reason, (count, first) in commonest[:_REASONS_LISTED]:
            others = f" and {count - 1:,} more" if count > 1 else ""
            lines.append(f"{first}{others}: {reason}.")
        if (more := len(commonest) - _REASONS_LISTED) > 0:
            lines.append(f"There are {more:,} more reasons, which fewer rows have.")
        return lines

    def add(self, later: "ReadReport") -> None:
        """Takes in the report of the rows that follow, apart from their hash."""
        for reason, rows in later.skipped_rows.items():
            self.add_skipped(reason, [self.counts.read + row for row in rows])
        for name, count in vars(later.counts).items():
            setattr(self.counts, name, getattr(self.counts, name) + count)
        self.truncation.merge(later.truncation)
        self.sources += later.sources
        self.add_columns(later.columns)
        self.notices += later.notices
        self.largest_token = max(self.largest_token, later.largest_token)
        self.reread += later.reread
        self.corrected += later.corrected
        for reason, (count, first) in later.findings.items():
            self.add_finding(reason, first, count)

    def add_columns(self, names: Iterable[str]) -> None:
        self.columns = list(dict.fromkeys([*self.columns, *names]))

    def extend_digest(self, lines: Iterable[bytes]) -> None:
        """Adds rows' contents to the running hash. Plans store it, so it must never change."""
        digest = self.digest
        for line in lines:
            digest = xxhash.xxh3_128_hexdigest(digest.encode() + line[:-1])
        self.digest = digest
