"""Answers are compared without their reasoning, and tool calls by their names and arguments."""

import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics import f1_score

from cluster_ds.config import DataConfig
from cluster_ds.data.rows.conversation import Conversation
from cluster_ds.data.templates.rendered import Unrenderable
from cluster_ds.data.templates.template import Template
from cluster_ds.evaluation.answer_scores import AnswerScorer, token_f1
from tests.data.templates.conversations import TOOLS
from tests.data.templates.families import TRL_TEMPLATES, family_of, make_tokenizer
from tests.data.templates.test_rule import DISTINCT, WITHOUT_TOOL_CALLS
from tests.support.extent import some

WORDS = ["red", "green", "blue", "7", "水", "é"]
WITH_CALLS = sorted(TRL_TEMPLATES.keys() - WITHOUT_TOOL_CALLS)
TIDE = ("tide", {"port": "Le Havre", "days": 2, "where": {"quay": [1, 2]}})
WIND = ("wind", {"port": "Cork"})


@given(st.sets(st.sampled_from(WORDS)), st.sets(st.sampled_from(WORDS), min_size=1))
def test_f1_is_scikit_learns_where_no_word_repeats(found, wanted):
    expected = f1_score(*([word in each for word in WORDS] for each in (wanted, found)))

    assert token_f1(", ".join(found).upper(), " ".join(wanted) + ".") == pytest.approx(expected)


@pytest.mark.parametrize(
    ("answer", "reference", "f1"),
    [("a a a b", "a b", 2 / 3), ("東京です", "東京", 2 / 3), ("?", "?", 1), ("", "?", 0)],
)
def test_f1_counts_repeats_and_unspaced_characters(answer, reference, f1):
    assert token_f1(answer, reference) == pytest.approx(f1)


@pytest.mark.parametrize(
    ("answer", "matches"),
    [(" No.\n", 1), ("<think>\nOther.\n</think>\n\nNo.", 1), ("no.", 0), ("<think>\nNo.", 0)],
)
def test_an_exact_match_ignores_only_reasoning_and_the_space_around(answer, matches):
    score = AnswerScorer(Template(DataConfig(), make_tokenizer("qwen3")))

    assert score(answer, "<think>\nSeven.\n</think>\n\nNo.")["exact_match"] == matches


def test_a_channel_of_analysis_is_reasoning_too():
    score, final = (
        AnswerScorer(Template(DataConfig(), make_tokenizer("gptoss"))),
        "<|channel|>final<|message|>",
    )
    reasoned = f"<|channel|>analysis<|message|>Seven.<|end|><|start|>assistant{final}"

    assert score(f"{reasoned}No.", f"{final}No.") == {"exact_match": 1, "f1": 1}
    assert score(f"{reasoned}Yes.", f"{reasoned}No.") == {"exact_match": 0, "f1": 0}


@pytest.mark.parametrize(
    "name", ["plain", *some(*(n for n in DISTINCT if n in WITH_CALLS), of=WITH_CALLS)]
)
def test_calls_match_by_name_and_arguments_under_every_template(name):
    family = "qwen3" if name == "plain" else name
    settings = DataConfig(template="plain" if name == "plain" else "chat")
    template = Template(settings, make_tokenizer(family))
    score = AnswerScorer(template)

    def generated(*calls, text=""):
        row = Conversation(tools=TOOLS)
        row.add("user", "When?")
        made = [{"type": "function", "function": {"name": n, "arguments": a}} for n, a in calls]
        row.add("assistant", text, **({"tool_calls": made} if made else {}))
        rendered, spans, _ = template.render(row)[-1]
        turn = rendered[slice(*spans[-1])]
        return turn.removesuffix(next(filter(turn.endswith, family_of(family).stops)))

    def scored(answer, reference=(TIDE,)):
        scores = score(generated(*answer, text="" if answer else "Soon."), generated(*reference))
        assert scores["exact_match"] == scores["tool_call"]
        return scores["tool_name"], scores["tool_call"]

    arguments = TIDE[1]
    assert scored([("tide", dict(reversed(arguments.items())))]) == (1, 1)
    for wrong in {"port": "Le"}, {"days": 20}, {"where": {"quay": [2, 1]}}, {"more": 1}:
        assert scored([("tide", arguments | wrong)]) == (1, 0)
    assert scored([("tide", {})]) == (1, 0)
    assert scored([("tide", {})], [("tide", {})]) == (1, 1)
    assert scored([("wind", arguments)]) == scored([]) == (0, 0)
    assert "tool_call" not in score(generated(TIDE), generated(text='Call f(a=1), or {"a": 1}.'))
    try:
        generated(TIDE, WIND)
    except Unrenderable:  # the template takes one call at a time
        return
    assert scored([WIND, TIDE], [TIDE, WIND]) == (1, 1)
    assert scored([TIDE], [TIDE, WIND]) == (0, 0)
