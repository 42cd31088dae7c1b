"""Groups that a planted pick erases, and the warning about them."""

import html
import random
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cluster_ds
from cluster_ds.config import Config, with_overrides
from cluster_ds.reporting.plan_summary import summarize_plan
from cluster_ds.selection.groups.erased import erased_groups
from cluster_ds.selection.groups.finding import groups_by_text
from cluster_ds.selection.plan import Plan
from tests.reporting.test_plan_summary import read
from tests.support import tiny
from tests.support.extent import slow

REMEDY = "selection.pick=matched selection.standardize=true"
TASKS = np.repeat(["add", "reverse", "label"], [600, 240, 160])
ONE_CLUSTER = np.zeros(1000, dtype=np.int64)


def unlabelled(rows):
    return [{"instruction": row["instruction"], "output": row["output"]} for row in rows]


@pytest.fixture(scope="module")
def data(tmp_path_factory, tokenizer):
    rows = [r for t in ("add", "reverse", "label") for r in tiny.task_rows(t, (t == TASKS).sum())]
    return read(unlabelled(rows), tmp_path_factory.mktemp("erased"), tokenizer, 256)


def every_fourth_but(is_erased, spared=0):
    kept = np.arange(len(is_erased)) % 4 == 0
    kept[np.flatnonzero(kept & is_erased)[spared:]] = False
    return kept


@pytest.mark.parametrize("spared", [2, 10])
def test_an_erased_task_is_found_with_its_counts(data, spared):
    kept = every_fourth_but(TASKS == "reverse", spared)
    (group,) = erased_groups(data.pool, ONE_CLUSTER, kept)

    assert (group.rows, group.kept, group.expected) == (240, spared, round(240 * kept.mean()))
    assert group.lost.tolist() == np.flatnonzero((TASKS == "reverse") & ~kept).tolist()


def test_a_small_budget_of_a_large_pool_is_judged_from_a_sample(data):
    rows = np.tile(np.arange(1000), 200)
    kept = (np.random.default_rng(1).random(len(rows)) < 0.002) & (TASKS[rows] != "reverse")
    (group,) = erased_groups(data.pool.take(rows), ONE_CLUSTER[rows], kept)

    assert group.is_estimate and set(TASKS[rows[group.lost]]) == {"reverse"}
    assert group.rows == pytest.approx(48_000, rel=0.1)


def test_a_topic_is_found_that_the_groups_by_text_merge_with_the_others(tmp_path, tokenizer):
    rows, is_topic = unlabelled(tiny.task_rows("reverse", 600)), np.arange(600) < 150
    for row in rows[:150]:
        row["instruction"] += " QZ"
    pool = read(rows, tmp_path, tokenizer, 256).pool
    group, *_ = erased_groups(pool, ONE_CLUSTER[:600], every_fourth_but(is_topic))

    assert not groups_by_text(pool).any()
    assert is_topic[group.lost].mean() > 0.9 and len(group.lost) > 100


def test_labels_that_are_each_too_rare_to_judge_are_found_together(tmp_path, tokenizer):
    labels = np.arange(1000) // 20
    rows = [
        {"instruction": row["instruction"], "output": str(label)}
        for row, label in zip(tiny.task_rows("reverse", 1000), labels, strict=True)
    ]
    pool = read(rows, tmp_path, tokenizer, 256).pool
    group, *_ = erased_groups(pool, ONE_CLUSTER, every_fourth_but(labels % 4 == 1))

    assert (group.responses, group.rows, group.kept) == (13, 260, 0)
    assert erased_groups(pool, ONE_CLUSTER, every_fourth_but(labels == 1)) == []


@settings(max_examples=10)
@given(st.lists(st.floats(0.01, 1), min_size=3, max_size=3), st.integers(0, 1000))
def test_a_random_pick_erases_nothing_whatever_share_each_cluster_keeps(data, shares, seed):
    clusters = np.unique(TASKS, return_inverse=True)[1]
    kept = np.random.default_rng(seed).random(1000) < np.array(shares)[clusters]

    assert erased_groups(data.pool, clusters, kept) == []


def warnings_of(plan, data, tokenizer, keys):
    found = summarize_plan(plan, data, tokenizer, with_overrides(Config(), keys), None)["warnings"]
    return "".join(warning for warning in found if "nearly erases" in warning)


@pytest.mark.parametrize(
    ("keys", "advice"),
    [
        ({}, f"set {REMEDY}."),
        ({"plan": "earlier"}, f"set {REMEDY} instead of selection.plan."),
        ({"pick": "matched", "standardize": True}, "set selection.pick=random."),
        ({"method": "ifd"}, "set selection=random."),
        ({"method": "less", "target_path": "sums.jsonl"}, None),
    ],
)
def test_the_advice_fits_the_job(data, tokenizer, keys, advice):
    plan = Plan.unclustered("planted", data.pool.rows, every_fourth_but(TASKS == "reverse"))
    warning = warnings_of(plan, data, tokenizer, {f"selection.{k}": v for k, v in keys.items()})

    assert warning.endswith(advice) if advice else not warning


def test_rows_of_later_epochs_and_rows_that_are_no_candidates_are_not_erased(data, tokenizer):
    queue = np.append(np.random.default_rng(0).permutation(840), np.arange(840, 1000))
    plan = Plan.unclustered("planted", data.pool.rows, queue[:250])
    resampled = plan.resampled([queue], None, data.pool.lengths)
    narrowed = replace(plan, clusters=np.where(TASKS == "label", -1, 0))

    assert "(YES)" in warnings_of(resampled, data, tokenizer, {"train.epochs": 3})
    assert not warnings_of(resampled, data, tokenizer, {"train.epochs": 4})
    assert not warnings_of(resampled, data, tokenizer, {"train.max_steps": 1000})
    assert not warnings_of(narrowed, data, tokenizer, {})


@slow
def test_a_job_warns_everywhere_and_the_remedy_works(model_dir, tmp_path, log):
    generator = random.Random(0)
    rows = [
        {"instruction": f"<b>\x1b{generator.random()}</b>", "output": "no" if n % 3 else "yes"}
        for n in range(300)
    ]
    job = ["selection.embedding=tokens", "selection.k=1", "selection.budget=0.3"]
    job += ["train.max_steps=1", "data.holdout=0"]
    run = cluster_ds.finetune(rows, model_dir, output_dir=tmp_path / "erased", overrides=job)
    (warning,) = (text for text in run.summary.warnings if "nearly erases" in text)
    page = (run.path / "report.html").read_text(encoding="utf-8")

    assert "Of 200 " in warning and "keeps 0," in warning and REMEDY in warning
    assert warning.count('"<b>\\x1b0.') == warning.count('→ "no"') == 3
    assert warning in log.text and warning in html.unescape(page) and "<b>\\x1b" not in page

    job += REMEDY.split()
    run = cluster_ds.finetune(rows, model_dir, output_dir=tmp_path / "fair", overrides=job)
    assert not any("nearly erases" in text for text in run.summary.warnings)
    assert (cluster_ds.load_plan(run.path).kept_rows % 3 > 0).sum() == 60
