"""What an audit returns."""

from dataclasses import dataclass
from typing import NamedTuple


class Finding(NamedTuple):
    """One fault of one row. A row can have several, of different kinds."""

    row: int  # counted over all sources, as in the plan
    kind: str  # one of `FINDING_KINDS`
    reason: str  # whole sentences
    score: float  # from 0 to 1; the higher, the sooner the row should be read
    safe: bool  # whether `data.drop=auto` drops the row; never for a held-out one
    likelier: str | None = None  # the answer that the other rows suggest
    other_row: int | None = None  # the row that it copies or conflicts with, or the one it leaks
    turn: int = -1  # which of the row's answers is meant


@dataclass(frozen=True)
class Audit:
    """The findings in the rows of `data.path`, and what the checks could and could not judge."""

    rows: int  # how many were audited, held out or not
    findings: list[Finding]  # the worst first
    notes: dict[str, str]  # for each kind, what its check looked at and what it left unjudged
    labels: list[str]  # sentences on how well the labels can be predicted
    warnings: list[str]  # about the data as a whole, such as held-out answers in another mix
