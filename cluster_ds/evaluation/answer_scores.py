"""Compares a generated answer with its reference."""

import re
from collections import Counter

from cluster_ds.data.templates.template import Template
from cluster_ds.data.templates.tool_calls import Call, CallReader

# Chinese and Japanese have no spaces, so each of their characters counts as a word.
_UNSPACED = "\u3040-\u30ff\u3400-\u9fff"
_WORD = re.compile(rf"[{_UNSPACED}]|[^\W{_UNSPACED}]+")


class AnswerScorer:
    def __init__(self, template: Template) -> None:
        self._template, self._calls_in = template, CallReader(template)

    def __call__(self, answer: str, reference: str) -> dict[str, float]:
        """Returns the scores that apply, each from 0 to 1. Reasoning is left out of both texts."""
        answer, reference = (
            self._template.final_answer(text).strip() for text in (answer, reference)
        )
        scores = {"exact_match": float(answer == reference), "f1": token_f1(answer, reference)}
        if wanted := self._calls_in(reference):
            made = self._calls_in(answer)
            is_same = float(_same_calls(made, wanted))
            names = float(sorted(c.name for c in made) == sorted(c.name for c in wanted))
            scores |= {"exact_match": is_same, "tool_name": names, "tool_call": is_same}
        return scores


def token_f1(answer: str, reference: str) -> float:
    """Returns the harmonic mean of precision and recall over words, without case or punctuation."""
    found, wanted = (Counter(_WORD.findall(text.casefold())) for text in (answer, reference))
    if not wanted:
        return float(answer == reference)
    return 2 * (found & wanted).total() / (found.total() + wanted.total())


def _same_calls(made: list[Call], wanted: list[Call]) -> bool:
    """Parallel calls may come in any order."""
    return len(made) == len(wanted) and all(made.count(c) == wanted.count(c) for c in wanted)
