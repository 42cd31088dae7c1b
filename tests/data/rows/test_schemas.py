import json

import pandas as pd
import pytest

from cluster_ds.config import ColumnsConfig
from cluster_ds.errors import UserError
from tests.data.reading import expected, marked, tokens

USER, ASSISTANT = {"role": "user", "content": "Hi"}, {"role": "assistant", "content": "Ho"}
SCHEMAS = {
    "alpaca": {"instruction": "Hi", "input": "<noinput>", "output": "Ho", "text": "Hi Ho"},
    "completion": {"prompt": "Hi", "completion": "Ho"},
    "answer": {"question": "Hi", "answer": "Ho"},
    "solution": {"problem": "Hi", "solution": "Ho", "answer": "42"},
    "response": {"instruction": "Hi", "context": "", "response": "Ho"},
    "input and output": {"input": "Hi", "output": "Ho"},
    "messages": {"messages": [USER, ASSISTANT], "prompt": "Hi"},
    "parts": {
        "messages": [{**USER, "content": [{"type": "text", "text": t} for t in "Hi"]}, ASSISTANT]
    },
    "messages in a cell": {"messages": json.dumps([USER, ASSISTANT])},
    "turns as prompt": {"prompt": [USER], "completion": [ASSISTANT]},
    "sharegpt": {
        "conversations": [{"from": "human", "value": "Hi"}, {"from": "gpt", "value": "Ho"}]
    },
}
(HI_HO,) = expected([{"instruction": "Hi", "output": "Ho"}])


@pytest.mark.parametrize("schema", SCHEMAS)
def test_every_schema_of_one_exchange_gives_the_same_tokens(load, schema):
    assert tokens(load([SCHEMAS[schema]])) == [HI_HO]


def test_schemas_may_be_mixed_in_one_file_or_table(load):
    rows = [SCHEMAS[name] for name in ("alpaca", "completion", "answer", "solution", "sharegpt")]

    assert tokens(load(rows)) == [HI_HO] * 5
    assert tokens(load(pd.DataFrame(rows).to_parquet(), "rows.parquet")) == [HI_HO] * 5


@pytest.mark.parametrize(("schema", "column"), [("alpaca", "output"), ("solution", "solution")])
def test_a_missing_answer_is_not_replaced_by_another_column(load, schema, column):
    data = load([SCHEMAS[schema], {**SCHEMAS[schema], column: None}])

    assert (len(data.pool), data.report.counts.skipped_empty) == (1, 1)


def test_alpacas_system_and_history(load):
    row = {
        "system": "Be brief.",
        "history": [["a", "b"]],
        "instruction": "c",
        "input": "d",
        "output": "e",
    }

    assert marked(load([row])) == (
        "<s>### System:\nBe brief.\n\n### Instruction:\na\n\n### Response:\n«b</s>»\n\n"
        "### Instruction:\nc\n\n### Input:\nd\n\n### Response:\n«e</s>»"
    )


def test_turns_in_a_prompt_or_of_weight_zero_are_not_trained(load):
    in_prompt = {"prompt": [USER, ASSISTANT, USER], "completion": [ASSISTANT]}
    weightless = {"messages": [USER, {**ASSISTANT, "weight": 0}, USER, ASSISTANT]}

    assert marked(load([in_prompt])) == marked(load([weightless]))
    assert marked(load([in_prompt])).count("«") == 1


def test_openais_and_sharegpts_tool_calls_read_alike(load):
    tool, call = {"name": "add"}, {"name": "add", "arguments": {"a": 1.5}}
    openai = {
        "tools": [{"type": "function", "function": tool}],
        "messages": [
            USER,
            {
                "role": "assistant",
                "content": None,
                "tool_calls": [{"function": {**call, "arguments": '{"a": 1.5}'}}],
            },
            {"role": "tool", "content": "3"},
            ASSISTANT,
        ],
    }
    turns = [
        ("human", "Hi"),
        ("function_call", json.dumps(call)),
        ("observation", "3"),
        ("gpt", "Ho"),
    ]
    sharegpt = {
        "tools": json.dumps([tool]),
        "conversations": [{"from": f, "value": v} for f, v in turns],
    }

    assert (
        marked(load([openai]))
        == marked(load([sharegpt]))
        == (
            '<s>### System:\nTools: [{"type": "function", "function": {"name": "add"}}]\n\n'
            '### Instruction:\nHi\n\n### Response:\n«{"name": "add", "arguments": {"a": 1.5}}</s>»\n\n'
            "### Tool result:\n3\n\n### Response:\n«Ho</s>»"
        )
    )


@pytest.mark.parametrize("text", ["red river", "<s>red river</s>", "<s><s>red river</s>\n"])
def test_plain_text_is_trained_whole_with_one_bos_and_one_eos(load, text):
    assert marked(load([{"text": text}])) == "<s>«red river</s>»"


@pytest.mark.parametrize(
    ("row", "columns"),
    [
        ({"Frage": "Hi", "Meine Antwort": "Ho"}, {"prompt": "frage", "response": "Meine Antwort"}),
        ({"instruction": "Hi", "output": "no", "better": "Ho"}, {"response": "better"}),
        ({"prompt": "Hi", "chosen": "Ho", "rejected": "no"}, {"response": "chosen"}),
        ({"dialog": [USER, ASSISTANT]}, {"messages": "dialog"}),
    ],
)
def test_columns_can_be_named(load, row, columns):
    assert tokens(load([row], columns=ColumnsConfig(**columns))) == [HI_HO]


def test_a_named_column_that_is_nowhere_is_refused(load):
    with pytest.raises(UserError, match=r"data\.columns\.response=beter.*prompt, completion"):
        load([SCHEMAS["completion"]], columns=ColumnsConfig(response="beter"))


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ({"prompt": "a", "chosen": "b", "rejected": "c"}, "chosen, rejected show .* preference"),
        ({**SCHEMAS["messages"], "chosen": [], "rejected": []}, "chosen, rejected"),
        ({"prompt": "a", "completion": "b", "label": False}, "label=false .* preference data"),
        ({**SCHEMAS["messages"], "images": ["a.png"]}, "column images"),
        ({"messages": [{**USER, "content": [{"type": "image_url"}]}, ASSISTANT]}, "type image_url"),
        ({"messages": [{**USER, "content": [{"type": "input_audio"}]}]}, "type input_audio"),
        ({"messages": [{"role": "narrator", "content": "a"}]}, "role must be .*narrator"),
        ({"prompt": [{"type": "image"}], "completion": "b"}, "type image"),
        ({"messages": "Hi"}, "must be JSON lists"),
    ],
)
def test_what_cannot_be_trained_on_is_refused_by_name(load, row, message):
    with pytest.raises(UserError, match=rf"rows\.json.*{message}"):
        load([row])
