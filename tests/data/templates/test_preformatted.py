"""Rows that were cut from rendered text give the tokens of the conversation that they came from."""

import re

import pytest

from cluster_ds.config import DataConfig
from cluster_ds.data.questions import context_of
from cluster_ds.data.rows.conversation import Conversation
from cluster_ds.data.templates.template import Template
from cluster_ds.data.tokenizer import Tokenizer
from tests.data.reading import marked, tokens
from tests.data.templates.families import TRL_TEMPLATES, family_of, make_tokenizer
from tests.support import tiny
from tests.support.extent import some

USUAL = ["qwen2_5", "qwen3", "llama3_1", "gemma3", "phi3_5", "gptoss", "glm4moe", "cohere2"]
USUAL += ["deepseek_r1_distill", "smollm2", "moving_system", "mistral"]
# The templates of these vision models take no plain text, so a user could not have applied them.
TEXT_TEMPLATES = [n for n in TRL_TEMPLATES if not re.search("idefics|llava|smolvlm|_training", n)]
NAMES = some(*USUAL, of=TEXT_TEMPLATES)
SYSTEM = {"role": "system", "content": "Be brief."}
ALPACA = (
    "Below is an instruction that describes a task. Write a response that appropriately completes "
    "the request.\n\n### Instruction:\nAdd.\n\n### Response:\n"
)


def says(role, content):
    return {"role": role, "content": content}


def prompt_for(backend, messages, **variables):
    return backend.apply_chat_template(
        messages, tokenize=False, add_generation_prompt=True, **variables
    )


def through_the_answer(data):
    """The tokens and labels of each row, without any untrained ones after its answer."""
    ends = [example.responses[-1].stop for example in data.pool]
    return [
        (ids[:end], labels[:end]) for (ids, labels), end in zip(tokens(data), ends, strict=True)
    ]


@pytest.mark.parametrize("name", NAMES)
def test_a_prompt_that_has_the_template_does_not_get_it_twice(load, name):
    backend, question = make_tokenizer(name), says("user", "Is 7 odd?")
    plain = load([{"messages": [question, says("assistant", "Yes.")]}], backend=backend)
    (wanted,) = through_the_answer(plain)
    prompt = prompt_for(backend, [question])
    generated = backend.decode([label for label in wanted[1] if label != -100])
    rows = [
        {"prompt": prompt, "completion": "Yes."},
        {"prompt": prompt, "completion": generated + "\n"},
        {"prompt": prompt.rstrip(), "completion": "Yes."},
        {"prompt": prompt.removeprefix(backend.bos_token or ""), "completion": "Yes."},
        {"messages": [says("user", prompt), says("assistant", "Yes.")]},
    ]
    data = load(rows, backend=backend)

    assert wanted[0][: wanted[1].count(-100)] == backend.encode(prompt, add_special_tokens=False)
    assert through_the_answer(data) == [wanted] * len(rows)
    assert "and 4 more: its prompt already has the template" in data.report.notices[-1]


@pytest.mark.parametrize("name", ["qwen2_5", "llama3_1", "gemma3", "deepseekv3_v5"])
def test_a_prompt_may_hold_a_system_message_and_earlier_turns(load, name):
    backend = make_tokenizer(name)
    messages = [SYSTEM, says("user", "Hi"), says("assistant", "Ho"), says("user", "And?")]
    prompt, stop = prompt_for(backend, messages), family_of(name).stops[name == "gemma3"]
    data = load([{"system": "Be brief.", "prompt": prompt, "completion": "No."}], backend=backend)

    ids, answer = (backend.encode(t, add_special_tokens=False) for t in (prompt, f"No.{stop}"))
    assert through_the_answer(data) == [(ids + answer, [-100] * len(ids) + answer)]


@pytest.mark.parametrize("header", ["", "<|im_start|>assistant\n"])
def test_a_prompt_may_lack_the_generation_prompt(load, header):
    backend = make_tokenizer("qwen2_5")
    prompt = backend.apply_chat_template([says("user", "Hi")], tokenize=False)
    data = load([{"prompt": prompt, "completion": f"{header}Ho<|im_end|>\n"}], backend=backend)

    assert marked(data, backend) == f"{prompt}<|im_start|>assistant\n«Ho<|im_end|>»\n"


def test_a_prompt_keeps_the_thinking_block_that_it_was_rendered_with(load):
    backend = make_tokenizer("qwen3")
    prompt = prompt_for(backend, [says("user", "Hi")], enable_thinking=False)

    assert marked(load([{"prompt": prompt, "completion": "Ho"}], backend=backend), backend) == (
        f"{prompt}«Ho<|im_end|>»"
    )


@pytest.mark.parametrize("template", ["alpaca", "plain"])
@pytest.mark.parametrize("prompt", [ALPACA, ALPACA.rstrip(), "<s>" + ALPACA])
def test_alpacas_wording_is_not_written_twice(load, template, prompt):
    data = load([{"prompt": prompt, "completion": "7"}], template=template)

    assert marked(data) == f"<s>{ALPACA}«7</s>»"


@pytest.mark.parametrize("head", ["", "Q: "])
def test_a_custom_prompt_is_not_written_twice(load, head):
    template = head + "{instruction}\nA: "
    data = load([{"prompt": f"{head}Add.\nA:", "completion": "7"}], template=template)

    assert marked(data) == f"<s>{head}Add.\nA:« 7</s>»"


def test_struck_out_text_is_no_prompt_under_a_template_whose_turns_end_with_eos(load):
    backend = make_tokenizer("mistral")
    backend.chat_template = (
        "{% for m in messages %}<|{{ m.role }}|>{{ m.content }}</s>{% endfor %}"
        "{{ '<|assistant|>' if add_generation_prompt }}"
    )
    data = load([{"prompt": "<s>9</s>", "completion": "7"}], backend=backend)

    assert marked(data, backend) == "<|user|><s>9</s></s><|assistant|>«7</s>»"
    assert data.report.notices == []


def test_a_text_column_that_has_the_template_keeps_its_one_bos_and_stop(load):
    backend = make_tokenizer("llama3_1")
    text = backend.apply_chat_template(
        [says("user", "Hi"), says("assistant", "Ho")], tokenize=False
    )
    data = load([{"text": text}], backend=backend)

    assert tokens(data)[0][0] == backend.encode(text, add_special_tokens=False)
    assert data.report.notices == []


WHOLE = "<|im_start|>user\nHi<|im_end|>\n<|im_start|>assistant\nHo<|im_end|>\n"
LLAMA = "<|start_header_id|>user<|end_header_id|>\n\nHi<|eot_id|>"


@pytest.mark.parametrize(
    ("prompt", "answer", "warning"),
    [
        (WHOLE, "Ho", "already has this template's markup"),
        (LLAMA, "Ho", "data.template=none"),
        ("<s>[INST] Hi [/INST]", "Ho", "data.template=none"),
        ("Hi", "Ho</s>", "the stop token of another model"),
        ("Hi", "Ho<|im_end|>\n<|im_start|>user\nAnd?", "goes on after the stop token"),
        ("What are <|im_start|> and <|im_end|>?", "<|im_end|> ends a turn.", None),
        ("[INST] means what?", "Write <s>this</s>", None),
        ("Which token opens a turn?", "It is <|im_start|>", None),
    ],
)
def test_other_markup_stays_text_with_a_warning_unless_it_is_only_mentioned(
    load, prompt, answer, warning
):
    backend = make_tokenizer("qwen2_5")
    data = load([{"prompt": prompt, "completion": answer}], backend=backend)

    assert marked(data, backend) == (
        f"{prompt_for(backend, [says('user', prompt)])}«{answer}<|im_end|>»\n"
    )
    assert tokens(data)[0][0].count(backend.eos_token_id) == 3
    assert [warning in notice for notice in data.report.notices] == [True] * bool(warning)


def test_a_bos_before_a_bare_prompt_gets_a_warning(load):
    (notice,) = load([{"prompt": "<s>Hi", "completion": "Ho"}]).report.notices

    assert "its prompt starts with <s>" in notice


@pytest.mark.parametrize(
    ("name", "ending"),
    [
        ("qwen2_5", "<|im_end|>\n"),
        ("qwen2_5", "<|im_end|> \r\n<|im_end|>"),
        ("qwen2_5", "<|endoftext|>"),
        ("qwen2_5", "<|im_end|>\n<|endoftext|><|endoftext|>"),
        ("qwen2_5", "<|im_end|>\n<|im_start|>user\n"),
        ("qwen2_5", "<|im_end|>\n<|im_start|>assistant\n"),
        ("gemma3", "<end_of_turn>\n<eos>"),
        ("phi3_5", "<|end|>\n<|endoftext|>"),
        ("glm4moe", "<|user|>"),
    ],
)
def test_the_ending_of_a_rendered_answer_is_dropped_from_every_turn(load, name, ending):
    backend = make_tokenizer(name)
    backend.pad_token = "<|endoftext|>" if name == "qwen2_5" else None
    rows = [
        {"messages": [says("user", "Hi"), says("assistant", f"Ho{end}")] * 2}
        for end in ("", ending)
    ]
    data = load(rows, backend=backend)

    assert tokens(data)[1] == tokens(data)[0]
    assert data.report.notices == []


@pytest.mark.parametrize("template", ["plain", "none"])
def test_a_prompt_format_drops_such_an_ending_too(load, template):
    rows = [{"prompt": "Hi", "completion": f"Ho{end}"} for end in ("", "</s>\n", "</s></s> ")]
    first, *others = tokens(load(rows, template=template))

    assert others == [first, first]


def test_an_empty_thinking_block_can_be_left_untrained(load):
    backend, question = make_tokenizer("qwen3", "qwen"), says("user", "Hi")
    reasoned = {**says("assistant", "Ho"), "reasoning_content": "Hm."}
    rows = [{"messages": [question, answer]} for answer in (says("assistant", " Ho"), reasoned)]
    usual = load(rows, backend=backend)
    data = load(rows, backend=backend, train_empty_reasoning=False)
    without, with_reasoning = data.pool

    assert [ids for ids, _ in tokens(data)] == [ids for ids, _ in tokens(usual)]
    assert without.input_ids[: without.responses[0].start].tolist() == backend.encode(
        prompt_for(backend, [question], enable_thinking=False)
    )
    assert backend.decode(without.input_ids[without.trained]) == " Ho<|im_end|>"
    assert with_reasoning.labels.tolist() == tokens(usual)[1][1]
    assert data.report.notices == []


def test_generating_gets_the_servers_context_whatever_was_left_untrained():
    backend, messages = make_tokenizer("qwen3"), [says("user", "Hi")]
    template = Template(DataConfig(train_empty_reasoning=False), backend)
    context = context_of(Conversation(messages), template, Tokenizer(backend, None))

    assert context.tolist() == backend.encode(prompt_for(backend, messages))


@pytest.mark.parametrize(
    ("row", "settings", "warning"),
    [
        (tiny.ROWS[0], {"train_empty_reasoning": False}, "=false has no effect"),
        ({"text": "Hi"}, {"template": "alpaca"}, "data.template is applied to no row"),
    ],
)
def test_a_key_that_these_rows_give_no_effect_is_named(load, log, row, settings, warning):
    load([row], **settings)

    assert warning in log.text
