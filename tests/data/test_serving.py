"""Plain `apply_chat_template` on a saved tokenizer gives the trained context, token for token."""

import copy
import json
from pathlib import Path

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from tokenizers import processors
from transformers import AutoTokenizer

from cluster_ds.config import DataConfig
from cluster_ds.data.serving import find_stop_tokens, has_token_ids, served_tokenizer
from cluster_ds.data.tokenizer import Tokenizer
from tests.data.templates import conversations
from tests.data.templates.conversations import CONVERSATIONS, TOOLS, assistant, user
from tests.data.templates.families import TRL_TEMPLATES, family_of, make_tokenizer
from tests.support import tiny
from tests.support.extent import some

OWN = {
    "ends in a space": "Q: {instruction}\nA: {response}",
    "ends in two breaks": "{system}|{instruction} ({input})\n\n",
    "looks like Jinja": '{{ 7 * 7 }} {% raw %} #} "é" \\ \t{x} {instruction}:',
}
FORMATS = {**{name: name for name in ("plain", "alpaca", "magicoder", "none")}, **OWN}
KINDS = ("gpt2", "qwen", "sentencepiece", "rstrip")
SHAPES = ("plain", "system", "white space", "reasoning twice", "parallel calls", "no ids")
SHAPES += ("text beside a call", "reasoning before a call")


def backend_of(kind):
    """Has a chat template of its own, which must not survive. Two of the kinds add a BOS."""
    backend = make_tokenizer("gemma3", kind)
    if kind in ("sentencepiece", "qwen"):
        backend.backend_tokenizer.post_processor = processors.TemplateProcessing(
            "<bos> $A", special_tokens=[("<bos>", backend.bos_token_id)]
        )
    return backend


def save(data, backend, **keys):
    served = served_tokenizer(Tokenizer(backend, None), DataConfig(**keys), data.summary())
    served.backend.save_pretrained("saved")
    return AutoTokenizer.from_pretrained("saved")


def trained_contexts(example):
    return [
        sequence.input_ids[: span.start].tolist()
        for sequence in example.sequences
        for span in sequence.responses
    ]


def served_contexts(saved, messages, **options):
    options |= {"add_generation_prompt": True, "return_dict": False}
    return [
        saved.apply_chat_template(messages[:index], **options)
        for index, message in enumerate(messages)
        if message["role"] == "assistant" and message.get("weight", 1)
    ]


def assert_served_as_trained(load, rows, backend, **keys):
    data = load([{"messages": r.messages, "tools": r.tools} for r in rows], backend=backend, **keys)
    saved = save(data, backend, **keys)

    assert len(data.pool) == len(rows)
    for example, row in zip(data.pool, rows, strict=True):
        assert trained_contexts(example) == served_contexts(saved, row.messages, tools=row.tools)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", FORMATS)
def test_every_prompt_format_is_served_as_it_was_trained(load, name, kind):
    rows = [CONVERSATIONS[shape] for shape in SHAPES]

    @settings(max_examples=some(8, of=[150])[0], suppress_health_check=list(HealthCheck))
    @given(conversations.rows(max_exchanges=2))
    def collect(row):
        rows.append(row)

    collect()
    assert_served_as_trained(load, rows, backend_of(kind), template=FORMATS[name])


@pytest.mark.parametrize("name", FORMATS)
def test_an_input_is_served_through_the_variable_of_that_name(load, name):
    rows = [{"instruction": text, "input": "a {input}", "output": "b"} for text in ("Sort.", "")]
    backend = backend_of("gpt2")
    data = load(rows, backend=backend, template=FORMATS[name])
    saved = save(data, backend, template=FORMATS[name])

    for example, row in zip(data.pool, rows, strict=True):
        messages = [user(row["instruction"]), assistant("b")]
        assert trained_contexts(example) == served_contexts(saved, messages, input=row["input"])


def test_content_may_arrive_as_typed_parts(load):
    saved = save(load(tiny.ROWS), tiny.make_tokenizer())
    parts = [{"type": "text", "text": text} for text in ("Add ", "up.")]

    assert served_contexts(saved, [user(parts), assistant()]) == served_contexts(
        saved, [user("Add up."), assistant()]
    )


@pytest.mark.parametrize("name", ["auto", "chat", "file"])
@pytest.mark.parametrize(
    ("family", "variables"),
    [("qwen3", {"enable_thinking": False}), ("gptoss", {"model_identity": 'A "guide".\n{{ 1 }}'})],
)
def test_the_variables_of_training_become_the_templates_defaults(load, name, family, variables):
    backend, rows = make_tokenizer(family), [CONVERSATIONS["multi-turn"]]
    original = backend.chat_template
    if name == "file":
        Path(name).write_text(original, encoding="utf-8")
        backend.chat_template = None
    assert_served_as_trained(load, rows, backend, template=name, chat_template_kwargs=variables)

    saved, other = AutoTokenizer.from_pretrained("saved"), dict.fromkeys(variables, "yes")
    assert served_contexts(saved, rows[0].messages, **other) == served_contexts(
        saved, rows[0].messages, chat_template=original, **other
    )


@pytest.mark.parametrize("name", ["alpaca", *OWN])
def test_a_model_goes_on_under_the_format_that_it_was_tuned_on(load, name):
    data = load(tiny.ROWS, template=FORMATS[name])
    again = load(tiny.ROWS, backend=save(data, tiny.make_tokenizer(), template=FORMATS[name]))

    assert again.pool.content_hash == data.pool.content_hash


def test_a_model_of_plain_text_is_served_its_prompt_unchanged(load):
    backend = tiny.make_tokenizer()
    saved = save(load([{"text": "red river"}]), backend)

    assert served_contexts(saved, [user("red"), assistant()]) == [backend("red").input_ids]


@pytest.mark.parametrize("name", some("gptoss", "gemma4", "glm4moe", "qwen3", of=TRL_TEMPLATES))
def test_the_stop_tokens_are_those_that_end_the_trained_turns(load, name):
    backend, shapes = make_tokenizer(name), map(CONVERSATIONS.get, ("multi-turn", "tool round"))
    rows = [{"messages": row.messages, "tools": row.tools} for row in shapes]
    pool = load(rows, backend=backend, context=10**5, max_length=10**5, max_skipped=1).pool
    found = find_stop_tokens(pool, Tokenizer(backend, None), truncated=False)

    ends = [s.input_ids[span.stop - 1] for r in pool for s in r.sequences for span in s.responses]
    assert set(found) == set(ends)
    assert set(backend.convert_ids_to_tokens(found)) <= set(family_of(name).stops)


@settings(max_examples=15, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.integers(30, 45))
def test_a_token_at_which_a_row_was_cut_is_no_stop(load, max_length):
    backend, tags = make_tokenizer("qwen2_5"), "<tool_call>" * 40
    rows = [{"messages": [conversations.system("a"), user("a"), assistant(t)]} for t in ("a", tags)]
    data = load([*rows, {"text": tags * 2}], backend=backend, max_length=max_length)

    assert data.report.counts.truncated == 1
    assert find_stop_tokens(data.pool, Tokenizer(backend, None), True) == [backend.eos_token_id]


def test_rows_of_token_ids_may_train_a_line_break_after_their_stop(load):
    backend = make_tokenizer("qwen2_5")
    prompt, answer = (backend(text).input_ids for text in (json.dumps(TOOLS), "a<|im_end|>\n"))
    row = {"input_ids": prompt + answer, "labels": [-100] * len(prompt) + answer}
    found = find_stop_tokens(load([row], backend=backend).pool, Tokenizer(backend, None), False)

    assert backend.convert_ids_to_tokens(found) == ["<|im_end|>"]


ASK = "<|im_start|>user\nHi<|im_end|>\n<|im_start|>assistant\n"
RESULT = "<|im_start|>tool\n4<|im_end|>\n<|im_start|>assistant\n"
THOUGHT = "<think>Hm.</think>Yes.<|im_end|>"
# The rows' pieces are untrained and trained in turn, and a ~ stands between them.
LABELLED = {
    "no closing tag": ([f"{ASK}~<think>~</think>~Yes.<|im_end|>"], ["<|im_end|>"]),
    "no reasoning": ([f"{ASK}~<think>~Hm.~</think>Yes.<|im_end|>"], ["<|im_end|>"]),
    "only reasoning": ([f"{ASK}~<think>Hm.</think>~Yes.<|im_end|>"], []),
    "no stop": ([f"{ASK}~<call>f</call>~<|im_end|>\n{RESULT}~<call>g</call>~<|im_end|>"], []),
    "a result in the turn": ([f"{ASK}~<call>f</call>~4~Four.<|im_end|>"], ["<|im_end|>"]),
    "cut by another tool": ([f"{ASK}~{THOUGHT}"] * 2 + [f"{ASK}~<think>"], ["<|im_end|>"]),
    "a call's own stop": ([f"{ASK}~f</call>~{RESULT}~Four.<|im_end|>"], ["<|im_end|>", "</call>"]),
    "a stop of its own": ([f"{ASK}~Yes.<|end|>~\n"], ["<|end|>"]),
    "the user's stop": (["Hi<|end|>~Yes.<|end|>~<|im_end|>"], ["<|end|>"]),
}


@pytest.mark.parametrize("special", [False, True])
@pytest.mark.parametrize("case", LABELLED)
def test_a_gap_in_the_labels_is_not_the_end_of_a_turn(load, case, special):
    (texts, stops), backend, rows = LABELLED[case], copy.deepcopy(make_tokenizer("qwen2_5")), []
    backend.add_tokens(["<think>", "</think>", "<call>", "</call>"], special_tokens=special)
    backend.add_tokens(["<|end|>"], special_tokens=True)
    for text in texts:
        pieces = [backend(piece, add_special_tokens=False).input_ids for piece in text.split("~")]
        labels = [token if n % 2 else -100 for n, piece in enumerate(pieces) for token in piece]
        rows.append({"input_ids": [token for piece in pieces for token in piece], "labels": labels})
    data = load(rows, backend=backend)
    found = find_stop_tokens(
        data.pool, Tokenizer(backend, None), False, has_token_ids(data.summary())
    )

    assert set(backend.convert_ids_to_tokens(found)) == set(stops)
