"""A turn's reasoning, calls and weight, and a row's template variables."""

import json

import pytest
import xxhash

from cluster_ds.errors import UserError
from tests.data.rows.parsing import ASSISTANT, STORAGES, USER, content, parse

HO = {"type": "text", "text": "Ho"}


def chat(**reply):
    return {"messages": [USER, ASSISTANT | reply]}


@pytest.mark.parametrize(
    "reply",
    [
        {"reasoning_content": "Hm"},
        {"reasoning": "Hm"},
        {"reasoning": "Hm", "reasoning_content": "Hm"},
        {"reasoning": "Hm", "reasoning_content": ""},
        {"reasoning": [{"type": "text", "text": "Hm"}]},
        {"content": [{"type": "thinking", "thinking": "Hm"}, HO]},
        {"content": [{"type": "thinking", "thinking": [{"type": "text", "text": "Hm"}]}, HO]},
        {"content": [{"type": "reasoning", "text": "Hm"}, HO]},
        {
            "content": [
                {"type": "reasoning", "summary": [{"type": "summary_text", "text": "Hm"}]},
                HO,
            ]
        },
    ],
)
def test_reasoning_is_read_however_it_is_stored(reply):
    (row,), notices = parse([chat(**reply)])

    assert row.content.messages[1] == ASSISTANT | {"reasoning_content": "Hm"}
    assert notices == []


@pytest.mark.parametrize("reply", [{"thinking": "Hm"}, {"content": "<think>Hm</think>Ho"}])
def test_thinking_and_think_tags_are_left_for_the_template(reply):
    assert content(chat(**reply)).messages[1] == ASSISTANT | reply


@pytest.mark.parametrize("key", ["reasoning_content", "reasoning", "thinking"])
def test_a_turn_of_only_reasoning_is_trained(key):
    assert content(chat(content=None, **{key: "Hm"})).trained == [1]
    assert content(chat(content=None, **{key: " "})) is None


@pytest.mark.parametrize(
    ("turns", "warning"),
    [
        ([USER, ASSISTANT | {"reasoning": "a", "thinking": "b"}], "reasoning is not used"),
        ([USER | {"reasoning": "a"}, ASSISTANT], "reasoning is not used"),
        ([USER, ASSISTANT | {"thinking": True}], "true or false"),
        ([USER | {"loss_weight": 1}, ASSISTANT], "not the assistant's"),
        ([USER, ASSISTANT | {"tool_plan": "a"}], "tool_plan, which is not used"),
        ([USER, ASSISTANT | {"mask": 1}], "opposite ways"),
    ],
)
def test_a_key_of_a_turn_that_is_not_used_gets_a_warning(turns, warning):
    (row,), (notice,) = parse([{"messages": turns}])

    assert warning in notice
    assert row.content.trained == [1]


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("key", ["tool_calls", "function_call"])
def test_arguments_keep_the_string_that_they_came_as(storage, key):
    function = {"name": "f", "arguments": '{"b":1.50,\n"a":"\\u00e9"}'}
    stored = [{"id": None, "function": function}] if key == "tool_calls" else function
    (call,) = content(chat(**{key: stored}), storage).messages[1]["tool_calls"]

    assert call == {
        "type": "function",
        "function": {"name": "f", "arguments": {"b": 1.5, "a": "é"}},
    }
    assert call["function"]["arguments"].text == function["arguments"]


def test_a_call_that_is_stored_twice_is_made_once():
    part = {"type": "tool_use", "id": "c", "name": "f", "input": {"a": 1}}
    row = content(chat(content=[part], tool_calls=[{"id": "c", "name": "f", "args": {"a": 1}}]))

    assert [call["function"] for call in row.messages[1]["tool_calls"]] == [
        {"name": "f", "arguments": {"a": 1}}
    ]


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize(
    ("key", "off", "on"),
    [
        ("weight", 0, 1),
        ("weight", "0.00", ""),
        ("weight", False, True),
        ("loss_weight", 0.0, 1.0),
        ("train", False, None),
        ("training", False, True),
        ("loss", False, True),
        ("mask", 0, 1),
        ("mask", True, False),
        ("masked", True, False),
    ],
)
def test_a_turn_of_weight_zero_is_context_only(storage, key, off, on):
    turns = [USER, ASSISTANT | {key: off}, USER, ASSISTANT | {key: on}]
    row = content({"messages": turns}, storage)

    assert (row.messages, row.trained) == ([USER, ASSISTANT] * 2, [3])


@pytest.mark.parametrize("key", ["weight", "loss_weight", "train", "train_detail"])
@pytest.mark.parametrize("value", [0.5, 1e-9, 0.999, 2, -1, "high", [1]])
def test_any_other_weight_is_refused(key, value):
    with pytest.raises(UserError, match=f"row 1: a turn has {key}.*in full or not at all"):
        content(chat(**{key: value}))


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("row", [chat(), {"prompt": "Hi", "completion": "Ho"}])
def test_template_variables_keep_their_types(storage, row):
    variables = {"enable_thinking": False, "budget": 512, "nested": {"p": 0.5}, "day": "007"}
    read = content(row | {"chat_template_kwargs": variables | {"unset": None}}, storage).variables

    assert json.dumps(read) == json.dumps(variables)


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ("on", "must be JSON"),
        ([1], "must be a JSON object"),
        ({"chat_template": "a"}, "sets chat_t"),
    ],
)
def test_bad_template_variables_are_refused(value, message):
    with pytest.raises(UserError, match=f"row 1: chat_template_kwargs {message}"):
        content(chat() | {"chat_template_kwargs": value})


def test_a_prompt_and_a_response_of_turns_may_both_be_json_in_cells():
    assert content({"prompt": [USER], "completion": [ASSISTANT]}, "cells") == content(chat())

    (row,), (notice,) = parse([{"prompt": [USER], "completion": "Ho"}], "cells")
    assert row.content.messages == [USER | {"content": json.dumps([USER])}, ASSISTANT]
    assert "JSON is used as text" in notice


CALL = {"function": {"arguments": '{"b":1.50}', "name": "f"}, "id": "c"}
RESULT = {"tool_call_id": "c", "content": {"n": 2}, "name": "f", "role": "function"}
# Each row, and the hash that release 0.1 gave its content. Stored plans hold such hashes.
RELEASED = [
    (chat(), "c37377b711902468"),
    (
        {"system": "é", "history": [["a", "b"]], "instruction": "c", "input": "d", "output": 1},
        "9ad66dbbc3c9a627",
    ),
    (
        chat(thinking="a", name="b", reasoning_content="c", reasoning="c", weight=1),
        "a067b12b534d5281",
    ),
    (
        {
            "functions": [{"parameters": {"type": "object"}, "name": "f"}],
            "messages": [USER, {"tool_calls": [CALL], "role": "assistant"}, RESULT, ASSISTANT],
        },
        "92138b7be9b93fe8",
    ),
    ({"prompt": [USER | {"content": [HO, HO]}], "completion": [HO]}, "97e1af1a7d51b6f0"),
]


@pytest.mark.parametrize(("row", "digest"), RELEASED)
def test_rows_that_were_read_rightly_keep_their_hash(row, digest):
    (parsed,), _ = parse([row])
    read = parsed.content
    text = json.dumps([read.messages, read.trained, read.input, read.tools])

    assert (xxhash.xxh3_64_hexdigest(text.encode()), parsed.reread) == (digest, False)


@pytest.mark.parametrize(
    "row",
    [
        chat(reasoning="Hm"),
        chat(content="", thinking="Hm"),
        chat(loss_weight=0),
        chat(content=[{"type": "text", "value": "Ho"}]),
        chat(tool_calls=[CALL | {"id": None}]),
        chat() | {"system": [HO]},
        chat() | {"tools": [{"name": "f", "input_schema": {}}]},
        chat() | {"input_ids": [1, 2]},
    ],
)
def test_a_row_that_was_misread_is_marked(row):
    (parsed,), _ = parse([row])

    assert parsed.reread
