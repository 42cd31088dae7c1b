"""Finds the data's labels: the answers that recur, such as a class, an intent, or yes and no."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
from scipy.stats import chi2_contingency

from cluster_ds.audit.collector import quoted
from cluster_ds.audit.texts import Texts

FREE = 0  # the label of every answer that does not recur
MIN_ROWS, _MAX_LABELS = 5, 1023  # an answer is a label if so many different prompts have it
_RARE_SPELLING = 0.1
_SHIFTED = 0.1  # the share of the rows that must change their label, beyond chance, for a warning


@dataclass(frozen=True)
class LabelSet:
    of_row: np.ndarray  # [rows]
    names: list[str]
    sizes: np.ndarray  # [labels], the different prompts in the pool that have it

    @classmethod
    def of(cls, texts: Texts, fitted: np.ndarray, evidence: np.ndarray) -> "LabelSet":
        """Takes the labels from `fitted`, which is a sample of `evidence`."""
        ids = texts.answer_ids
        answers, counts = np.unique(ids[fitted], return_counts=True)
        order = np.argsort(-counts, kind="stable")[:_MAX_LABELS]
        order = order[counts[order] >= MIN_ROWS]
        numbers = np.full(ids.max() + 1, FREE)
        numbers[answers[order]] = 1 + np.arange(len(order))
        names = [""] * (1 + len(order))
        spellings = Counter((numbers[ids[index]], texts.answers[index]) for index in fitted)
        for (label, spelling), _ in reversed(spellings.most_common()):  # the commonest wins
            if label != FREE:
                names[label] = spelling
        return cls(numbers[ids], names, np.bincount(numbers[ids[evidence]], minlength=len(names)))

    def misspelt(self, texts: Texts, indices: np.ndarray) -> np.ndarray:
        """Returns those of `indices` that have their label in a rare case or spacing."""
        indices = indices[self.of_row[indices] != FREE]
        labels = self.of_row[indices]
        pairs = zip(indices, labels, strict=True)
        differs = np.fromiter((texts.answers[i] != self.names[label] for i, label in pairs), bool)
        is_rare = np.bincount(labels, differs) <= _RARE_SPELLING * np.bincount(labels)
        return indices[differs & is_rare[labels]]

    def listed(self, labels: np.ndarray) -> str:
        names = [quoted(self.names[label], 30) for label in labels if label != FREE]
        if len(names) > 4:
            return f"{', '.join(names[:3])} and {len(names) - 3:,} more labels"
        return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))

    def held_out_warning(self, texts: Texts) -> str | None:
        """Says if data.eval_path has the labels in other shares, as it does when a rule erred."""
        parts = self.of_row[: texts.n_pool], self.of_row[texts.n_audited :]
        counts = np.stack([np.bincount(part, minlength=len(self.names)) for part in parts])
        if not counts[1].any():
            return None
        pool, held_out = counts / counts.sum(1, keepdims=True)
        gaps = np.abs(pool - held_out)
        by_chance = np.sqrt(2 / np.pi * pool * (1 - pool) / counts[1].sum())
        is_significant = chi2_contingency(counts[:, counts.any(0)]).pvalue < 0.001
        if (gaps - by_chance).sum() / 2 < _SHIFTED or not is_significant:
            return None
        label = 1 + gaps[1:].argmax()
        return (
            "The held-out answers are mixed otherwise than the pool's: "
            f"{quoted(self.names[label])} is {pool[label]:.0%} of the pool and "
            f"{held_out[label]:.0%} of the held-out rows. If that is not by design, many of the "
            "pool's labels may be wrong by a rule, and an audit finds few of those."
        )
