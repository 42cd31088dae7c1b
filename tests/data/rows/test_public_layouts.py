"""Layouts of public data sets and exports: none changes its meaning in silence, or is misjudged."""

import pytest

from cluster_ds.errors import UserError
from tests.data.rows.parsing import ASSISTANT, STORAGES, USER, parse

PAIRS = [{"prompt": f"Add 1 to {n}.", "completion": f"It is {n + n % 2}."} for n in range(4)]


def alternating(rows, **columns):
    return [row | {k: v[n % 2] for k, v in columns.items()} for n, row in enumerate(rows)]


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize(
    "choices",
    [
        {"sol1": "Oak", "sol2": "Tin"},
        {"candidates": ["Oak", "Tin"]},
        {"multiple_choice_targets": ["Oak", "Tin"]},
    ],
)
def test_choices_under_other_names_are_in_the_prompt(choices, storage):
    parsed, notices = parse(
        [{"question": "Which?", **choices, "answer": n} for n in (0, 1)], storage
    )

    assert [[m["content"] for m in row.content.messages] for row in parsed] == [
        ["Which?\nA. Oak\nB. Tin", letter] for letter in "AB"
    ]
    assert notices == []


@pytest.mark.parametrize(
    ("columns", "name"),
    [
        ({"status": ["rejected", "accepted"]}, "status"),
        ({"metadata": [{"is_correct": False}, {"is_correct": True}]}, "metadata.is_correct"),
        ({"completion": ["Wrong one", "Right one"], "label": [False, True]}, "label"),
    ],
)
def test_a_likely_verdict_gets_a_warning_whose_advice_works(columns, name):
    rows = alternating(PAIRS, **columns)
    _, (notice,) = parse(rows)
    kept, notices = parse(rows, verdict=name)

    assert f"data.columns.verdict={name}." in notice
    assert ([row.is_bad for row in kept], notices) == ([True, False] * 2, [])


@pytest.mark.parametrize(
    "rows",
    [
        alternating(PAIRS, status=[0, 1], result=[-1, 1], role=["assistant", "tutor"]),
        alternating(PAIRS, review=["positive", "negative"], meta=[{"score": 0}, {"score": 4}]),
        alternating(PAIRS, options=[{"temperature": 0.7}] * 2),
        alternating(PAIRS, candidates=[["It is 0.", "It is 2.", "It is 4."]] * 2),
        alternating(PAIRS, completion=["No", "Yes"], correct=[False, True]),
        alternating(
            PAIRS, completion=["It is rejected.", "Accepted."], status=["rejected", "accepted"]
        ),
        [
            {"prompt": "How is it?", "completion": f"It is {word} in line {n}.", "label": n % 2}
            for n, word in enumerate(["negative", "positive"] * 2)
        ],
    ],
)
def test_innocent_columns_change_nothing(rows):
    parsed, notices = parse(rows)

    assert [[m["content"] for m in row.content.messages] for row in parsed] == [
        [row["prompt"], row["completion"]] for row in rows
    ]
    assert notices == []


def test_a_row_for_each_turn_is_not_taken_for_documents_in_silence():
    _, (notice,) = parse([{"text": "Hi", "role": "prompter"}, {"text": "Ho", "role": "assistant"}])

    assert "column role is not used" in notice


def test_the_advice_for_a_system_prompt_beside_nested_messages_works():
    rows = [{"request": {"messages": [USER, ASSISTANT], "system": "Be brief."}}]
    _, (notice,) = parse(rows, messages="request.messages")
    (row,), notices = parse(rows, messages="request.messages", system="request.system")

    assert "data.columns.system=request.system" in notice
    assert (row.content.messages[0]["content"], notices) == ("Be brief.", [])


def test_the_path_that_is_offered_for_squad_leads_to_text():
    with pytest.raises(UserError, match=r"fields answers\.text\.0\."):
        parse([{"question": "Hi", "answers": {"text": ["Ho"]}}])
