"""Judges the answers that are none of the usual labels, by their form, so a rare label passes."""

import bisect

import numpy as np

from cluster_ds.audit.collector import Collector, quoted
from cluster_ds.audit.label_set import FREE, LabelSet
from cluster_ds.audit.wording import addresses_user, sounds_reluctant
from cluster_ds.audit.words import ANSWER

_SENTENCE_ENDS = tuple(".!?\u3002\uff01\uff1f\u0964")  # Latin, full-width and Devanagari
_MIN_SCORE = 0.15  # among free text, a label must score this much to be expected


class OddAnswers:
    """Finds the start of a label, a sentence in place of a label, and a stock reply."""

    def __init__(self, found: Collector, labels: LabelSet, usual: np.ndarray) -> None:
        """`usual` are the labels that a prompt can call for. It may include `FREE`."""
        self._found, self._labels, self._usual = found, labels, usual
        self._least = _MIN_SCORE if FREE in usual else -np.inf
        self._sorted = sorted((labels.names[label].casefold(), label) for label in usual)

    def judge(self, index: int, scores: np.ndarray, is_sure: bool = True) -> None:
        """`scores` has the score of every label for the row's prompt."""
        found, labels = self._found, self._labels
        answer, label = found.texts.answers[index], labels.of_row[index]
        best = self._usual[scores[self._usual].argmax()]
        likelier, n_words = labels.names[best], found.words.lengths[index, ANSWER]
        if found.has_fault(index):
            return
        if whole := self._completion(answer, scores):
            reason = f"The answer is only the start of {quoted(whole)}, which suits the prompt."
            found.add(index, "cut_off", reason, 0.95, is_sure, likelier=whole)
            return
        if answer.casefold().rstrip(".") in found.texts.prompts[index].casefold():
            return  # the prompt offers this answer
        is_reluctant = n_words >= 2 and sounds_reluctant(answer)
        is_sentence = n_words >= 3 and answer.endswith(_SENTENCE_ENDS)
        if is_sentence and best != FREE and FREE not in self._usual:
            is_reluctant |= addresses_user(answer)
        if best == FREE:
            if label != FREE and (is_reluctant or (is_sentence and n_words >= 4)):
                reason = f"{labels.sizes[label]:,} unrelated prompts get this same reply."
                found.add(index, "refusal", reason, 0.9 if is_reluctant else 0.5, is_reluctant)
        elif is_reluctant or (is_sentence and not likelier.endswith(_SENTENCE_ENDS)):
            explains_label = answer.casefold().startswith(likelier.casefold()) and not is_reluctant
            if scores[best] > self._least and not explains_label:
                kind = "refusal" if is_reluctant or label != FREE else "wrong_label"
                reason = "A sentence stands where similar prompts have a label."
                is_safe = is_sure and kind == "refusal"
                found.add(index, kind, reason, 0.9, is_safe, likelier=likelier)

    def _completion(self, answer: str, scores: np.ndarray) -> str | None:
        """Returns a label that starts with `answer` and is among the likeliest for the prompt."""
        start = answer.casefold()
        first, end = (bisect.bisect(self._sorted, (start + last,)) for last in ("\0", "\U0010ffff"))
        if first == end or not any(map(str.isalpha, start)):  # 1 is not the start of 10
            return None
        whole = max((label for _, label in self._sorted[first:end]), key=scores.__getitem__)
        is_likely = scores[whole] > self._least and (scores[self._usual] > scores[whole]).sum() < 3
        return self._labels.names[whole] if is_likely else None
