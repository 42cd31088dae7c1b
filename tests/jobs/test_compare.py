"""`cluster-ds compare`, on real runs of a tiny model."""

import json
import shlex
import shutil
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import torch
from transformers import AutoModelForCausalLM

from cluster_ds.config import Config, with_overrides
from cluster_ds.config.compose import Job
from cluster_ds.data.loading import load_data
from cluster_ds.distributed.workers import Workers
from cluster_ds.jobs.compare.wording import advice, sentence
from cluster_ds.reporting.paired_interval import Difference, on_log_scale, paired_difference
from cluster_ds.run_dir.json_files import ROW_LOSSES, read_run_json
from tests.support import commands, forked, tiny
from tests.support.extent import slow

STORED = Path(__file__).parents[1] / "stored"
POOL = [*tiny.task_rows("add", 200), *tiny.task_rows("label", 80), *tiny.task_rows("reverse", 40)]
TARGET = ["recipe=target", "selection.target_path=target.jsonl", "data.eval_path=test.jsonl"]
RANDOM = ["selection=random", "selection.budget=0.2"]
DEFAULT_RUNS = {"all": 3, "job": 3, "random": 5}


@pytest.fixture(scope="module")
def folder(tmp_path_factory, model_dir):
    folder = tmp_path_factory.mktemp("compare")
    tiny.write_rows(folder / "rows.jsonl", POOL)
    tiny.write_rows(folder / "target.jsonl", tiny.task_rows("reverse", 10, seed=1))
    tiny.write_rows(folder / "test.jsonl", tiny.task_rows("reverse", 30, seed=2))
    job = {"model.name": str(model_dir), "data.path": "rows.jsonl", "train.global_batch": 8}
    job |= {"train.sample_answers": 0, "wandb.mode": "disabled"}
    (folder / "auto.json").write_text(json.dumps(job))
    (folder / "job.json").write_text(json.dumps(job | {"optimizer.lr": 0.02}))
    return folder


def compare(folder, name, *keys, workers=1, file="job.json", **options):
    arguments = ["--compare", file, f"output_dir={name}", *keys]
    return forked.train(workers, *arguments, cwd=folder, **options)


def read(folder, name="comparison.json"):
    return json.loads((folder / name).read_text())


def runs_in(folder):
    return {path.name: commands.Run(path) for path in sorted(folder.glob("*-[0-9]*/"))}


def trained_rows(run):
    return [row for step in run.metrics for row in step["rows"]]


@pytest.fixture(scope="module")
def aimed(folder):
    """A job that finds the one task that counts, and stops short of its budget."""
    result = compare(folder, "aimed", *TARGET, "selection.budget=0.5", "data.drop_rows=[0,1]")
    return folder / "aimed", result


def test_a_job_that_finds_its_task_is_better_than_random_rows(aimed):
    folder, result = aimed
    content = read(folder)

    assert content["against"]["random"]["verdict"] == "better"
    assert next(iter(content)) == "sentence"
    arms = content["arms"]
    gain = 1 - arms["job"]["loss"] / arms["random"]["loss"]
    assert f"is {gain:.0%} lower than that of random rows (better)" in content["sentence"]
    assert f"\n\n{content['sentence']}\n" in result.stdout
    assert result.stdout.startswith("The comparison will take about ")
    page = (folder / "report.html").read_text()
    assert page.partition("<main>")[2].split()[2:5] == content["sentence"].split()[1:4]
    assert content["warnings"] == []
    assert content["against"]["random"]["difference"] == pytest.approx(-gain)
    assert "Against all    " not in result.stdout


def test_the_controls_have_the_jobs_real_tokens_and_none_of_its_help(aimed):
    runs = runs_in(aimed[0])
    job = runs["job-1"].summary

    assert Counter(name.partition("-")[0] for name in runs) == DEFAULT_RUNS
    assert job["rows_kept"] < 0.25 * len(POOL)
    for name in "random-1", "random-2", "random-3":
        assert 0.95 < runs[name].summary["tokens_trained"] / job["tokens_trained"] <= 1
    assert sorted(trained_rows(runs["all-1"])) == list(range(2, len(POOL)))
    for name in "random-1", "all-1":
        config = runs[name].config
        assert (config.selection.target_path, config.selection.deduplicate) == (None, False)
        assert (config.train.order, config.optimizer.lr) == ("shuffled", 0.02)
        assert not any("no effect" in text for text in runs[name].summary["warnings"])


def test_the_losses_by_row_are_those_of_the_saved_model(aimed, tokenizer):
    run = aimed[0] / "random-2"
    keys = {"data.path": str(aimed[0].parent / "test.jsonl"), "data.holdout": 0}
    rows = load_data(with_overrides(Config(), keys), tokenizer, Workers()).pool
    model = AutoModelForCausalLM.from_pretrained(run / "model")

    with torch.no_grad():
        expected = [
            model(torch.tensor(row.input_ids)[None], labels=torch.tensor(row.labels)[None].long())
            for row in rows
        ]

    losses = [output.loss.item() for output in expected]
    assert read(run, "row_losses.json")["losses"] == pytest.approx(losses, rel=1e-4)
    assert read(aimed[0])["arms"]["random"]["runs"][1]["loss"] == pytest.approx(np.mean(losses))


@slow
def test_more_seeds_run_only_the_new_ones_and_other_keys_are_refused(aimed):
    folder, keys = aimed[0].parent, [*TARGET, "data.drop_rows=[0,1]"]
    shutil.copytree(aimed[0], folder / "more")

    compare(folder, "more", *keys, "selection.budget=0.5", "compare.seeds=4")
    refused = compare(folder, "more", *keys, "selection.budget=0.4", fails=True)

    earlier, now = runs_in(aimed[0]), runs_in(folder / "more")
    assert now.keys() - earlier.keys() == {"job-4", "all-4"}
    assert all(now[name].summary == run.summary for name, run in earlier.items())
    assert "selection.budget was 0.5, and is now 0.4" in refused.stderr


def test_the_sentence_says_where_exact_match_or_a_group_disagrees():
    better = {"verdict": "better", "difference": -0.12, "groups": [], "time_share": 0.41}
    groups = [{"name": "code", "verdict": "worse"}, {"name": "maths", "verdict": "better"}]
    unclear = {**better, "verdict": "unclear", "difference": 0.004, "groups": groups}
    against = {"random": {**better, "exact_match": {"verdict": "worse"}}, "all": unclear}

    assert sentence(against, {"held_out": 50, "judged": 50}) == (
        "The job took 41% of the time of all rows; its held-out loss is 12% lower than that of "
        "random rows (better, but worse in exact match), and is 0.4% higher than that of all rows, "
        "which may be chance (unclear, but mixed: worse on code)."
    )


@pytest.mark.parametrize(
    ("gap", "by_row", "by_run", "expected"),
    [
        (0.001, 0.04, 0, "3 seeds and 90 held-out rows would narrow"),
        (0.001, 0, 0.01, "but 6 seeds would narrow"),
        (0.06, 0.04, 0, "3 seeds and 90 held-out rows would settle it"),
        (0.1, 0, 0.01, "about 12 seeds would settle it"),
    ],
)
def test_the_advice_asks_for_more_of_what_makes_the_interval_wide(gap, by_row, by_run, expected):
    job = Job(with_overrides(Config(), {"output_dir": "paid"}), varied=())
    difference, result = Difference(gap, 1, by_row, by_run, 0), {"interval": [-1, 1], "rows": 30}

    assert expected in advice(job, difference, result, runs=3)["advice"]


def test_a_stored_comparison_gives_its_page_again(tmp_path):
    folder = shutil.copytree(STORED / "comparison_v1", tmp_path / "stored")

    assert commands.in_process("report", folder, cwd=tmp_path) is None

    assert read(folder)["sentence"].partition(";")[0] in (folder / "report.html").read_text()
    assert len(read_run_json(folder / "job-1", ROW_LOSSES)["losses"]) == 30
    assert "Name another folder" in commands.in_process("report", folder, folder, cwd=tmp_path)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (["-m", "seed=1,2"], "takes one job"),
        (["data.holdout=0"], "judges on held-out rows"),
        (["selection=s2l"], "Give optimizer.lr a number"),
        (["compare.seeds=0"], "Give a number of at least 1"),
    ],
)
def test_a_job_that_cannot_be_compared_is_refused_at_once(folder, keys, message):
    assert message in commands.in_process("compare", "auto.json", *keys, cwd=folder)


@slow
@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (TARGET[:2], "as data.eval_path"),
        (["data.holdout=0.001"], "this job has 1"),
        (["output_dir=aimed/job-1"], "already holds"),
    ],
)
def test_what_could_give_no_verdict_is_refused_before_any_run(folder, aimed, keys, message):
    assert message in compare(folder, "refused", *keys, fails=True).stderr
    assert not (folder / "refused").exists()


@slow
def test_a_dry_run_says_how_long_and_writes_nothing(folder):
    arguments = ["compare", "auto.json", *RANDOM, "output_dir=dry", "dry_run=true"]

    assert commands.cluster_ds(*arguments, cwd=folder).stdout.startswith("The comparison will take")
    assert not (folder / "dry").exists()


@slow
def test_random_rows_are_other_rows_and_the_advice_for_unclear_works(folder):
    compare(folder, "random", *RANDOM, "compare.seeds=1", file="auto.json")
    runs, result = runs_in(folder / "random"), read(folder / "random")["against"]["random"]

    assert list(runs) == ["all-1", "job-1", *(f"random-{number}" for number in range(1, 6))]
    assert len({frozenset(run.kept) for run in runs.values()}) == 7
    assert all(run.summary["tuning"] for run in runs.values())
    assert result["verdict"] == "unclear"
    chosen = f"optimizer.lr={runs['job-1'].config.optimizer.lr}"
    assert "was auto" in compare(folder, "random", *RANDOM, chosen, fails=True).stderr
    forked.train(1, "--compare", *shlex.split(result["command"])[2:], cwd=folder)


@slow
@pytest.mark.parametrize("steps", [3, 12])
def test_random_rows_follow_a_job_that_max_steps_ends(folder, steps):
    compare(folder, f"steps{steps}", *RANDOM, f"train.max_steps={steps}", "compare.seeds=1")
    runs = runs_in(folder / f"steps{steps}")

    tokens = [runs[name].summary["tokens_trained"] for name in ("job-1", "random-1")]
    assert tokens[1] == pytest.approx(tokens[0], rel=0.15)
    assert len(set(trained_rows(runs["all-1"]))) == runs["all-1"].summary["rows_in_pool"]


@slow
def test_arms_that_coincide_run_once(folder):
    compare(folder, "plain", "selection=full")
    compare(folder, "ordered", "selection=full", "train.order=matched", "compare.seeds=1")

    assert list(runs_in(folder / "plain")) == ["job-1"]
    assert {each["verdict"] for each in read(folder / "plain")["against"].values()} == {"unclear"}
    assert "both controls would be the job itself" in read(folder / "plain")["sentence"]
    assert list(runs_in(folder / "ordered")) == ["all-1", "all-2", "all-3", "job-1"]
    against = read(folder / "ordered")["against"]
    assert against["random"] == against["all"] | {"same_as": "all"}


@slow
def test_two_workers_compare_adapters_with_fresh_rows_and_answers(folder):
    keys = ["recipe=auto", "selection.budget=0.2", "train.global_batch=auto", "train.epochs=2"]
    keys += ["peft=lora", "evaluate.suite=answers", "evaluate.max_new_tokens=8", "compare.seeds=1"]

    compare(folder, "lora", *keys, workers=2, file="auto.json")

    runs, content = runs_in(folder / "lora"), read(folder / "lora")
    assert all(
        {"optimizer.lr", "train.global_batch"} <= {*r.summary["auto"]} for r in runs.values()
    )
    assert len(set(trained_rows(runs["random-1"]))) > 1.5 * len(runs["random-1"].kept)
    assert runs["all-1"].config.data.drop is None
    assert len(content["against"]["all"]["exact_match"]["interval"]) == 2
    for name, run in runs.items():
        losses = read(folder / "lora" / name, "row_losses.json")["losses"]
        assert np.mean(losses) == pytest.approx(run.summary["eval_loss"], rel=1e-4)


@slow
def test_a_killed_comparison_goes_on_to_the_same_result(folder):
    keys = [*RANDOM, "compare.seeds=1", "train.epochs=4", "train.save_every=5"]
    compare(folder, "whole", *keys)
    job = forked.Job(1, "--compare", "job.json", "output_dir=killed", *keys, cwd=folder)
    job.wait_until(lambda: len(list(folder.glob("killed/all-1/checkpoints/step-*"))) > 1)
    job.workers[0].kill()
    job.finish(fails=True)
    assert commands.in_process("report", "killed", cwd=folder) is None

    result = compare(folder, "killed", *keys)

    assert result.stderr.count("It is finished already") == 6
    assert "Resuming after step" in result.stderr
    whole, killed = (read(folder / name)["against"]["all"] for name in ("whole", "killed"))
    assert killed["interval"] == pytest.approx(whole["interval"])


@slow
def test_changed_rows_are_refused(folder):
    tiny.write_rows(folder / "changing.jsonl", POOL)
    compare(folder, "changed", "selection=full", "data.path=changing.jsonl")
    tiny.write_rows(folder / "changing.jsonl", POOL[1:])

    refused = compare(folder, "changed", "selection=full", "data.path=changing.jsonl", fails=True)

    assert "the rows of data.path have changed" in refused.stderr


@slow
def test_a_changed_target_is_refused(folder, aimed):
    copy = shutil.copytree(folder, folder.with_name("retargeted"))
    tiny.write_rows(copy / "target.jsonl", tiny.task_rows("add", 10, seed=1))
    keys = [*TARGET, "selection.budget=0.5", "data.drop_rows=[0,1]"]

    assert "target_path gives other rows" in compare(copy, "aimed", *keys, fails=True).stderr


@slow
def test_a_failed_control_gives_no_verdict_against_it(folder):
    (folder / "failed/all-1/model").mkdir(parents=True)  # the run may not overwrite this

    compare(folder, "failed", *RANDOM, "compare.seeds=1", fails=True)

    content = read(folder / "failed")
    assert content["against"]["all"]["verdict"] == "unclear"
    assert "a run on all rows failed" in content["sentence"]
    assert "interval" in content["against"]["random"]


@slow
def test_a_job_is_not_better_than_a_control_that_diverged(folder, aimed):
    run = shutil.copytree(aimed[0], folder / "diverged") / "random-2"
    (run / "summary.json").write_text(json.dumps(read(run, "summary.json") | {"diverged": True}))

    compare(folder, "diverged", *TARGET, "selection.budget=0.5", "data.drop_rows=[0,1]")

    content = read(run.parent)
    assert content["against"]["random"]["verdict"] == "unclear"
    assert "training on random rows diverged" in content["sentence"]


@slow
def test_held_out_rows_with_planted_refusals_do_not_reward_keeping_them(folder):
    rows = tiny.task_rows("reverse", 400)
    for row in rows[::8]:
        row["output"] = "I'm sorry, but I can't help with that request."
    tiny.write_rows(folder / "dirty.jsonl", rows)
    keys = ["data.path=dirty.jsonl", "data.holdout=0.2", "selection=full", "data.drop=[refusal]"]

    compare(folder, "dirty", *keys)

    content = read(folder / "dirty")
    held_out = read(folder / "dirty/job-1", "row_losses.json")["rows"]
    assert content["rows"]["faulty"] >= sum(row % 8 == 0 for row in held_out) > 0
    assert content["against"]["random"]["verdict"] != "worse"
    assert content["against"]["random"]["with_flagged_rows"]["verdict"] == "worse"
    assert "rows that the audit does not flag" in content["sentence"]
    assert any("would be worse" in text for text in content["warnings"])


@slow
def test_held_out_rows_that_leak_into_the_pool_are_left_out(folder):
    tiny.write_rows(folder / "leaky.jsonl", [*POOL[-8:], *tiny.task_rows("reverse", 22, seed=2)])

    compare(folder, "leaky", *RANDOM, "data.eval_path=leaky.jsonl", "compare.seeds=1")

    assert read(folder / "leaky")["rows"] == {
        "held_out": 30,
        "judged": 22,
        "faulty": 0,
        "leaked": 8,
    }


@slow
def test_random_against_random_is_unclear_about_19_times_in_20(folder):
    """The runs of both arms are exchangeable, so every split of them is a comparison."""
    compare(folder, "many", *RANDOM, "data.holdout=0.3", "compare.seeds=20")
    runs = [*folder.glob("many/job-*"), *folder.glob("many/random-*")]
    losses = np.array([read(run, "row_losses.json")["losses"] for run in sorted(runs)])
    generator = np.random.default_rng(0)

    for job_runs in 3, 1:
        drawn = (generator.permutation(losses) for _ in range(2000))
        signs = [
            paired_difference(on_log_scale(each[:job_runs]), on_log_scale(each[-5:])).sign
            for each in drawn
        ]

        assert 0.92 <= signs.count(0) / len(signs) <= 0.99
