"""`recipe=balanced` through the real command on two workers."""

import html
import json
from collections import Counter

import numpy as np
import pytest

import cluster_ds
from tests.evaluation.scoring import evaluate, suites_in
from tests.support import forked, reference, tiny
from tests.support.commands import in_process, sweep
from tests.support.extent import some

LARGE, OTHERS = tiny.task_rows("reverse", 150), tiny.task_rows("add", 50)
OTHERS += [{**row, "category": "<b>label"} for row in tiny.task_rows("label", 12)]
ROWS = [*LARGE, *OTHERS]
HELD_OUT = [row for task in ("reverse", "add", "label") for row in tiny.task_rows(task, 4, seed=1)]
RECIPE = {"selection.method": "balanced", "selection.embedding": "tokens", "train.order": "matched"}
RECIPE |= {"selection.pick": "matched", "selection.resample": True}
CASES = {
    **{f"z{stage}": {"zero.stage": stage} for stage in some(0, 3)},
    "tokens": {"selection.budget": "null", "selection.budget_tokens": 2500, "train.loss": "token"},
    "category": {"selection.balance_by": "category", "train.global_batch": 2, "train.max_steps": 6},
    "source": {"selection.balance_by": "source", "train.placement": "pinned", "train.epochs": 1},
    "copies": {"selection.deduplicate": True, "train.max_steps": 2, "data.path": "twice.jsonl"},
}


@pytest.fixture(scope="module")
def job(model_dir, tmp_path_factory):
    folder = tmp_path_factory.mktemp("balanced")
    files = {"a": LARGE, "b": OTHERS, "held": HELD_OUT, "twice": ROWS * 2}
    for name, rows in files.items():
        tiny.write_rows(folder / f"{name}.jsonl", rows)
    shared = {"model.name": model_dir, "data.path": f"[{folder}/a.jsonl,{folder}/b.jsonl]"}
    return folder, {**shared, "data.eval_path": folder / "held.jsonl", "selection.budget": 0.34}


@pytest.fixture(scope="module")
def runs(job):
    shared = {**job[1], **RECIPE, "train.epochs": 2, "train.global_batch": 14}
    return sweep(2, CASES, {**shared, "optimizer.name": "sgd", "optimizer.lr": 0.05}, job[0])


def trained(run):
    return [row for step in run.metrics for row in step["rows"]]


@pytest.mark.parametrize("case", ["z0", "z3", "tokens", "category", "source"])
def test_the_update_is_that_of_the_plain_mean_over_each_step(runs, case):
    replay = reference.Replay(runs[case], ROWS)

    assert replay.error < 1e-4
    assert [step["loss"] for step in runs[case].metrics] == pytest.approx(replay.losses, rel=1e-4)


def test_a_tiny_task_is_seen_once_an_epoch_and_the_others_share_the_rest_with_fresh_rows(runs):
    run = runs["z0"]
    first, second = trained(run)[:72], trained(run)[72:]

    assert (run.plan["sizes"], run.plan["weights"]) == ([150, 50, 12], [1, 1, 1])
    for epoch in first, second:
        tasks = Counter(ROWS[row]["category"] for row in set(epoch))
        assert tasks == {"reverse": 30, "add": 30, "<b>label": 12}
    assert not {row for row in first if row < 150} & set(second)


def test_a_token_budget_is_filled_in_every_epoch(runs):
    run = runs["tokens"]

    assert 2350 < run.summary["tokens_kept"] <= 2500
    assert 2350 < run.summary["tokens_trained"] - run.summary["tokens_kept"] <= 2500


def test_labels_make_the_groups_if_asked_even_where_a_step_cannot_hold_them_all(runs):
    assert runs["source"].plan["sizes"] == [150, 62] and runs["source"].plan["kept"] == [36, 36]
    assert runs["category"].plan["sizes"] == [150, 50, 12]
    assert all(None in step["cluster_losses"] for step in runs["category"].metrics)
    assert runs["category"].summary["eval_rows_by_group"] == [4, 4, 0]


def test_copies_are_dropped(runs):
    assert max(runs["copies"].kept) < len(ROWS) and runs["copies"].plan["k"] == 3


def test_each_groups_held_out_loss_is_in_the_summary_the_report_and_the_scores(runs):
    run, tokenizer = runs["z0"], tiny.make_tokenizer()
    model, page = reference.load_tuned(run), (run.folder / "report.html").read_text("utf-8")
    losses = [reference.row_loss(model, *reference.tokens(tokenizer, r)).item() for r in HELD_OUT]
    by_group = np.reshape(losses, (3, 4)).mean(1)
    counts = [reference.responses(tokenizer, row) for row in HELD_OUT]

    assert run.summary["eval_loss_by_group"] == pytest.approx(by_group, rel=1e-4)
    assert run.summary["eval_loss_by_token"] == pytest.approx(np.average(losses, 0, counts), 1e-4)
    assert all(f"<td>{loss:.3f}" in page for loss in run.summary["eval_loss_by_group"])
    assert evaluate(f"run={run.folder}", cwd=run.folder.parents[1]) is None
    scored = suites_in(run.folder, "scores.json")["loss"]["groups"]["cluster"]
    assert [group["loss"] for group in scored] == pytest.approx(by_group, rel=1e-4)


def test_dropped_copies_do_not_shrink_the_groups_shares_in_the_scores(runs):
    folder = runs["copies"].folder
    tasks = Counter(
        ROWS[row]["category"]
        for row, group in zip(
            runs["copies"].rows["row"], runs["copies"].rows["cluster"], strict=True
        )
        if group >= 0
    )

    assert evaluate(f"run={folder}", cwd=folder.parents[1]) is None
    scored = suites_in(folder, "scores.json")["loss"]["groups"]["cluster"]
    shares = [count / tasks.total() for _, count in tasks.most_common()]
    assert [group["share_of_pool"] for group in scored] == pytest.approx(shares)


def test_the_report_does_not_call_the_candidates_a_random_sample(runs):
    page = (runs["copies"].folder / "report.html").read_text("utf-8")
    candidates = sum(cluster >= 0 for cluster in runs["copies"].rows["cluster"])

    assert f"Only the {candidates} candidates of the {2 * len(ROWS)} rows" in page
    assert "The map shows a random" not in page


def test_a_category_stays_text_in_the_report(runs):
    page = (runs["category"].folder / "report.html").read_text("utf-8")

    assert f"<b>{html.escape('<b>label')}</b>" in page


def test_a_users_own_loop_gets_the_same_steps_and_weights(runs):
    run = runs["z0"]
    sampler = cluster_ds.MicroBatchSampler(
        cluster_ds.load_plan(run.folder), 14, workers=2, epochs=2
    )
    slots = 2 * sampler.accumulation_steps

    for number, step in enumerate(run.metrics):
        batches = sampler[number * slots : (number + 1) * slots]
        shares = {row: b.weight * b.scale / len(b.rows) / slots for b in batches for row in b.rows}
        assert shares == pytest.approx(dict.fromkeys(step["rows"], 1 / len(step["rows"])))


def test_every_micro_batch_of_a_users_loop_is_in_no_cluster_also_a_filler(runs):
    sampler = cluster_ds.MicroBatchSampler(cluster_ds.load_plan(runs["z0"].folder), 2, workers=3)

    assert any(batch.scale == 0 for batch in sampler)
    assert {batch.cluster for batch in sampler} == {-1}


def test_the_recipe_selects_and_a_dry_run_counts_its_rows_and_recommends_it(job):
    folder, shared = job
    arguments = ["recipe=balanced", *(f"{key}={value}" for key, value in shared.items())]
    printed = forked.train(1, *arguments, "dry_run=true", cwd=folder).stdout
    forked.train(1, "--select-only", *arguments, "output_dir=recipe", cwd=folder)
    plan = json.loads((folder / "recipe/selection/plan.json").read_text())

    assert (plan["k"], plan["format_version"]) == (3, 3)
    assert f"Rows kept      {sum(plan['kept'])} of 212" in printed
    assert "Data suits     recipe=balanced" in printed


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"r": 0.5}, "smallest group may be tiny"),
        ({"k": 2, "balance_by": "source"}, "has a group for each value"),
        ({"balance_by": "source", "budget": 0.5}, "finds no two rows that differ"),
        ({"balance_by": "category", "budget": 0.01}, "not one for each of the 3 groups"),
    ],
)
def test_a_setting_that_cannot_work_is_named(model_dir, settings, message):
    with pytest.raises(cluster_ds.UserError, match=message):
        cluster_ds.select(ROWS, model_dir, overrides=["recipe=balanced"], **settings)


def test_the_plan_can_be_analysed(runs):
    folder = runs["z0"].folder

    assert in_process("analyze", f"run={folder}", "rows=12", cwd=folder.parents[1]) is None
    assert json.loads((folder / "analysis.json").read_text())["run"] == "this_run"
