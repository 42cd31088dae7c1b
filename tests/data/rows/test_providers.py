"""One conversation, written in each provider's format, must be read as OpenAI's."""

import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cluster_ds.config import ColumnsConfig
from cluster_ds.data.rows.schemas import SchemaReader
from cluster_ds.errors import UserError
from tests.data.rows.parsing import ASSISTANT, STORAGES, USER, content, null_filled, parse

# A property called `type`, and a value in capitals, must survive Gemini's conversion.
SCHEMA = {
    "type": "object",
    "properties": {"type": {"type": "array", "items": {"type": "string", "enum": ["ALL"]}}},
}
GEMINI_SCHEMA = {
    "type": "OBJECT",
    "properties": {"type": {"type": "ARRAY", "items": {"type": "STRING", "enum": ["ALL"]}}},
}
NAMED = {"name": "stock", "description": "Counts stock."}
TOOLS = [{"type": "function", "function": {**NAMED, "parameters": SCHEMA}}]

words = st.text("abé{ \n", max_size=5).map(lambda text: f"w{text}")
calls = st.fixed_dictionaries({"shelf": st.integers(0, 9), "item": words})
# A round is the user's text, the reasoning, the reply, and each call's arguments and result.
rounds = st.lists(
    st.tuples(words, words | st.just(""), words, st.lists(st.tuples(calls, words), max_size=2)),
    min_size=1,
    max_size=3,
)


def openai(rounds):
    messages, results = [{"role": "system", "content": "Be exact."}], []
    for question, reasoning, reply, calls in rounds:
        turn = {"role": "assistant", "content": reply}
        if reasoning:
            turn["reasoning_content"] = reasoning
        for n, (arguments, _) in enumerate(calls):
            function = {"name": "stock", "arguments": arguments}
            call = {"id": f"c{n}", "type": "function", "function": function}
            turn.setdefault("tool_calls", []).append(call)
        messages += [*results, {"role": "user", "content": question}, turn]
        results = [
            {"role": "tool", "content": json.dumps({"n": r}, ensure_ascii=False)}
            | {"tool_call_id": f"c{n}"}
            for n, (_, r) in enumerate(calls)
        ]
    return messages


def in_parts(rounds, text, thought, call, result):
    """Yields each turn's role and parts. Results share a turn with the user's next text."""
    results = []
    for question, reasoning, reply, calls in rounds:
        yield "user", [*results, text(question)]
        made = [call(f"c{n}", arguments) for n, (arguments, _) in enumerate(calls)]
        yield "assistant", [*[thought(reasoning)] * bool(reasoning), text(reply), *made]
        results = [result(f"c{n}", {"n": r}) for n, (_, r) in enumerate(calls)]


def anthropic(rounds):
    def text(value):
        return {"type": "text", "text": value}

    turns = in_parts(
        rounds,
        text,
        lambda value: {"type": "thinking", "thinking": value, "signature": "x"},
        lambda id, value: {"type": "tool_use", "id": id, "name": "stock", "input": value},
        lambda id, value: {
            "type": "tool_result",
            "tool_use_id": id,
            "content": [text(json.dumps(value, ensure_ascii=False))],
        },
    )
    return {
        "system": [text("Be "), text("exact.") | {"cache_control": {"type": "ephemeral"}}],
        "tools": [{"input_schema": SCHEMA, **NAMED, "cache_control": {"type": "ephemeral"}}],
        "messages": [{"role": role, "content": parts} for role, parts in turns],
    }


def bedrock(rounds):
    turns = in_parts(
        rounds,
        lambda value: {"text": value},
        lambda value: {"reasoningContent": {"reasoningText": {"text": value, "signature": "x"}}},
        lambda id, value: {"toolUse": {"toolUseId": id, "name": "stock", "input": value}},
        lambda id, value: {"toolResult": {"toolUseId": id, "content": [{"json": value}]}},
    )
    cache = {"cachePoint": {"type": "default"}}
    return {
        "schemaVersion": "bedrock-conversation-2024",
        "system": [{"text": "Be exact."}, cache],
        "toolConfig": {"tools": [{"toolSpec": {**NAMED, "inputSchema": {"json": SCHEMA}}}, cache]},
        "messages": [{"role": role, "content": parts} for role, parts in turns],
    }


def gemini(rounds, keys="systemInstruction functionDeclarations functionCall functionResponse"):
    system, declarations, call, response = keys.split()
    turns = in_parts(
        rounds,
        lambda value: {"text": value},
        lambda value: {"text": value, "thought": True},
        lambda id, value: {call: {"id": id, "name": "stock", "args": value}},
        lambda id, value: {response: {"id": id, "response": value}},
    )
    return {
        system: {"role": "system", "parts": [{"text": "Be exact."}]},
        "tools": [{declarations: [{**NAMED, "parameters": GEMINI_SCHEMA}]}],
        "contents": [{"role": r.replace("assistant", "model"), "parts": p} for r, p in turns],
    }


def gemini_sdk(rounds):
    keys = "system_instruction function_declarations function_call function_response"
    return gemini(rounds, keys)


def llama_factory(rounds):
    messages = []
    for turn in openai(rounds):
        values = [("reasoning", turn.pop("reasoning_content", "")), ("text", turn["content"])]
        for call in turn.pop("tool_calls", ()):
            values.append(("tool_call", json.dumps({"id": call["id"], **call["function"]})))
        parts = [{"type": kind, "value": value} for kind, value in values if value]
        weight = float(turn["role"] == "assistant")
        messages.append(turn | {"content": parts, "loss_weight": weight})
    return {"messages": messages, "tools": json.dumps(TOOLS)}


FORMATS = [anthropic, bedrock, gemini, gemini_sdk, llama_factory]


@pytest.mark.parametrize("write", FORMATS)
@given(rounds)
def test_each_format_is_read_as_openais_however_it_is_stored(write, rounds):
    messages, rows = openai(rounds), [write(rounds)]
    trained = [n for n, message in enumerate(messages) if message["role"] == "assistant"]

    for (row,), notices in [*(parse(rows, s) for s in STORAGES), parse(null_filled(rows))]:
        assert (row.content.messages, row.content.trained) == (messages, trained)
        assert json.dumps(row.content.tools) == json.dumps(TOOLS)
        assert row.reread
        assert notices == []


def test_the_formats_may_share_a_file():
    rounds = [("a", "b", "c", [({"shelf": 1}, "d")]), ("e", "", "f", [])]
    rows, notices = parse([write(rounds) for write in FORMATS])

    for row in rows:
        assert (row.content.messages, row.content.tools) == (openai(rounds), TOOLS)
    assert notices == []


def test_a_turn_of_only_results_adds_no_user_message():
    call = {"functionCall": {"name": "stock"}}
    result = {"functionResponse": {"name": "stock", "response": {"n": 1.5}}}
    turns = [{"parts": [{"text": "Hi"}]}, {"role": "model", "parts": [call]}, {"parts": [result]}]
    row = content({"contents": [*turns, {"role": "model", "parts": [{"text": "Ho"}]}]})

    assert row.messages[2:] == [
        {"role": "tool", "content": '{"n": 1.5}', "name": "stock"},
        ASSISTANT,
    ]
    assert (row.messages[0], row.trained) == (USER, [1, 3])


def test_the_new_columns_are_recognised_but_a_corpus_is_not_taken_for_gemini():
    reader = SchemaReader(ColumnsConfig(), [])
    assert reader.recognises(["Contents"]) and reader.recognises(["input_ids"])

    assert content({"contents": "Hi", "text": "Ho"}) == "Ho"
    assert content({"id": 1, "contents": "Hi"}, text="contents") == "Hi"
    with pytest.raises(UserError, match="not recognised: id, contents"):
        content({"id": 1, "contents": "Hi"})


@pytest.mark.parametrize(
    ("part", "message"),
    [
        ({"type": "image", "source": {}}, "type image, and only text"),
        ({"type": "document", "source": {}}, "type document, and only text"),
        ({"type": "video_url", "value": "a.mp4"}, "type video_url, and only text"),
        ({"text": None, "image": {"format": "png"}}, "type image, and only text"),
        ({"inline_data": {"data": "AA"}}, "type inline_data, and only text"),
        ({"fileData": {"fileUri": "a"}}, "type fileData, and only text"),
        ({"type": "tool_result", "content": [{"type": "image"}]}, "type image, and only text"),
        ({"toolResult": {"content": [{"image": {"format": "png"}}]}}, "type image, and only text"),
        ({"type": "server_tool_use"}, "type server_tool_use, which is not known"),
        ({"executableCode": {"code": "1"}}, "type executableCode, which is not known"),
        ({"type": "text", "body": "Hi"}, "must have a text or a value"),
        ({"type": "thinking", "thinking": "Hm"}, "only the assistant can reason"),
    ],
)
def test_a_part_that_cannot_be_trained_on_is_refused_by_its_name(part, message):
    with pytest.raises(UserError, match=f"row 1: .*{message}"):
        content({"messages": [{"role": "user", "content": [part]}, ASSISTANT]})


def test_a_tool_without_a_definition_is_refused():
    with pytest.raises(UserError, match="googleSearch is built into Gemini"):
        content({"messages": [USER, ASSISTANT], "tools": [{"google_search": {}}]})


@pytest.mark.parametrize(
    ("role", "part", "warning"),
    [
        ("assistant", {"type": "redacted_thinking", "data": "AA"}, "encrypted"),
        ("assistant", {"reasoningContent": {"redactedContent": "AA"}}, "encrypted"),
        ("user", {"type": "tool_result", "content": "No", "is_error": True}, "as an error"),
        ("user", {"toolResult": {"content": [{"text": "No"}], "status": "error"}}, "as an error"),
    ],
)
def test_what_a_template_has_no_place_for_gets_one_warning(role, part, warning):
    row = {"messages": [USER, {"role": role, "content": [part, {"text": "a"}]}, ASSISTANT]}
    rows, (notice,) = parse([row, row])

    assert notice.startswith("row 1 is the first") and warning in notice
    assert "AA" not in str(rows[0].content)


@pytest.mark.parametrize(
    "system", ['{"text": "a"}', "[1, 2]", "[not JSON", '{"role": "a", "b": 1}']
)
def test_a_system_prompt_that_only_looks_like_parts_is_kept(system):
    assert content({"system": system, "messages": [USER, ASSISTANT]}).messages[0] == {
        "role": "system",
        "content": system,
    }


def test_a_system_prompt_of_parts_is_its_text_or_gets_a_warning():
    systems = [[{"text": "a", "note": "b"}], "[{'text': 'a'}]", ["a"]]
    rows, (notice,) = parse([{"system": s, "messages": [USER, ASSISTANT]} for s in systems])

    assert [row.content.messages[0]["content"] for row in rows] == ["a", systems[1], '["a"]']
    assert notice.startswith("row 2 is the first row whose system prompt is a list")
