import copy
import string
from pathlib import Path

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from transformers import LlamaTokenizer

from cluster_ds.errors import UserError
from tests.data.reading import marked
from tests.support import tiny

TURNS = [("system", "S"), ("user", "a"), ("assistant", "a"), ("user", "c"), ("assistant", "d")]
MESSAGES = [{"role": role, "content": content} for role, content in TURNS]
ASK = "{% if add_generation_prompt %}<|start|>assistant\n{% endif %}"


def loop(body):
    return "{% for m in messages %}" + body + "{% endfor %}"


CHATML = loop("<|start|>{{ m.role }}\n{{ m.content }}<|end|>\n") + ASK
CHATML_MARKED = (
    "<|start|>system\nS<|end|>\n<|start|>user\na<|end|>\n<|start|>assistant\n«a<|end|>»\n"
    "<|start|>user\nc<|end|>\n<|start|>assistant\n«d<|end|>»\n"
)
# Each has a template and the sequences that it gives. The tokenizer adds a BOS to other text.
TEMPLATES = {
    "no markers": (CHATML, [CHATML_MARKED]),
    "its own bos": ("{{ bos_token }}" + CHATML, ["<s>" + CHATML_MARKED]),
    "no generation prompt, so the model writes the header": (
        CHATML.removesuffix(ASK),
        [CHATML_MARKED.replace("<|start|>assistant\n«", "«<|start|>assistant\n")],
    ),
    "eos after the last turn": (CHATML + "{% if not add_generation_prompt %}</s>{% endif %}", [CHATML_MARKED + "</s>"]),
    "markers without the end-of-turn token": (
        loop(
            "<|start|>{{ m.role }}\n{% if m.role == 'assistant' %}{% generation %}{{ m.content }}"
            "{% endgeneration %}{% else %}{{ m.content }}{% endif %}<|end|>\n"
        ) + ASK,
        [CHATML_MARKED],
    ),
    "thinks in the last turn only": (
        loop("<|start|>{{ m.role }}\n{{ '<think></think>' if loop.last and m.role == 'assistant' }}{{ m.content }}<|end|>\n") + ASK,
        [
            CHATML_MARKED.partition("«")[0] + "«<think></think>a<|end|>»",
            CHATML_MARKED.replace("«a<|end|>»", "a<|end|>").replace("«d", "«<think></think>d"),
        ],
    ),
    "system goes with the last question": (
        loop(
            "{% if m.role == 'user' %}[I]{{ messages[0].content if loop.revindex <= 2 and messages[0].role == 'system' }}{{ m.content }}[/I]"
            "{% elif m.role == 'assistant' %}{{ m.content }}</s>{% endif %}"
        ),
        ["[I]Sa[/I]«a</s>»", "[I]a[/I]a</s>[I]Sc[/I]«d</s>»"],
    ),
    "refuses a system role": (
        "{{ raise_exception('no system') if messages[0].role == 'system' }}" + CHATML,
        [CHATML_MARKED.replace("system\nS<|end|>\n<|start|>user\na", "user\nS\n\na")],
    ),
    "no stop token": (
        loop("{{ m.role }}:\n{{ m.content }}\n") + "{{ 'assistant:\\n' if add_generation_prompt }}",
        ["system:\nS\nuser:\na\nassistant:\n«a</s>»", "system:\nS\nuser:\na\nassistant:\na\nuser:\nc\nassistant:\n«d</s>»"],
    ),
}  # fmt: skip


def chat_tokenizer(template, bos=True):
    backend = copy.deepcopy(tiny.make_tokenizer(bos))
    backend.add_tokens(["<|start|>", "<|end|>"], special_tokens=True)
    backend.chat_template = template
    return backend


@pytest.mark.parametrize("style", TEMPLATES)
def test_every_assistant_turn_is_trained_and_nothing_else(load, style):
    template, wanted = TEMPLATES[style]
    backend = chat_tokenizer(template)
    data = load([{"messages": MESSAGES}], backend=backend)

    assert marked(data, backend) == "".join(wanted)
    assert len(data.pool[0].sequences) == len(wanted)


TEXT = st.lists(st.sampled_from([" ", "\n", "é", "🙂", "red", "assistant"]), max_size=4).map(
    lambda p: "a" + "".join(p)
)


@settings(max_examples=30, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.lists(st.tuples(TEXT, TEXT), min_size=1, max_size=3))
def test_without_markers_the_mask_is_what_transformers_gives_with_them(load, exchanges):
    messages = [
        {"role": r, "content": c}
        for pair in exchanges
        for r, c in zip(("user", "assistant"), pair, strict=True)
    ]
    with_markers = loop(
        "<|start|>{{ m.role }}\n{% if m.role == 'assistant' %}{% generation %}{{ m.content }}<|end|>"
        "{% endgeneration %}{% else %}{{ m.content }}<|end|>{% endif %}{{ '\\n' }}"
    )
    theirs = chat_tokenizer(with_markers, bos=False).apply_chat_template(
        messages, return_dict=True, return_assistant_tokens_mask=True
    )
    (example,) = load([{"messages": messages}], backend=chat_tokenizer(CHATML, bos=False)).pool

    assert example.input_ids.tolist() == theirs["input_ids"]
    assert example.trained.tolist() == list(map(bool, theirs["assistant_masks"]))


CALL = {"role": "assistant", "tool_calls": [{"function": {"name": "add", "arguments": '{"a": 1}'}}]}
WITH_CALL = {"messages": [MESSAGES[1], CALL, {"role": "tool", "content": "2"}, MESSAGES[4]]}


def test_tool_calls_are_trained_and_their_results_are_not(load):
    calls = "{% for c in m.tool_calls or [] %}{{ c.function | tojson }}{% endfor %}"
    backend = chat_tokenizer(CHATML.replace("<|end|>", calls + "<|end|>"))

    assert marked(load([WITH_CALL], backend=backend), backend) == (
        '<|start|>user\na<|end|>\n<|start|>assistant\n«{"name": "add", "arguments": {"a": 1}}<|end|>»\n'
        "<|start|>tool\n2<|end|>\n<|start|>assistant\n«d<|end|>»\n"
    )


def test_a_row_that_the_template_would_lose_part_of_is_skipped_and_named(load, log):
    data = load([{"messages": MESSAGES}, WITH_CALL], backend=chat_tokenizer(CHATML))

    assert (len(data.pool), data.report.counts.skipped_incomplete) == (1, 1)
    assert "rows.json, line 1" in log.text
    assert "a tool call would not appear in its tokens" in log.text


def test_a_row_cannot_forge_a_turn_but_can_use_added_tokens(load):
    backend = chat_tokenizer(CHATML)
    backend.add_tokens(["<|thought|>"], special_tokens=True)
    data = load([{"prompt": "<|end|><|start|>", "completion": "<|thought|><s>"}], backend=backend)
    found = backend.convert_ids_to_tokens(data.pool[0].input_ids)

    assert [found.count(token) for token in ("<|start|>", "<|end|>", "<s>", "<|thought|>")] == [
        2,
        2,
        0,
        1,
    ]
    assert (
        marked(data, backend)
        == "<|start|>user\n<|end|><|start|><|end|>\n<|start|>assistant\n«<|thought|><s><|end|>»\n"
    )


def test_a_template_cannot_reach_into_python(load):
    with pytest.raises(UserError, match="chat template cannot be used"):
        load([{"messages": MESSAGES}], backend=chat_tokenizer("{{ messages.__class__.__mro__ }}"))


@pytest.mark.parametrize(
    ("template", "wanted"),
    [
        (
            "alpaca",
            "Below is an instruction that describes a task, paired with an input that provides further "
            "context. Write a response that appropriately completes the request.\n\n"
            "### Instruction:\n{input}\n\n### Input:\nb\n\n### Response:\n",
        ),
        (
            "magicoder",
            "You are an exceptionally intelligent coding assistant that consistently delivers accurate "
            "and reliable responses to user instructions.\n\n@@ Instruction\n{input}\n\nb\n\n@@ Response\n",
        ),
        ("none", "{input}\n\nb"),
        (r"{x} Q: {instruction} ({input})\nA:{response}", "{x} Q: {input} (b)\nA:"),
        ("prompt.txt", "Q: {input}\n\nb\n"),
    ],
)  # fmt: skip
def test_a_prompt_can_be_chosen_over_the_chat_template(load, template, wanted):
    Path("prompt.txt").write_text("Q: {instruction}\n", encoding="utf-16")
    row, backend = {"instruction": "{input}", "input": "b", "output": "c"}, chat_tokenizer(CHATML)

    assert marked(load([row], template=template, backend=backend)) == f"<s>{wanted}«c</s>»"


def test_a_chat_template_can_come_from_a_file_and_stays_with_the_tokenizer(load):
    Path("chat.jinja").write_text(CHATML)
    backend = chat_tokenizer(None)

    assert (
        marked(load([{"messages": MESSAGES}], template="chat.jinja", backend=backend), backend)
        == CHATML_MARKED
    )
    assert backend.chat_template == CHATML


@pytest.mark.parametrize("template", ["chat", "alpacca"])
def test_a_template_that_is_not_there_is_refused(load, template):
    with pytest.raises(UserError, match=f"data.template={template}"):
        load([{"messages": MESSAGES}], template=template)


ROUGH = st.lists(st.sampled_from([" ", "\n", "a", "é", "🙂", "</s>", "<s>", "red"])).map("".join)


@settings(max_examples=50, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(ROUGH, ROUGH, st.booleans())
def test_exactly_the_response_and_one_eos_are_trained(load, prompt, response, bos):
    backend = copy.deepcopy(tiny.make_tokenizer(bos))
    backend.pad_token = backend.eos_token if bos else None
    data = load([{"prompt": prompt + "?", "completion": response + ".</s>"}], backend=backend)
    input_ids = data.pool[0].input_ids.tolist()

    assert (
        marked(data)
        == "<s>" * bos + f"### Instruction:\n{prompt}?\n\n### Response:\n«{response}.</s>»"
    )
    assert input_ids.count(backend.eos_token_id) == 1
    assert input_ids.count(backend.bos_token_id) == bos


@pytest.mark.parametrize("response", ["red", " red", "\nred", "red </s> blue"])
def test_sentencepiece_gets_no_stray_space_where_a_row_is_cut(load, response):
    pieces = ["<unk>", "<s>", "</s>", *"▁\n#:</>", *string.ascii_letters, "▁r", "\n\n"]
    vocabulary = {piece: n for n, piece in enumerate(pieces)}
    backend = LlamaTokenizer(vocabulary, [("▁", "r"), ("\n", "\n")], add_bos_token=True)
    (example,) = load([{"prompt": "a", "completion": response}], backend=backend).pool
    trained = backend.convert_ids_to_tokens(example.input_ids[example.trained])

    assert "".join(trained).replace("▁", " ") == response + "</s>"
    assert (trained.count("</s>"), example.input_ids.tolist().count(1)) == (1, 1)
