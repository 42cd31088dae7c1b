"""A question's choices are in its prompt, and its answer is one that the prompt explains."""

import json

import pytest

from cluster_ds.config import DataConfig
from cluster_ds.data.questions import read_questions
from cluster_ds.errors import UserError
from tests.data.rows.parsing import STORAGES, parse

TEXTS, LETTERS = ["Oak", "Pear", "Tin"], ["A", "B", "C"]
LETTERED = dict(zip(LETTERS, TEXTS, strict=True))
PROMPT = "Which?\nA. Oak\nB. Pear\nC. Tin"
LAYOUTS = {
    "MMLU": {"choices": TEXTS},
    "ARC": {"choices": {"text": TEXTS, "label": LETTERS}},
    "objects": {"choices": [{"label": k, "text": v} for k, v in LETTERED.items()]},
    "MedQA": {"options": LETTERED},
    "AQuA": {"options": [f"{k}){v}" for k, v in LETTERED.items()]},
    "columns": LETTERED | {"D": ""},
    "numbered columns": {f"option_{n}": text for n, text in enumerate(TEXTS, 1)},
}


def exchanges(rows, storage="json", **named):
    parsed, notices = parse([{"question": "Which?", **row} for row in rows], storage, **named)
    return [tuple(m["content"] for m in row.content.messages) for row in parsed], notices


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(
    ("answers", "trained"),
    [([0, 1, 2], LETTERS), ([1, 2, 3], LETTERS), (LETTERS, LETTERS), (TEXTS, TEXTS)],
)
def test_every_layout_gives_the_same_prompt(layout, storage, answers, trained):
    rows = [LAYOUTS[layout] | {"answer": answer} for answer in answers]

    assert exchanges(rows, storage) == ([(PROMPT, answer) for answer in trained], [])


def test_arcs_own_labels_are_kept():
    row = {"choices": {"text": TEXTS[:2], "label": ["1", "2"]}, "answerKey": "1"}

    assert exchanges([row]) == ([("Which?\n1. Oak\n2. Pear", "1")], [])


def test_an_index_is_told_from_a_choice_that_is_a_number():
    def trained(answers):
        return [
            a for _, a in exchanges([{"choices": ["2", "0", "7"], "answer": a} for a in answers])[0]
        ]

    assert trained([0, 1, 2]) == LETTERS
    assert trained(["2", "7"]) == ["2", "7"]


def test_an_index_that_is_in_doubt_gets_a_warning_and_one_out_of_range_is_refused():
    found, (notice,) = exchanges([{"choices": TEXTS, "answer": 1}])
    assert found == [(PROMPT, "B")]
    assert "count the choices from 0" in notice
    with pytest.raises(UserError, match="row 3: the answer 9 is none of the 3 choices"):
        exchanges([{"choices": TEXTS, "answer": n} for n in (0, 1, 9)])


@pytest.mark.parametrize(("layout", "column"), [("MMLU", "choices"), ("columns", "A")])
def test_choices_beside_a_free_answer_are_named_and_can_be_added_or_declined(layout, column):
    rows = [LAYOUTS[layout] | {"answer": "Pears grow on trees."}]
    found, (notice,) = exchanges(rows)

    assert f"set data.columns.choices={column};" in notice
    assert exchanges(rows, choices="none") == (found, [])
    assert exchanges(rows, choices=column) == ([(PROMPT, "Pears grow on trees.")], [])


@pytest.mark.parametrize(
    "row",
    [
        {"question": "Which? (a) Oak (b) Pear (c) Tin", "choices": TEXTS, "answer": "b"},
        {"question": "Oak, Pear or Tin?", "choices": TEXTS, "answer": "Pear"},
        {"question": "One xor zero?", "a": 1, "b": 0, "answer": "1"},
    ],
)
def test_a_row_that_lacks_nothing_is_left_alone(row):
    assert exchanges([row]) == ([(row["question"], row["answer"])], [])


def test_a_question_to_be_answered_has_its_choices(tmp_path):
    (path := tmp_path / "a.json").write_text(json.dumps([{"question": "Which?", **LETTERED}]))
    (question,) = read_questions(DataConfig(path=str(path)), [], [])

    assert question.conversation.messages == [{"role": "user", "content": PROMPT}]
