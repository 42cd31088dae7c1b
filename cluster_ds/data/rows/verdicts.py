"""Reads a column that marks each answer as good or bad, and tells it from a class label."""

import functools
import re
from collections import defaultdict
from typing import Any

from cluster_ds.config import ColumnsConfig
from cluster_ds.data.rows.advice import column_override
from cluster_ds.data.rows.cells import (
    RowNotes,
    as_number,
    as_text,
    is_filled,
    normalise,
    parse_if_json,
)
from cluster_ds.data.rows.columns import CONVERSATIONS, NO_COLUMN, SCORES
from cluster_ds.errors import UserError

# In these columns, true marks a bad answer.
_FAULTS = ("rejected", "bad", "wrong", "incorrect", "hallucinated", "thumbs_down", "flagged")
_MERITS = (
    *("label", "kto_tag", "verdict", "judgement", "judgment", "feedback", "preference"),
    *("correct", "correctness", "good", "chosen", "accepted", "approved", "preferred", "desirable"),
    *("passed", "pass", "success", "resolved", "helpful", "liked", "thumbs", "thumbs_up", "vote"),
)
# A score is a verdict only if it has two values.
_NAMES = {
    *_FAULTS,
    *_MERITS,
    *(f"{prefix}_{name}" for name in (*_MERITS, *SCORES) for prefix in ("user", "human", "answer")),
    *SCORES,
}
_GOOD = (
    *("good", "correct", "chosen", "accepted", "accept", "approved", "desirable", "pass"),
    *("passed", "up", "thumbs_up", "like", "liked", "positive", "helpful", "success", "👍"),
)
_BAD = (
    *("bad", "incorrect", "wrong", "rejected", "reject", "undesirable", "fail", "failed"),
    *("down", "thumbs_down", "dislike", "disliked", "negative", "unhelpful", "failure", "👎"),
)
_CLASS_WORD = re.compile("yes|no|true|false|positive|negative|neutral|0|1")
_SWITCHES = {"yes": 1.0, "y": 1.0, "no": 0.0, "n": 0.0}


class VerdictReader:
    """Applies the verdicts that the user named, and refuses any others that mark a bad answer."""

    def __init__(self, columns: ColumnsConfig, is_for_training: bool) -> None:
        name = normalise(columns.verdict or "")
        is_declined = ("verdict", name) in NO_COLUMN
        self.named = [name] if name and not is_declined else []
        self._looks_for_others = is_for_training and not is_declined
        # To name these columns is the documented way to train every answer of a KTO file.
        self._only_warns = columns.response == "completion" or columns.messages == "messages"
        self._has_named = False
        self._cleared: set[str] = set()  # columns with a verdict's name that hold something else
        self._doubtful: set[str] = set()  # labels that may as well be classes

    def infer(self, rows: list[dict[str, Any]], answers: list[Any]) -> None:
        """Judges the columns by the first rows. `answers` are None for whole conversations."""
        names = {name for row in rows for name in row}
        self._has_named = not names.isdisjoint(self.named)
        for name in filter(_has_verdicts_name, names):
            pairs = [
                (row[name], as_text(answer) or _last_turn(row))
                for row, answer in zip(rows, answers, strict=True)
                if is_filled(row.get(name))
            ]
            if not _holds_verdicts(name, [value for value, _ in pairs]):
                self._cleared.add(name)
            elif name.endswith("label") and (classes := _answer_of_each_label(pairs)):
                if _are_classes(classes, len(pairs)):
                    self._cleared.add(name)
                elif len(pairs) > len(classes):
                    self._doubtful.add(name)

    def is_left_out(self, values: dict[str, Any], location: str) -> bool:
        """An answer that lacks the verdict which others have is not known to be good."""
        if not self.named:
            return False
        (name,) = self.named
        self._has_named |= name in values
        good = _is_good(name, value := values.get(name))
        if good is None and is_filled(value):
            raise UserError(
                f"{location}: data.columns.verdict names {name}, but {as_text(value)[:40]} says "
                "neither good nor bad. Use true and false, 1 and 0, or good and bad."
            )
        return self._has_named and not good

    def require_no_bad_answer(
        self, values: dict[str, Any], used: set[str], notes: RowNotes
    ) -> None:
        if not self._looks_for_others or self._has_named:
            return
        for name in filter(_has_verdicts_name, values):
            if name in used or name in self._cleared or _is_good(name, values[name]) is not False:
                continue
            fix = (
                f"To train only the good answers, set {column_override('verdict', name)}. If the "
                "column does not judge the answers, set data.columns.verdict=none."
            )
            if self._only_warns or name in self._doubtful:
                notes.warnings.append(f"whose {name} may mark a bad answer. It is trained. {fix}")
            else:
                raise UserError(
                    f"{notes.location}: {name}={as_text(values[name])} marks this answer as bad, "
                    f"so this is preference data, which needs a method such as KTO. {fix}"
                )


@functools.lru_cache(maxsize=4096)
def _has_verdicts_name(name: str) -> bool:
    return _bare(name) in _NAMES


def _bare(name: str) -> str:
    """Returns "correct" for "is correct", "is_correct" and "meta.is_correct"."""
    return name.rpartition(".")[2].replace(" ", "_").removeprefix("is_")


def _last_turn(row: dict[str, Any]) -> str:
    turns = next((parse_if_json(row[name]) for name in CONVERSATIONS if row.get(name)), None)
    last = turns[-1] if isinstance(turns, list) and turns else None
    return as_text(last.get("content", last.get("value"))) if isinstance(last, dict) else ""


def _is_good(column: str, value: Any) -> bool | None:
    """Returns what a verdict says of its answer, or None if `value` is no verdict."""
    word = as_text(value).strip().casefold().replace(" ", "_")
    if word in _GOOD or word in _BAD:
        return word in _GOOD
    number = _SWITCHES.get(word, as_number(word))
    if number not in (-1, 0, 1):
        return None
    return (number == 1) != (_bare(column) in _FAULTS)


def _holds_verdicts(column: str, values: list[Any]) -> bool:
    """Returns whether a column's values are verdicts, and not a scale or a set of classes."""
    words = {as_text(value).strip().casefold() for value in values if is_filled(value)}
    if column.endswith("label") and words & {"positive", "negative", "up", "down"}:
        return False
    if column.endswith(SCORES) and len(words) < 2:  # a placeholder, such as 0 or -1
        return False
    numbers = {as_number(word) for word in words} - {None}
    others = [word for word in words if _is_good(column, word) is None]
    return numbers <= {-1, 0, 1} and len(others) <= len(words) / 2


def _answer_of_each_label(rows: list[tuple[Any, str]]) -> list[str]:
    """Given (label, answer) pairs, returns each label's answer, if each has just one of its own."""
    answers: dict[str, set[str]] = defaultdict(set)
    for label, answer in rows:
        words = re.findall(r"\w+", text := answer.strip().casefold())
        # "No, because…" and "The review is negative." both give a class.
        stated = [w for w in words[:1] + words[-1:] if w.isalpha() and _CLASS_WORD.fullmatch(w)]
        answers[as_text(label)].add(stated[0] if stated else text)
    every = [answer for own in answers.values() for answer in own]
    return every if len(every) == len(answers) == len(set(every)) else []


def _are_classes(answers: list[str], n_rows: int) -> bool:
    """Returns whether the answers of `n_rows` rows are names of classes, and not stock replies."""
    if all(map(_CLASS_WORD.fullmatch, answers)):
        return True
    # In a file that is sorted by class, the first rows show only one.
    is_repeated = n_rows > len(answers) if len(answers) > 1 else n_rows >= 100
    return is_repeated and all(
        0 < len(answer.split()) <= 3 and not answer.endswith((".", "!", "?")) for answer in answers
    )
