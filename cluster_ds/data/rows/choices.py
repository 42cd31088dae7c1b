"""Puts a question's choices into its prompt, and turns an answer that is an index into a label."""

import re
from collections import Counter
from dataclasses import dataclass
from string import ascii_uppercase
from typing import Any

from cluster_ds.data.rows.cells import (
    RowNotes,
    as_number,
    as_text,
    is_filled,
    normalise,
    parse_if_json,
)
from cluster_ds.data.rows.conversation import Conversation
from cluster_ds.data.rows.raw_row import NumberText
from cluster_ds.errors import UserError

Choices = dict[str, str]  # each choice's text by its label

CHOICE_LISTS = (
    *("choices", "options", "answer_choices", "answer_options", "endings", "choice_list"),
    *("option_list", "multiple_choice_targets"),
)
# Where each choice has a column of its own, these are the usual names of the first.
_FIRST_COLUMNS = (
    *("a", "opa", "answera", "answer_a", "sol1"),
    *(
        f"{word}{gap}{first}"
        for word in ("option", "choice", "ending")
        for gap in ("", "_", " ")
        for first in "a01"
    ),
)
_LABEL = re.compile(r"\s*\(?([A-Za-z]|\d\d?) ?[.):]\s*")
# The ways in which an answer points at a choice. Of two that fit as many rows, the earlier wins.
_STYLES = ("label", "text", "from 0", "from 1")


class ChoiceReader:
    """Adds the choices that the user named, and any that a source's answers point at."""

    def __init__(self, named: str | None, is_for_training: bool) -> None:
        self._named, self._is_for_training = normalise(named or ""), is_for_training
        self._unsure: set[str] = set()
        self._styles: dict[str, _AnswerStyle | None] = {}  # by the first column of the choices

    def infer(self, rows: list[dict[str, Any]], answers: list[Any]) -> None:
        """Judges the columns by the first rows. `answers` are None for whole conversations."""
        names = {name for row in rows for name in row}
        usual = () if self._named == "none" else (*CHOICE_LISTS, *_FIRST_COLUMNS, "candidates")
        for first in [self._named] if self._named in names else filter(names.__contains__, usual):
            pairs = [
                (choices, answer)
                for row, answer in zip(rows, answers, strict=True)
                if (choices := read_choices([row.get(name) for name in _columns(first, row)]))
            ]
            texts = (text for choices, _ in pairs for text in choices.values())
            style = _AnswerStyle.infer(pairs, first)
            is_lettered = first == self._named or (style and style.name == "label")
            if first == "a" and not is_lettered and all(as_number(t) is not None for t in texts):
                continue  # the operands of a sum are called a and b too
            if first == "candidates" and not (is_lettered or (style and style.is_index)):
                continue  # a response may be the best of several samples
            is_unanswered = not (self._is_for_training or any(answer for _, answer in pairs))
            if pairs or first == self._named:
                self._styles[first] = style
            if not (style or first == self._named or (pairs and is_unanswered)):
                self._unsure.add(first)

    def add(
        self, row: Conversation, values: dict[str, Any], used: set[str], notes: RowNotes
    ) -> list[str]:
        """Returns the columns that it has used."""
        for first, style in self._styles.items():
            names = _columns(first, values)
            if first in self._unsure or not (first == self._named or used.isdisjoint(names)):
                continue
            cells = [values.get(name) for name in names]
            choices: Choices | str | None = read_choices(cells)
            if choices is None and first == self._named:  # they may be written out already
                choices = "\n".join(filter(None, map(as_text, cells)))
            if choices:
                _add_choices(row, choices, style, notes)
                return names
        return []

    @property
    def passed_over(self) -> list[str]:
        """The first column of any choices that the answers do not point at."""
        return [first for first in self._styles if first in self._unsure]


def _columns(first: str, values: dict[str, Any]) -> list[str]:
    """Returns `first` and the columns that count on from it, as B and C do from A."""
    names = [first]
    if isinstance(parse_if_json(values.get(first)), list | dict):
        return names
    while (following := names[-1][:-1] + chr(ord(names[-1][-1]) + 1)) in values:
        names.append(following)
    return names


def read_choices(cells: list[Any]) -> Choices | None:
    """Reads one cell that holds all choices, or a cell for each. Returns None for anything else."""
    labels: Any = None
    texts = parse_if_json(cells[0], numbers_as_typed=True) if len(cells) == 1 else list(cells)
    if isinstance(texts, list) and texts and all(isinstance(item, dict) for item in texts):
        texts = {key: [item.get(key) for item in texts] for key in texts[0]}
    if isinstance(texts, list) and texts and isinstance(texts[0], tuple):  # an Arrow map
        texts = dict(texts)
    if isinstance(texts, dict):
        if all(len(str(key)) == 1 for key in texts):
            labels, texts = list(texts), list(texts.values())
        else:
            labels = texts.get("label", texts.get("key"))
            texts = texts.get("text", texts.get("value"))
    if not isinstance(texts, list) or any(isinstance(text, list | dict) for text in texts):
        return None
    texts = [as_text(text).strip() for text in texts]
    while texts and not texts[-1]:  # a table has as many columns as its longest row needs
        texts.pop()
    own = [found for text in texts if (found := _LABEL.match(text))]
    if len(own) == len(texts) and "".join(f[1] for f in own).upper() == ascii_uppercase[: len(own)]:
        labels, texts = [found[1] for found in own], [f.string[f.end() :] for f in own]
    if not isinstance(labels, list):
        labels = ascii_uppercase if len(texts) <= 26 else range(1, len(texts) + 1)
    choices = {as_text(label): text for label, text in zip(labels, texts, strict=False)}
    return choices if len(choices) == len(texts) > 1 else None


@dataclass(frozen=True)
class _AnswerStyle:
    """How a source's answers point at their choices. One row alone often cannot show that."""

    name: str
    is_guess: bool = False

    @classmethod
    def infer(cls, rows: list[tuple[Choices, Any]], first_column: str) -> "_AnswerStyle | None":
        """Returns the style that fits most answers, or None if they are free text."""
        rows = [(choices, answer) for choices, answer in rows if is_filled(answer)]
        fits = Counter(
            style for choices, answer in rows for style in _STYLES if _label(choices, answer, style)
        )
        best = [style for style in _STYLES if fits[style] == max(fits.values(), default=0)]
        if fits[best[0]] <= len(rows) / 2:
            return None
        is_typed_index = all(isinstance(answer, int | NumberText) for _, answer in rows)
        if best[0] == "text" and is_typed_index and len(best) > 1:
            return cls(best[1], is_guess=True)
        if best == ["from 0", "from 1"]:
            if first_column[-1] in "01":  # option1, option2 and so on
                return cls(f"from {first_column[-1]}")
            return cls("from 0", is_guess=True)
        return cls(best[0])

    @property
    def is_index(self) -> bool:
        return self.name.startswith("from")


def _add_choices(
    row: Conversation, choices: Choices | str, style: _AnswerStyle | None, notes: RowNotes
) -> None:
    """Adds the choices to the last question, unless it already shows what its answer needs."""
    question = next((m for m in reversed(row.messages) if m["role"] == "user"), None)
    if question is None or is_shown(choices, f"{question['content']}\n{row.input}", style):
        return
    notes.corrected = True
    if isinstance(choices, str):
        lines = choices
    else:
        lines = "\n".join(f"{label}. {text}" for label, text in choices.items())
        if style and style.is_index and row.trained:
            _replace_index(row.messages[row.trained[-1]], choices, style, notes)
    if row.input:  # it follows the instruction, and may be the question itself
        row.input += f"\n{lines}"
    else:
        question["content"] += f"\n{lines}"


def is_shown(choices: Choices | str, prompt: str, style: _AnswerStyle | None = None) -> bool:
    if isinstance(choices, str):
        return choices in prompt
    needs_labels = style is not None and style.name != "text"
    before = r"(?<!\w)\w\w? ?[.):]\s*" if needs_labels else r"(?<!\w)"
    # Compiling a pattern is slow, so the plain search goes first.
    return all(text in prompt for text in choices.values()) and all(
        re.search(rf"{before}{re.escape(text)}(?!\w)", prompt) for text in choices.values()
    )


def _replace_index(
    answer: dict[str, Any], choices: Choices, style: _AnswerStyle, notes: RowNotes
) -> None:
    fix = "write each answer as its choice's letter or text"
    if not (label := _label(choices, answer["content"], style.name)):
        if as_number(answer["content"]) is None:
            return
        raise UserError(
            f"{notes.location}: the answer {answer['content'][:40]} is none of the {len(choices)} "
            f"choices, which the other answers count {style.name}. Correct the row, or {fix}."
        )
    answer["content"] = label
    if style.is_guess:
        notes.warnings.append(
            f"whose answer is taken to count the choices {style.name}, though the first rows "
            f"allow another reading. If that is wrong, {fix}."
        )


def _label(choices: Choices, answer: Any, style: str) -> str | None:
    """Returns the label of the choice that `answer` points at in this style, if there is one."""
    text = as_text(answer).strip()
    if style == "label":
        given = (found[1] if (found := _LABEL.match(text)) else text).casefold()
        return next((label for label in choices if label.casefold() == given), None)
    if style == "text":
        return next((label for label in choices if choices[label] == text), None)
    if not re.fullmatch(r"[0-9]{1,9}(\.0)?", text):
        return None
    index = int(float(text)) - (style == "from 1")
    return list(choices)[index] if 0 <= index < len(choices) else None
