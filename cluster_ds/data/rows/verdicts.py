"""Reads a column that marks each answer as good or bad, and tells it from a class label."""

import functools
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, Literal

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

# What a column with a verdict's name holds. A doubtful one may as well hold classes.
_Kind = Literal["verdict", "doubtful", "other"]

# In these columns, true marks a bad answer.
_FAULTS = ("rejected", "bad", "wrong", "incorrect", "hallucinated", "thumbs_down", "flagged")
_MERITS = (
    *("label", "kto_tag", "verdict", "judgement", "judgment", "feedback", "preference"),
    *("correct", "correctness", "good", "chosen", "accepted", "approved", "preferred", "desirable"),
    *("passed", "pass", "success", "resolved", "helpful", "liked", "thumbs", "thumbs_up", "vote"),
)
# These as often describe what a row is about, and 0 may mean success. So only words count in them.
_LOOSE = ("status", "review", "review_status", "result", "outcome", "grade", "evaluation")
# A score is a verdict only if it has two values.
_NAMES = {
    *_LOOSE,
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
_SENTIMENTS = ("positive", "negative", "neutral")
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
        self._kinds: dict[str, _Kind] = {}  # of the columns that have a verdict's name

    def infer(self, rows: list[dict[str, Any]], answers: list[Any]) -> None:
        """Judges the columns by the first rows. `answers` are None for whole conversations."""
        pairs: dict[str, list[tuple[Any, str]]] = defaultdict(list)
        for row, answer in zip(rows, answers, strict=True):
            for name, value in _possible_verdicts(row):
                pairs[name].append((value, as_text(answer) or _last_turn(row)))
        has_completion = any("completion" in row for row in rows)
        self._kinds = {name: _kind_of(name, pairs[name], has_completion) for name in pairs}

    def track(self, values: dict[str, Any]) -> None:
        """Must see every row before it is judged."""
        for name in self.named:
            self._has_named |= name in values

    def is_left_out(self, values: dict[str, Any], location: str) -> bool:
        """An answer that lacks the verdict which others have is not known to be good."""
        if not self.named:
            return False
        (name,) = self.named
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
        for name, value in _possible_verdicts(values):
            kind = self._kinds.get(name, "other" if _bare(name) in _LOOSE else "verdict")
            if name in used or kind == "other" or _is_good(name, value) is not False:
                continue
            fix = (
                f"To train only the good answers, set {column_override('verdict', name)}. If the "
                "column does not judge the answers, set data.columns.verdict=none."
            )
            if self._only_warns or kind == "doubtful" or name not in values:
                notes.warnings.append(f"whose {name} may mark a bad answer. It is trained. {fix}")
            else:
                raise UserError(
                    f"{notes.location}: {name}={as_text(value)} marks this answer as bad, "
                    f"so this is preference data, which needs a method such as KTO. {fix}"
                )


def _possible_verdicts(row: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    """Yields the filled columns with a verdict's name, and such fields as metadata.is_correct."""
    for column, cell in row.items():
        if not isinstance(cell, dict):
            if _has_verdicts_name(column) and is_filled(cell):
                yield column, cell
            continue
        for key, value in cell.items():
            if _has_verdicts_name(name := normalise(str(key))) and is_filled(value):
                yield f"{column}.{name}", value


def _kind_of(column: str, pairs: list[tuple[Any, str]], has_completion: bool) -> _Kind:
    """Judges a column by its (value, answer) pairs."""
    words = {as_text(value).strip().casefold() for value, _ in pairs}
    if not _holds_verdicts(column, words):
        return "other"
    if _bare(column) in _LOOSE:
        is_stated = all(as_text(value).casefold() in answer.casefold() for value, answer in pairs)
        return "other" if is_stated else "doubtful"
    if not (classes := _answer_of_each_label(pairs)):
        return "verdict"
    is_repeated = len(pairs) > len(classes)
    are_class_words = all(map(_CLASS_WORD.fullmatch, classes))
    if not column.endswith("label"):  # a column `correct` may go with the answers "Yes" and "No"
        return "other" if are_class_words and is_repeated and len(classes) > 1 else "verdict"
    is_kto = has_completion and words <= {"true", "false"}  # TRL's layout
    if are_class_words or (_are_names(classes, len(pairs)) and not is_kto):
        return "other"
    return "doubtful" if is_repeated else "verdict"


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


def _holds_verdicts(column: str, words: set[str]) -> bool:
    """Returns whether a column's values are verdicts, and not a scale or a set of classes."""
    if _bare(column) in _LOOSE and words.isdisjoint({*_GOOD, *_BAD} - {*_SENTIMENTS}):
        return False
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
        stated += [word for word in words if word in _SENTIMENTS]
        answers[as_text(label)].add(stated[0] if stated else text)
    every = [answer for own in answers.values() for answer in own]
    return every if len(every) == len(answers) == len(set(every)) else []


def _are_names(answers: list[str], n_rows: int) -> bool:
    """Returns whether the answers of `n_rows` rows are names of classes, and not stock replies."""
    # In a file that is sorted by class, the first rows show only one.
    is_repeated = n_rows > len(answers) if len(answers) > 1 else n_rows >= 100
    return is_repeated and all(
        0 < len(answer.split()) <= 3 and not answer.endswith((".", "!", "?")) for answer in answers
    )
