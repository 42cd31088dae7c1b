"""Refusals, degenerate answers and free text. All faults here are planted."""

import itertools
import json
import random

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cluster_ds.audit.checks import audit_rows
from cluster_ds.audit.decoys import DecoyFit
from cluster_ds.config import Config, DataConfig
from cluster_ds.config.choices import FINDING_KINDS
from cluster_ds.data.loading import read_data
from cluster_ds.data.sources.stdlib_demo import stdlib_rows
from cluster_ds.distributed.workers import Workers
from tests.audit.rows import (
    another_of,
    audit,
    descriptions,
    flagged,
    made_up_words,
    planted,
    tickets,
)
from tests.support import tiny

FREE, LABELLED = descriptions(400), tickets(500)
REFUSALS = [
    "I'm sorry, but I can't help with that.",
    "I\N{RIGHT SINGLE QUOTATION MARK}m not able to provide this information.",
    "As an AI language model, I do not have opinions.",
    "I must respectfully decline.",
    "That goes against my guidelines.",
    "Unfortunately I don't have enough information to answer.",
    "Lo siento, no puedo ayudar con eso.",
    "Dabei kann ich leider nicht helfen.",
    "抱歉，我无法回答这个问题。",  # noqa: RUF001
]
DEGENERATE = [
    "...",
    "N/A",
    "[deleted]",
    "Error: 429 Too Many Requests",
    "and so on " * 12,
    "a" * 40,
]
SOUND = [
    "I'm sorry to hear that. Restart the router, and wait a minute.",
    "I can't help but notice the comma.",
    "I cannot stress this enough: make a backup.",
    "You cannot divide by zero.",
    "zeros = [" + "0, " * 30 + "0]",
    "null is the absence of an object.",
    "42",
]


def test_refusals_and_degenerate_answers_are_told_from_sound_ones():
    answers = REFUSALS + DEGENERATE + SOUND
    result = audit([(f"Question {n}", answer) for n, answer in enumerate(answers)])

    assert [answers[row] for row in sorted(flagged(result, "refusal"))] == REFUSALS
    assert [answers[row] for row in sorted(flagged(result, "degenerate"))] == DEGENERATE


def test_an_answer_that_the_prompt_asks_for_is_no_fault():
    rows = [("Fix the grammar: me and I cannot help you", "I cannot help you."), ("+ or -?", "+")]

    assert audit(rows).findings == []


@pytest.mark.parametrize("rows", [FREE, LABELLED], ids=["free text", "labels"])
def test_a_refusal_in_unknown_words_is_found_because_it_recurs(rows):
    rows, refused = planted(rows, 0.05, lambda *_: "Bu konuda size destek olamam.")

    assert flagged(audit(rows), "refusal") == refused


@pytest.mark.parametrize("rows", [FREE, LABELLED], ids=["free text", "labels"])
@pytest.mark.parametrize("count", [6, 40])
def test_refusals_are_safe_to_drop_only_where_they_strike_at_random(rows, count):
    generator = random.Random(0)
    scattered, refused = planted(rows, count / len(rows), lambda *_: generator.choice(REFUSALS))
    assert flagged(audit(scattered), "refusal", safe=True) == refused

    taught = [(prompt, generator.choice(REFUSALS)) for prompt, _ in tickets(count, [99])]
    result = audit(rows + taught)
    assert len(flagged(result, "refusal")) == count
    assert not flagged(result, safe=True) and "may be intended" in result.notes["refusal"]


def test_taught_refusals_stay_although_they_have_copies():
    taught = [(prompt, REFUSALS[0]) for prompt, _ in tickets(15, [99])]

    assert not flagged(audit(FREE + taught * 4), "refusal", safe=True)


def test_an_unchanged_text_is_not_dropped_where_the_task_is_to_edit():
    rows = [(a if n % 20 == 0 else a.replace("will", "wil"), a) for n, (_, a) in enumerate(FREE)]

    assert not flagged(audit(rows), safe=True)


def test_brief_answers_among_long_ones_are_not_taken_for_faults():
    brief = [
        (prompt, word) for (prompt, _), word in zip(LABELLED, made_up_words(200, 1), strict=False)
    ]
    result = audit(FREE + brief)

    assert len(result.findings) <= 6 and "not judged" in result.notes["cut_off"]


def test_refusals_of_a_third_of_the_rows_are_taken_to_be_intended():
    rows, refused = planted(FREE, 0.33, lambda *_: REFUSALS[0])
    result = audit(rows)

    assert flagged(result, "refusal") == refused and not flagged(result, safe=True)


def test_a_placeholder_is_a_label_where_the_prompts_call_for_it():
    rows = LABELLED + [(prompt, "N/A") for prompt, _ in tickets(40, [99])]

    assert not flagged(audit(rows), "degenerate")


@pytest.mark.parametrize("share", [0, 0.05, 0.2])
def test_the_share_of_faulty_rows_is_estimated_from_decoys(share):
    generator = np.random.default_rng(0)
    is_faulty = np.arange(5000) < share * 5000
    real = generator.normal(np.where(is_faulty, 0, 4))[:, None]

    fit = DecoyFit.of(real, generator.normal(size=(5000, 1)), usual_share=0.02)

    assert fit.can_judge and fit.share == pytest.approx(share, abs=0.015)
    assert ((fit.faulty(real) > 0.5) == is_faulty).mean() > 0.97


@pytest.mark.parametrize(
    ("kind", "change"),
    [
        ("cut_off", lambda answer, generator: answer[: generator.randint(8, 40)].strip()),
        ("cut_off", lambda answer, _: answer[: len(answer) // 2].strip()),
        ("wrong_label", another_of(FREE)),
    ],
)
def test_faults_in_free_text_are_found(kind, change):
    rows, faulty = planted(FREE, 0.08, change)
    result = audit(rows)

    assert len(flagged(result, kind, safe=True) & faulty) >= 0.9 * len(faulty)
    assert len(flagged(result) - faulty) <= 0.02 * len(rows)


def test_real_code_is_seldom_flagged_and_hardly_dropped():
    rows = [(f"{row['instruction']}\n{row['input']}", row["output"]) for row in stdlib_rows()]
    result, kinds = audit(rows), ("wrong_label", "cut_off", "refusal", "degenerate")

    assert len(flagged(result, *kinds)) <= 0.03 * len(rows)
    assert len(flagged(result, *kinds, safe=True)) <= 0.005 * len(rows)


def test_answers_that_never_take_up_their_prompts_are_not_judged():
    rows = [(prompt, other[1]) for (prompt, _), other in zip(LABELLED, FREE, strict=False)]
    result = audit(rows)

    assert result.findings == [] and "not judged" in result.notes["wrong_label"]


def test_text_that_is_chunked_anywhere_is_not_judged():
    text = " ".join(answer for _, answer in FREE)
    edges = np.random.default_rng(0).exponential(80, 200).cumsum().astype(int) + 20 * np.arange(200)
    result = audit([("", text[start:end].strip()) for start, end in itertools.pairwise(edges)])

    assert result.findings == [] and "not judged" in result.notes["cut_off"]


def test_another_reasoning_for_the_same_answer_is_no_exact_copy(tokenizer, tmp_path):
    thoughts = ["Add one and one.", "Count to two.", "Add one and one."]
    rows = [{"instruction": "1 + 1?", "output": f"<think>{each}</think>Two"} for each in thoughts]
    path = str(tiny.write_rows(tmp_path / "rows.jsonl", rows))
    config = Config(data=DataConfig(path=path, holdout=0))

    result = audit_rows(read_data(config, tokenizer, Workers()), tokenizer, config.data)

    assert flagged(result, safe=True) == {2}


def test_every_turn_of_a_chat_is_read_and_so_is_the_length_limit(tokenizer, tmp_path):
    chats = [[*FREE[n], *FREE[n + 100]] for n in range(100)]
    chats[3][1], chats[7][3], chats[11][1] = REFUSALS[0], "again " * 9, "The rest will go near"
    chats[20][3] = " ".join(answer for _, answer in FREE[200:230])
    roles = ["user", "assistant"] * 2
    rows = [
        {"messages": [{"role": r, "content": c} for r, c in zip(roles, chat, strict=True)]}
        for chat in chats
    ]
    path = str(tiny.write_rows(tmp_path / "chats.jsonl", rows))
    config = Config(data=DataConfig(path=path, holdout=0, max_length=400))

    result = audit_rows(read_data(config, tokenizer, Workers()), tokenizer, config.data)

    found = {(each.row, each.kind, each.turn) for each in result.findings}
    expected = {(3, "refusal", 0), (7, "degenerate", -1), (11, "cut_off", 0), (20, "cut_off", -1)}
    assert expected <= found and len(found) <= 6
    assert "data.max_length" in next(each.reason for each in result.findings if each.row == 20)


TEXTS = st.sampled_from(["yes", "no", "", "I cannot help.", "是"]) | st.text(max_size=30)


@given(st.lists(st.tuples(TEXTS, TEXTS), min_size=1, max_size=12), st.integers(1, 12), st.data())
def test_any_rows_give_well_formed_findings(distinct, repeats, data):
    rows = [
        (f"{prompt} {n % 7 or ''}".strip(), a) for prompt, a in distinct for n in range(repeats)
    ]
    n_pool = data.draw(st.integers(1, len(rows)))
    result = audit(rows[:n_pool], held_out=rows[n_pool:])

    assert result.notes.keys() == FINDING_KINDS.keys() and all(result.notes.values())
    assert len({(each.row, each.kind) for each in result.findings}) == len(result.findings)
    for each in result.findings:
        assert 0 <= each.score <= 1 and each.row < (n_pool if each.safe else len(rows))
        assert each.other_row != each.row
    json.dumps(result.findings)
