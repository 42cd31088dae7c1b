"""Tool calls are trained as they were made, whatever has stored them since."""

import json

import datasets
import pyarrow as pa
import pytest

from tests.data.rows.parsing import USER, content, parse


def calling(name, arguments, properties=None):
    call = {"type": "function", "function": {"name": name, "arguments": arguments}}
    function = {"name": name, "parameters": {"type": "object", "properties": properties}}
    tools = {"tools": [{"type": "function", "function": function}]} if properties else {}
    return {"messages": [USER, {"role": "assistant", "content": "", "tool_calls": [call]}], **tools}


def as_written(row):
    """In JSON, 2 and 2.0 differ."""
    return json.dumps([row["messages"], row.get("tools")], sort_keys=True)


ROOM = {"type": "object", "properties": {"beds": {"type": "integer"}}}
ROWS = [
    calling(
        "book",
        {"n": 2, "room": {"beds": 1}},
        {"n": {"type": "integer", "minimum": 1}, "room": ROOM},
    ),
    calling("book", {"n": 3}, {"n": {"type": "integer", "minimum": 1}, "room": ROOM}),
    calling(
        "pay",
        {"n": 2.5, "to": "Al"},
        {"n": {"type": "number", "minimum": 0.5}, "to": {"type": "string"}},
    ),
]


@pytest.mark.parametrize("storage", ["json", "arrow"])
def test_a_tables_nulls_and_floats_are_undone(storage):
    exported = datasets.Dataset(pa.Table.from_pylist(ROWS)).to_pandas().to_json(orient="records")
    assert '"to":null' in exported and '"n":2.0' in exported
    rows, notices = parse(json.loads(exported), storage)

    assert [as_written(vars(row.content)) for row in rows] == list(map(as_written, ROWS))
    assert rows[0].corrected
    assert notices == []


@pytest.mark.parametrize(
    ("declared", "warns"),
    [({"type": ["string", "null"]}, False), ({"type": "string"}, True), (None, True)],
)
def test_a_null_that_may_be_meant_stays(declared, warns):
    written = calling("f", {"a": None}, declared and {"a": declared})
    (row,), notices = parse([written])

    assert (as_written(vars(row.content)), row.corrected) == (as_written(written), False)
    assert ["null argument" in notice for notice in notices] == [True] * warns
    assert parse([calling("f", '{"a": null}')])[1] == []


CALL = json.dumps({"name": "f", "arguments": {"a": "</think>"}})


@pytest.mark.parametrize(
    ("value", "reasoning", "text", "calls"),
    [
        (CALL, None, "", 1),
        (f"<think>\nHm\n</think>\n\n{CALL}", "Hm", "", 1),
        (f"Hm\n</think>[{CALL}, {CALL}]", "Hm", "", 2),
        (f"<think>\n\n</think>\n\n{CALL}", None, "", 1),
        (f"<think>Hm</think>Wait. <tool_call>\n{CALL}\n</tool_call>", "Hm", "Wait.", 1),
        (f"<tool_call>{CALL}</tool_call>\n" * 2, None, "", 2),
    ],
)
def test_a_sharegpt_call_may_follow_reasoning(value, reasoning, text, calls):
    turns = [{"from": "human", "value": "Hi"}, {"from": "function_call", "value": value}]
    turn = content({"conversations": turns}).messages[1]

    assert (turn.get("reasoning_content"), turn["content"]) == (reasoning, text)
    assert [call["function"] for call in turn["tool_calls"]] == [json.loads(CALL)] * calls
