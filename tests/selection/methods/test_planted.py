"""The baselines on data where the right pick is known, through the Python API."""

import json
import os
import random

import numpy as np
import pytest
import torch
import torch.distributed as dist

import cluster_ds
from cluster_ds import UserError
from tests.support import reference, tiny

CODES = {"red": "7", "green": "3", "blue": "5", "stone": "9"}


def row(word, answer):
    return {"instruction": word, "output": answer}


@pytest.fixture(scope="module")
def knows_the_codes(tmp_path_factory):
    """Given a word it knows the code, and without one it guesses."""
    model, tokenizer = tiny.make_model(initializer_range=0.02), tiny.make_tokenizer()
    marker = tokenizer("### Response:\n").input_ids
    told = [reference.tokens(tokenizer, row(*pair)) for pair in CODES.items()]
    untold = [(marker + ids[-2:], [-100] * len(marker) + ids[-2:]) for ids, _ in told]
    ids, labels = (
        torch.nn.utils.rnn.pad_sequence(list(map(torch.tensor, part)), True, padding)
        for part, padding in zip(zip(*told, *untold, strict=True), (1, -100), strict=True)
    )
    optimizer = torch.optim.Adam(model.parameters(), lr=0.005)
    for _ in range(120):
        model(input_ids=ids, labels=labels).loss.backward()
        optimizer.step()
        optimizer.zero_grad()
    folder = tmp_path_factory.mktemp("codes")
    model.save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    return folder


def test_ifd_keeps_hard_rows_before_easy_ones_and_wrong_ones_last(knows_the_codes, log):
    easy = [row(*pair) for pair in CODES.items()]
    hard = [row(word, code * 2) for word, code in CODES.items()]
    wrong = [row(word, code) for word, code in zip(CODES, "3597", strict=True)]

    def kept(budget):
        plan = cluster_ds.select(easy + hard + wrong, knows_the_codes, method="ifd", budget=budget)
        return plan.kept_rows.tolist()

    assert not {0, 1, 2, 3} & set(kept(0.17)) and max(kept(0.17)) < 8
    assert set(kept(0.5)) - set(range(8)) == set()
    assert "lowest above 1" not in log.text
    assert len(kept(0.92)) == 11 and "lowest above 1" in log.text


def test_ifd_scores_each_turn_of_a_conversation_alone(model_dir):
    turns = ["Hi", "red apple", "And?", "seven"]
    roles = ["user", "assistant"] * 2
    messages = [{"role": r, "content": text} for r, text in zip(roles, turns, strict=True)]
    plan = cluster_ds.select([{"messages": messages}], model_dir, method="ifd", budget=1)

    model, tokenizer = reference.load(model_dir), tiny.make_tokenizer()

    def summed_loss(prompt, response):
        ids = tokenizer(prompt).input_ids
        answer = [*tokenizer(response, add_special_tokens=False).input_ids, 1]
        return reference.row_loss(model, ids + answer, [-100] * len(ids) + answer) * len(answer)

    first = "### Instruction:\nHi\n\n### Response:\n"
    second = f"{first}red apple</s>\n\n### Instruction:\nAnd?\n\n### Response:\n"
    given = summed_loss(first, "red apple") + summed_loss(second, "seven")
    bare = sum(summed_loss("### Response:\n", answer) for answer in turns[1::2])
    assert plan.details["score"][0] == pytest.approx((given / bare).item(), rel=1e-5)


def test_ifd_ranks_plain_text_last_and_refuses_only_that(model_dir, log):
    text = [{"text": "red green blue"}]
    plan = cluster_ds.select(text + tiny.ROWS[:3], model_dir, method="ifd", budget=0.75)

    assert plan.kept_rows.tolist() == [1, 2, 3] and "1 rows have no prompt" in log.text
    with pytest.raises(UserError, match="plain text"):
        cluster_ds.select(text, model_dir, method="ifd", budget=1)


@pytest.mark.parametrize("kind", ["red", "stone"])
def test_less_keeps_the_rows_that_are_like_its_target(model_dir, tmp_path, kind):
    pool = [row(f"Say it. {n}", " ".join([word] * 6)) for n in range(6) for word in CODES]
    alike = [row(f"Say it. {n}", " ".join([kind] * 5)) for n in (7, 8, 9)]
    target = tiny.write_rows(tmp_path / "target.jsonl", alike)
    variables = dict(os.environ)
    plan = cluster_ds.select(
        pool,
        model_dir,
        method="less",
        budget=0.25,
        target_path=str(target),
        overrides=["selection.less.epochs=2"],
    )

    assert [pool[n]["output"].split()[0] for n in plan.kept_rows] == [kind] * 6
    assert not dist.is_initialized() and "RANK" not in os.environ.keys() - variables.keys()


def test_less_never_aims_at_rows_that_the_run_is_evaluated_on(model_dir, tmp_path, log):
    held_out = tiny.write_rows(tmp_path / "held_out.jsonl", tiny.ROWS[50:])
    (tmp_path / "copy.json").write_text(json.dumps(tiny.ROWS[50:]))

    def scores(target, **settings):
        overrides = [f"data.eval_path={held_out}", "selection.less.epochs=1"]
        plan = cluster_ds.select(
            tiny.ROWS[:20], model_dir, method="less", budget=0.5, overrides=overrides,
            target_path=target and str(target), **settings,
        )  # fmt: skip
        return plan.details["score"]

    clean = scores(tiny.write_rows(tmp_path / "clean.jsonl", tiny.ROWS[47:50]))
    assert (scores(tiny.write_rows(tmp_path / "mixed.jsonl", tiny.ROWS[47:])) == clean).all()
    assert "10 target rows are left out" in log.text
    with pytest.raises(UserError, match=r"Every row of selection\.target_path"):
        scores(tmp_path / "copy.json")
    with pytest.raises(UserError, match=r"Lower selection\.target_rows"):
        scores(None, target_rows=20)


def test_s2l_keeps_the_rare_kinds_whole_and_thins_the_common_one(model_dir, log):
    generator = random.Random(0)
    common = [row(f"Say {generator.randint(10, 99)}.", "red red red red") for _ in range(54)]
    rare = [row("Count.", "1 2 3 4 5 6")] * 3 + [row("Shout.", "NORTH!!!")] * 3
    overrides = ["selection.s2l.clusters=3", "optimizer.lr=0.01"]
    plan = cluster_ds.select(
        common + rare, model_dir, method="s2l", budget=0.2, overrides=overrides
    )

    assert np.bincount(plan.kept_rows // 54).tolist() == [6, 6]
    assert "Without selection.proxy_model" in log.text


def test_a_missing_proxy_is_named_by_its_own_key(model_dir):
    with pytest.raises(UserError, match=r"^selection\.proxy_model=/no/where "):
        cluster_ds.select(tiny.ROWS, model_dir, method="s2l", budget=0.5, proxy_model="/no/where")


def test_uniform_takes_a_small_kind_as_often_as_a_large_one(model_dir):
    rows = [row("Say.", "red red red")] * 16 + [row("Count.", "1 2 3")] * 4
    plan = cluster_ds.select(rows, model_dir, method="uniform", budget=0.6, k=2, alpha=2)
    drawn = [n for batch in cluster_ds.MicroBatchSampler(plan, 4) for n in batch.rows]

    assert np.bincount(plan.kept_rows // 16).tolist() == [6, 4]
    assert np.bincount(np.array(drawn) // 16).tolist() == [6, 6]
