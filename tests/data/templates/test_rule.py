"""Holds real chat templates to the rule, with the oracle as the judge."""

import functools
import os
import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from transformers import AutoTokenizer, ByT5Tokenizer

from tests.data.templates import conversations
from tests.data.templates.conversations import CONVERSATIONS, assistant, long_chat, system, user
from tests.data.templates.families import (
    OWN_TEMPLATES,
    TRL_TEMPLATES,
    make_oracle,
    make_tokenizer,
    template_text,
)
from tests.data.templates.judging import judge, load_rows, sequences_by_row
from tests.data.templates.oracle import Fault, Oracle, Row
from tests.support.extent import EXHAUSTIVE, some

EVERY_TEMPLATE = [*TRL_TEMPLATES, *OWN_TEMPLATES]
# Each of these writes turns in a way of its own. `make test` gives the others fewer conversations.
DISTINCT = [
    *("cohere2", "deepseek_r1_distill", "deepseek_r1_distill_training", "deepseekv3"),
    *("deepseekv3_v5_training", "deepseekv4_1_flash", "gemma3", "gemma4", "gemma4_v2", "gemma4_v5"),
    *("gemma4_v6", "glm4moe", "glm4_7", "gptoss", "idefics3", "inkling", "laguna", "lfm2_2_5_v3"),
    *("llama3_1", "mistral", "mistral_large_4", "muse_glimmer", "nemotron_3_nano", "olmo3_think"),
    *("phi3", "qwen2_5", "qwen3", "qwen3_5_nothink", "qwen3_5_think", *OWN_TEMPLATES),
]
ONE_OF_EACH_KIND = ("plain", "system", "reasoning twice", "tool round")


def named(pattern):
    return {name for name in TRL_TEMPLATES if re.fullmatch(f"({pattern})(_training)?", name)}


# The templates that are not exact, by the warning with which such a row is trained.
NOT_EXACT = {
    "trained as a second block": named(
        "deepseekv3_v[56]|gemma4_v([6-9]|10)|laguna(_v[23])?|qwen3_5_nothink"
    ),
    "does not show the model the row's tool definitions": named(
        "deepseekv3(_v[2456])?|(deepseek_r1_distill(_v2)?|deepseekv3_v3)_training"
    ),
}
WITHOUT_TOOL_CALLS = named(
    "cohere2?|gemma3?|idefics[23]|lfm2(_v3)?|llama3(_1_v2)?|llava_next|mistral(_v[23])?|phi.*"
    "|olmo3_think.*|qwen2(_base|_5_vl)?|smol.*"
) | {"deepseek_r1_distill", "deepseek_r1_distill_v2", "deepseekv3_v3", "no_think", "typed_thinking"}


@functools.cache
def oracle_for(name, kind="gpt2"):
    return make_oracle(name, make_tokenizer(name, kind))


@pytest.mark.parametrize("name", EVERY_TEMPLATE)
def test_every_template_follows_the_rule(load, name):
    kinds = CONVERSATIONS if EXHAUSTIVE or name in DISTINCT else ONE_OF_EACH_KIND
    rows = {kind: CONVERSATIONS[kind] for kind in kinds}
    faults, skipped, notices = judge(load, make_oracle(name, make_tokenizer(name)), rows)

    assert faults == {}
    assert {kind for kind in skipped if not rows[kind].tools} <= {"reasoning, thinking off"}
    assert ("tool round" in skipped) == (name in WITHOUT_TOOL_CALLS)
    assert [w for w in NOT_EXACT if w in notices] == [w for w in NOT_EXACT if name in NOT_EXACT[w]]


def test_the_manual_counts_the_exact_templates_and_names_the_others():
    page = (Path(__file__).parents[3] / "docs" / "templates.md").read_text(encoding="utf-8")
    not_exact = set().union(*NOT_EXACT.values())

    assert {name for name in not_exact if f"`{name}`" not in page} == set()
    assert f"{len(TRL_TEMPLATES) - len(not_exact)} of the {len(TRL_TEMPLATES)}" in page


@pytest.mark.parametrize(
    "name", some("deepseekv3", "gemma4_v5", "gptoss", "qwen2_5", "qwen3_5_think", of=EVERY_TEMPLATE)
)
def test_reasoning_can_be_dropped(load, name):
    rows = {kind: row for kind, row in CONVERSATIONS.items() if "reasoning" in kind}

    assert judge(load, oracle_for(name), rows, reasoning="drop").faults == {}


TOKENIZERS = [
    *((name, "gpt2") for name in DISTINCT),
    *((name, "qwen") for name in ("llama3_1", "qwen3", "qwen3_5_think", "nemotron_3_nano")),
    *((name, "sentencepiece") for name in ("gemma3", "gemma4", "mistral", "idefics3")),
    ("phi3", "rstrip"),
]
seeded = functools.partial(settings, suppress_health_check=list(HealthCheck))


@pytest.mark.parametrize(("name", "kind"), TOKENIZERS[len(DISTINCT) :])
def test_other_kinds_of_tokenizer_follow_the_rule(load, name, kind):
    assert judge(load, oracle_for(name, kind), CONVERSATIONS).faults == {}


@seeded(max_examples=1500 if EXHAUSTIVE else 60)
@given(st.sampled_from(TOKENIZERS), conversations.rows())
def test_random_conversations_follow_the_rule(load, tokenizer, row):
    assert judge(load, oracle_for(*tokenizer), {"row": row}).faults == {}


@seeded(max_examples=150 if EXHAUSTIVE else 4)
@given(st.sampled_from(TOKENIZERS), conversations.rows(20, 24))
def test_long_random_conversations_follow_the_rule(load, tokenizer, row):
    assert judge(load, oracle_for(*tokenizer), {"row": row}).faults == {}


@pytest.mark.parametrize("name", some("llama3_1", "qwen2_5", "qwen3", "glm4moe", of=DISTINCT))
def test_long_conversations_follow_the_rule(load, name):
    messages = long_chat(30).messages
    rows = {
        "plain": Row([system("Count."), *messages]),
        "one turn reasons": Row([*messages[:9], assistant("Four.", "Add one."), *messages[10:]]),
        "one turn has a line break first": Row([*messages[:9], assistant("\n4"), *messages[10:]]),
    }

    assert judge(load, oracle_for(name), rows).faults == {}


def test_each_row_has_its_own_variables_over_those_of_the_job(load):
    oracle, plain = oracle_for("qwen3_5_think"), CONVERSATIONS["multi-turn"]
    on, off = (replace(plain, variables={"enable_thinking": flag}) for flag in (True, False))
    data = load_rows(load, oracle.tokenizer, [plain, on], chat_template_kwargs=off.variables)
    found = sequences_by_row(data)

    oracle.check(off, found[0])
    oracle.check(on, found[1])
    assert found[0] != found[1]


def test_a_switch_in_the_system_message_stays_where_the_template_reads_it(load):
    row = Row([system("Be brief. /no_think"), *CONVERSATIONS["multi-turn"].messages])

    assert judge(load, oracle_for("no_think"), {"row": row})[:2] == ({}, set())


def test_a_slow_tokenizer_follows_the_rule(load):
    tokenizer = ByT5Tokenizer(extra_ids=0, chat_template=template_text("qwen3"))
    tokenizer.add_tokens(["<|im_start|>", "<|im_end|>"], special_tokens=True)
    assert not tokenizer.is_fast

    assert judge(load, make_oracle("qwen3", tokenizer), CONVERSATIONS).faults == {}


def test_a_tokenizer_may_have_another_template_for_tools(load):
    tokenizer = make_tokenizer("qwen2_5")
    tokenizer.add_tokens(["<|tools_end|>"], special_tokens=True)
    for_tools = template_text("qwen2_5").replace("<|im_end|>", "<|tools_end|>")
    tokenizer.chat_template = {"default": template_text("smollm2"), "tool_use": for_tools}
    oracle = Oracle(tokenizer, ("<|im_end|>", "<|tools_end|>"))

    assert judge(load, oracle, CONVERSATIONS)[:2] == ({}, set())


_DOWNLOAD = """import sys, huggingface_hub as hub
try:
    for name in ("tokenizer.json", "tokenizer_config.json"):
        hub.hf_hub_download(sys.argv[1], name, local_dir=sys.argv[2])
except hub.errors.LocalEntryNotFoundError:
    sys.exit(75)"""


@pytest.fixture(scope="module")
def smollm2(tmp_path_factory):
    """SmolLM2-135M-Instruct's tokenizer. This process is offline, so another downloads it."""
    folder = tmp_path_factory.mktemp("smollm2")
    online = {name: value for name, value in os.environ.items() if name != "HF_HUB_OFFLINE"}
    command = [sys.executable, "-c", _DOWNLOAD, "HuggingFaceTB/SmolLM2-135M-Instruct", folder]
    done = subprocess.run(command, env=online, capture_output=True, text=True, check=False)
    if done.returncode == 75:
        pytest.skip("The Hugging Face hub cannot be reached, and SmolLM2's tokenizer is there.")
    assert done.returncode == 0, done.stderr
    return make_oracle("smollm2", AutoTokenizer.from_pretrained(folder))


def test_smollm2_follows_the_rule_with_its_real_tokenizer(load, smollm2):
    rows = {**CONVERSATIONS, "long": long_chat(40)}

    @seeded(max_examples=60)
    @given(conversations.rows())
    def collect(row):
        rows[len(rows)] = row

    collect()
    faults, skipped, _ = judge(load, smollm2, rows)

    assert faults == {}
    assert all(rows[key].tools for key in skipped)


def _shifted(mask):
    return [*mask[1:], False]


SPOILT = {
    "the stop is not trained": lambda ids, mask: [
        (ids, [a and b for a, b in zip(mask, _shifted(mask), strict=True)])
    ],
    "the prompt's last token is trained": lambda ids, mask: [
        (ids, [a or b for a, b in zip(mask, _shifted(mask), strict=True)])
    ],
    "the text after the last turn is trained": lambda ids, mask: [(ids, [*mask[:-1], True])],
    "the context has a token too many": lambda ids, mask: [([ids[0], *ids], [False, *mask])],
    "a token of the answer is another": lambda ids, mask: [([*ids[:-3], ids[1], *ids[-2:]], mask)],
    "it is trained twice": lambda ids, mask: [(ids, mask)] * 2,
    "it is split for no reason": lambda ids, mask: [
        (ids[: (cut := mask.index(False, mask.index(True)))], mask[:cut]),
        (ids, [False] * cut + mask[cut:]),
    ],
    "it is skipped": lambda ids, mask: [],
}


@pytest.mark.parametrize("fault", SPOILT)
def test_the_oracle_notices(load, fault):
    oracle, row = oracle_for("qwen2_5"), Row([user("Up?"), assistant("Down.")] * 2)
    ((ids, mask),) = sequences_by_row(load_rows(load, oracle.tokenizer, [row]))[0]

    oracle.check(row, [(ids, mask)])
    with pytest.raises(Fault):
        oracle.check(row, SPOILT[fault](ids, mask))
