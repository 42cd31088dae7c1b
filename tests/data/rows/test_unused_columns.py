import pytest

from tests.data.rows.parsing import ASSISTANT, USER, content, parse

CHAT, PAIR = {"messages": [USER, ASSISTANT]}, {"instruction": "Hi", "output": "Ho"}
WITH_SYSTEM = {"messages": [{"role": "system", "content": "Be exact."}, USER, ASSISTANT]}
TEXT, IDS = {"text": "Hi"}, {"input_ids": [1, 2]}


@pytest.mark.parametrize(
    ("row", "column", "value"),
    [
        (WITH_SYSTEM, "System", "Be kind."),
        (TEXT, "system", "Be kind."),
        (TEXT, "tools", [{"name": "f"}]),
        (TEXT, "chat_template_kwargs", {"a": 1}),
        (IDS, "system", "Be kind."),
        (CHAT, "input", "More"),
        (CHAT, "history", [["a", "b"]]),
        (CHAT, "prompt", "Other"),
        (CHAT, "conversations", [USER]),
        (CHAT, "documents", [{"text": "a"}]),
        (CHAT, "enable_thinking", False),
        (CHAT, "weight", 0.5),
        (CHAT, "labels", [1, 2]),
        (PAIR, "reasoning", "Hm"),
        (PAIR, "thinking", "Hm"),
        (PAIR, "text", "A passage"),
        (PAIR, "answer", "Other"),
        (PAIR | {"input": "a"}, "context", "b"),
        (PAIR, "passage", "A passage"),
        (PAIR, "CONTEXTS", ["One", "Two"]),
        (PAIR, "options", "a ) 1 , b ) 2"),
        (CHAT, "choices", ["Oak", "Pear"]),
        (PAIR, "score", 3.5),
        (PAIR, "image_url", "a.png"),
    ],
)
def test_a_recognised_column_that_is_not_used_gets_one_warning(row, column, value):
    rows, (notice,) = parse([row | {column: None}, row | {column: value}, row | {column: value}])

    assert notice.startswith(f"row 2 is the first row whose column {column} is not used")
    assert rows[0].content == rows[1].content


@pytest.mark.parametrize(
    ("row", "named"),
    [
        (PAIR | {"text": "### Hi ### Ho", "id": 1, "source": "a", "category": "b"}, {}),
        (PAIR | {"system": "Be kind.", "input": "a", "history": [["a", "b"]]}, {}),
        (PAIR | {"better": "Yes"}, {"response": "better"}),
        (PAIR | {"output": "<think>Hm</think>Ho", "reasoning": "Hm"}, {}),
        (PAIR | {"instruction": "Read this. Hi", "passage": "Read this."}, {}),
        (PAIR | {"score": 3.5}, {"verdict": "none"}),
        (TEXT | {"score": 3.5, "label": 0}, {}),
        (CHAT | {"prompt": "Hi", "tools": [], "input": ""}, {}),
        (WITH_SYSTEM | {"system": [{"text": "Be exact."}]}, {}),
        (IDS | {"labels": [-100, 2], "attention_mask": [1, 1]}, {}),
    ],
)
def test_a_column_that_is_used_or_says_nothing_new_gets_none(row, named):
    assert parse([row], **named)[1] == []


def test_a_named_column_that_its_schema_cannot_use_gets_a_warning():
    _, (notice,) = parse([CHAT | {"passage": "More"}], input="passage")

    assert "column passage is not used" in notice


def test_a_reasoning_column_is_trained_once_it_is_named():
    (row,), notices = parse([PAIR | {"steps": "Hm"}], reasoning="steps")

    assert row.content.messages == [USER, ASSISTANT | {"reasoning_content": "Hm"}]
    assert notices == []
    assert content(PAIR | {"steps": ""}, reasoning="steps") == content(PAIR)
