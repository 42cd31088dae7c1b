"""An answer that is marked as bad is never trained in silence, and class labels are no verdicts."""

import json

import pytest

from cluster_ds.config import ColumnsConfig, DataConfig
from cluster_ds.data.questions import read_questions
from cluster_ds.errors import UserError
from tests.data.reading import expected, tokens
from tests.data.rows.parsing import STORAGES, parse

PAIRS = [{"instruction": f"Add 1 to {n}.", "output": f"It is {n + n % 2}."} for n in range(4)]
CHATS = [
    {
        "messages": [
            {"role": r, "content": c}
            for r, c in zip(("user", "assistant"), p.values(), strict=True)
        ]
    }
    for p in PAIRS
]


def judged(rows, column, bad, good):
    return [row | {column: good if n % 2 else bad} for n, row in enumerate(rows)]


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("rows", [PAIRS, CHATS])
@pytest.mark.parametrize(
    ("column", "bad", "good"),
    [
        ("label", False, True),
        ("Label", 0, 1),
        ("label", -1.0, 1.0),
        ("label", "undesirable", "desirable"),
        ("kto_tag", "FALSE", "TRUE"),
        ("is_correct", "no", "yes"),
        ("feedback", "thumbs down", "thumbs up"),
        ("reward", 0, 1),
        ("rejected", True, False),
    ],
)
def test_a_verdict_is_refused_until_it_is_named_or_declined(rows, storage, column, bad, good):
    rows = judged(rows, column, bad, good)
    with pytest.raises(UserError, match=r"(?i)row 1: .*preference data.*verdict=" + column):
        parse(rows, storage)

    kept, notices = parse(rows, storage, verdict=column)
    assert [row.content is not None for row in kept] == [False, True, False, True]
    every, more = parse(rows, storage, verdict="none")
    assert all(row.content for row in every)
    assert notices == more == []


@pytest.mark.parametrize(
    ("labels", "answers"),
    [
        ([0, 1, 0, 1], ["ham", "spam", "ham", "spam"]),
        ([0, 1], ["negative", "positive"]),
        ([0, 1, 0], ["The review is negative.", "It is positive.", "I find it negative."]),
        ([False, True, True], ["No, as it is odd.", "Yes, as it is even.", "Yes."]),
        ([0, 1, 2], ["It is news.", "It is sport.", "It is art."]),
        (["negative", "positive"], ["I am sorry.", "I am glad."]),
        ([True, True], ["It is 2.", "It is 3."]),
    ],
)
def test_a_class_label_and_good_verdicts_pass_without_a_word(labels, answers):
    rows = [
        {"prompt": "a", "completion": c, "label": v} for v, c in zip(labels, answers, strict=True)
    ]
    for named in {}, {"response": "label"}:
        parsed, notices = parse(rows, **named)
        assert all(row.content for row in parsed)
        assert notices == []


def test_a_text_and_its_label_need_only_the_response_named():
    (row,), notices = parse([{"text": "Dull.", "label": 0}], response="label")

    assert ([m["content"] for m in row.content.messages], notices) == (["Dull.", "0"], [])


def test_naming_ktos_own_column_trains_every_answer_with_a_warning():
    rows = [{"prompt": p["instruction"], "completion": p["output"]} for p in PAIRS]
    parsed, (notice,) = parse(judged(rows, "label", False, True), response="completion")

    assert all(row.content for row in parsed)
    assert "data.columns.verdict=label" in notice


def test_a_named_verdict_must_be_one():
    with pytest.raises(UserError, match=r"row 1: .* 3 says neither good nor bad"):
        parse(judged(PAIRS, "stars", 3, 5), verdict="stars")


def test_bad_answers_keep_their_numbers_and_do_not_count_as_lost(load):
    rows = [*judged(PAIRS, "ok", 0, 1), PAIRS[0] | {"ok": None}]
    data = load(rows, columns=ColumnsConfig(verdict="ok"))

    assert tokens(data) == expected(PAIRS[1::2])
    assert data.pool.rows.tolist() == [1, 3]
    assert (data.report.counts.skipped_by_verdict, data.report.counts.skipped_empty) == (3, 0)


@pytest.mark.parametrize("verdict", [None, "label"])
def test_every_question_is_answered_whatever_its_verdict(tmp_path, verdict):
    (path := tmp_path / "a.json").write_text(json.dumps(judged(PAIRS, "label", False, True)))
    settings = DataConfig(path=str(path), columns=ColumnsConfig(verdict=verdict))
    questions = list(read_questions(settings, [], []))

    assert [bool(question.conversation) for question in questions] == [True] * 4
    assert bool(questions[0].reference) == (verdict is None)
