"""Rows that a template would spoil in silence, with the right result written out."""

import copy
from pathlib import Path

import pytest

from tests.data.templates.conversations import (
    CONVERSATIONS,
    TOOLS,
    assistant,
    call,
    result,
    user,
)
from tests.data.templates.families import make_oracle, make_tokenizer, template_text
from tests.data.templates.judging import load_rows, sequences_by_row
from tests.data.templates.oracle import Row
from tests.support import tiny


@pytest.fixture
def shown(load):
    """Returns a row's decoded sequences under a template, and the report."""

    def run(name, row, tokenizer=None, **settings):
        tokenizer = tokenizer or make_tokenizer(name)
        data = load_rows(load, tokenizer, [row], **settings)
        return make_oracle(name, tokenizer).show(sequences_by_row(data).get(0, [])), data.report

    return run


@pytest.mark.parametrize("name", ["gemma4", "gemma4_v2", "gemma4_v5"])
def test_a_row_may_use_the_templates_own_thinking_markers(load, name):
    tokenizer, text = make_tokenizer(name), "<|channel>thought\nOdd.\n<channel|>No."
    example = load_rows(load, tokenizer, [Row([user("Is 7 even?"), assistant(text)])]).pool[0]

    assert example.input_ids[example.trained].tolist() == tokenizer.encode(f"{text}<turn|>")


def test_an_answer_that_mentions_the_closing_tag_is_trained_whole(shown):
    (text,), _ = shown("qwen3", Row([user("How?"), assistant("End with </think> there.")]))

    assert text.endswith("«<think>\n\n</think>\n\nEnd with </think> there.<|im_end|>»")


def test_a_lone_call_ends_as_parallel_calls_do_if_its_token_also_separates_them(shown):
    (text,), _ = shown("deepseek_r1_distill_v2_training", CONVERSATIONS["last call"])

    assert text.replace("\N{FULLWIDTH VERTICAL LINE}", "|").endswith(
        "<|tool▁call▁end|><|tool▁calls▁end|><|end▁of▁sentence|>»"
    )


def with_arguments(arguments):
    request = {"type": "function", "function": {"name": "tide", "arguments": arguments}}
    return Row([user("When?"), assistant(calls=[request])], TOOLS)


@pytest.mark.parametrize("name", ["qwen3", "qwen3_coder", "qwen3_5_think", "lfm2_2_5", "gemma4"])
@pytest.mark.parametrize("arguments", ["look up Brest", ["Brest"]])
def test_arguments_that_are_no_object_are_trained_or_the_row_is_skipped(shown, name, arguments):
    texts, report = shown(name, with_arguments(arguments))
    skipped = report.counts.skipped_incomplete + report.counts.skipped_by_template

    assert ["Brest" in text.partition("«")[2] for text in texts] == [True] * (1 - skipped)


def test_a_result_with_an_unknown_id_is_not_dropped(shown):
    tokenizer = make_tokenizer("qwen2_5")
    tokenizer.chat_template = (
        "{% for m in messages %}"
        "{% if m.role != 'tool' or m.tool_call_id == loop.previtem.tool_calls[0].id %}"
        "{{ m.role }}:{{ m.content }}{{ m.tool_calls | tojson if m.tool_calls }}<|im_end|>"
        "{% endif %}{% endfor %}{{ 'assistant:' if add_generation_prompt }}"
    )
    asked = [user("When?"), assistant(calls=[call("tide", "Hull", "a")])]
    (text,), _ = shown(
        "qwen2_5", Row([*asked, result("06:40", "b"), assistant("Soon.")]), tokenizer
    )

    assert "tool:06:40<|im_end|>" in text


def test_reasoning_in_the_text_does_not_displace_an_earlier_call(shown):
    asked = [user("When?"), assistant("", "Look.", [call("tide", "Hull")]), result("06:40")]
    row = Row([*asked, assistant("Soon.")], TOOLS, reasoning_in="content")
    texts, _ = shown("deepseek_r1_distill_training", row)

    assert ['{"port": "Hull"}' in text for text in texts] == [True, True]


@pytest.mark.parametrize(
    ("name", "token"), [("gptoss", "<|call|>"), ("glm4moe", "<|observation|>")]
)
def test_a_row_cannot_spell_the_token_that_stops_a_call(load, name, token):
    tokenizer = make_tokenizer(name)
    example = load_rows(load, tokenizer, [with_arguments({"port": token})]).pool[0]
    trained = example.input_ids[example.trained].tolist()

    assert tokenizer.decode(trained).count(token) == 2
    assert tokenizer.convert_ids_to_tokens(trained).index(token) == len(trained) - 1


def test_a_special_token_in_arguments_survives_json_in_ascii(shown):
    tokenizer = make_tokenizer("qwen2_5")
    tokenizer.chat_template = tokenizer.chat_template.replace("tojson", "tojson(ensure_ascii=true)")
    (text,), _ = shown("qwen2_5", with_arguments({"port": "<|im_end|>"}), tokenizer)

    assert '{"port": "<|im_end|>"}' in text


def test_eos_stops_every_turn_if_the_tokenizer_lacks_the_templates_tokens(shown):
    Path("chat.jinja").write_text(template_text("smollm2"))
    row, base = CONVERSATIONS["multi-turn"], copy.deepcopy(tiny.make_tokenizer())
    texts, report = shown("smollm2", row, base, template="chat.jinja")

    assert [text.partition("«")[2] for text in texts] == [
        "The Loire.<|im_end|></s>»",
        "The Danube.<|im_end|></s>»",
    ]
    assert "<|im_end|>, which is not a token of this tokenizer" in report.notices[-1]


def test_the_template_is_blamed_only_for_what_it_refuses(shown):
    _, refused = shown("llama3_1", CONVERSATIONS["parallel calls"])
    _, lost = shown("gptoss", CONVERSATIONS["parallel calls"])

    assert (refused.counts.skipped_by_template, refused.counts.skipped_incomplete) == (1, 0)
    assert "only supports single tool-calls" in refused.notices[-1]
    assert (lost.counts.skipped_by_template, lost.counts.skipped_incomplete) == (0, 1)
    assert "a parallel tool call would not appear in its tokens" in lost.notices[-1]
