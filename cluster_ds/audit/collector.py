"""Collects the checks' findings, and holds back those that may be what the data teaches."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from cluster_ds.audit.findings import Audit, Finding
from cluster_ds.audit.texts import Texts
from cluster_ds.audit.words import Words
from cluster_ds.config.choices import FINDING_KINDS

# Suspects are one kind of row if this share of them is more alike than 99% of the other rows.
# Faults in one of several sources are alike too, but they spread more evenly over the top tenth.
_ALIKE_SHARE, _SHARE_OF_TOP_TENTH = 0.1, 0.4
_MOSTLY_ALIKE = 0.85
_FAULTS = "refusal", "degenerate", "cut_off", "wrong_label"  # of the answer itself
_TOO_COMMON = 0.2  # what this share of the rows does is taken to be intended


class Collector:
    """Holds at most one finding of each kind for a row. The first to be added stays."""

    def __init__(self, texts: Texts, words: Words) -> None:
        self.texts, self.words = texts, words
        self.labels: list[str] = []
        self.warnings: list[str] = []
        self._found: dict[str, dict[int, Finding]] = {kind: {} for kind in FINDING_KINDS}
        self._notes: dict[str, list[str]] = {kind: [] for kind in FINDING_KINDS}

    def add(
        self, index: int, kind: str, reason: str, score: float, safe: bool, **details: Any
    ) -> None:
        if index < self.texts.n_audited:
            row, safe = int(self.texts.rows[index]), bool(safe and index < self.texts.n_pool)
            finding = Finding(row, kind, reason, round(float(score), 3), safe, **details)
            self._found[kind].setdefault(int(index), finding)

    def note(self, kind: str, sentence: str) -> None:
        self._notes[kind].append(sentence)

    def flagged(self, *kinds: str, safe: bool = False) -> np.ndarray:
        """Returns the indices of the rows that have a finding, or a safe one, of one of `kinds`."""
        found = (item for kind in kinds for item in self._found[kind].items())
        return np.unique(np.array([i for i, each in found if each.safe or not safe], np.int64))

    def unexplained(self, indices: np.ndarray) -> np.ndarray:
        """Returns those of `indices` whose answer no check has found fault with so far."""
        return indices[~np.isin(indices, self.flagged(*_FAULTS))]

    def has_fault(self, index: int) -> bool:
        return any(index in self._found[kind] for kind in _FAULTS)

    def withdraw(self, kind: str, indices: Iterable[int]) -> None:
        for index in indices:
            self._found[kind].pop(index, None)

    def spare_if_intended(self, kind: str, suspects: np.ndarray) -> np.ndarray:
        """Keeps `auto` from dropping findings that are common, or that go with certain prompts.

        Returns the suspects whose prompts are the most alike.
        """
        found = self._found[kind]
        distinct, twins = np.unique(self.texts.originals[suspects], return_inverse=True)
        alike = self.words.alike(distinct)
        is_core, is_top = alike > 0.99, alike > 0.9
        share = len(suspects) / self.texts.n_audited
        if kind != "wrong_label" and share > _TOO_COMMON and len(distinct) > 2:
            spared, cause = suspects, f"{share:.0%} of the rows have one"
        elif is_core.sum() >= max(2, _ALIKE_SHARE * len(alike), _SHARE_OF_TOP_TENTH * is_top.sum()):
            # With a second, scattered set of suspects, those that resemble the first stay too.
            least = 0.8 if is_core.mean() < 0.5 else -1
            spared, cause = suspects[alike[twins] > least], "they go with one kind of prompt"
        elif kind == "refusal" and len(alike) > 4 and np.median(alike) > _MOSTLY_ALIKE:
            # Refusals in unknown words are among the other rows, and may fill their top 1%.
            spared, cause = suspects, "they go with one kind of prompt"
        else:
            return suspects[:0]
        for index in spared.tolist():
            reason = f"{found[index].reason} Such answers may be intended, since {cause}."
            score = round(found[index].score / 2, 3)
            found[index] = found[index]._replace(reason=reason, safe=False, score=score)
        self.note(kind, f"Auto keeps {len(spared):,} answers that may be intended, since {cause}.")
        return suspects[is_core[twins]]

    def audit(self) -> Audit:
        """The surest findings come first. Copies do the least harm, so they come last."""
        findings = [finding for of_kind in self._found.values() for finding in of_kind.values()]
        findings.sort(key=lambda each: (each.kind == "copy", -each.score, each.row))
        notes = {
            kind: " ".join(said) or "No row could be judged." for kind, said in self._notes.items()
        }
        return Audit(self.texts.n_audited, findings, notes, self.labels, self.warnings)


def quoted(text: str, most: int = 60) -> str:
    text = " ".join(text.split())
    return f"“{text}”" if len(text) <= most else f"“{text[:most]}…”"
