"""A command that is started again builds on finished jobs only while their results still hold."""

import json
import re
import shlex
import shutil

import pytest

from cluster_ds import load_run
from cluster_ds.config import Config
from cluster_ds.jobs.changed_data import data_change
from tests.evaluation.scoring import suites_in
from tests.reporting.planted import csv_rows, page_text
from tests.support import forked, tiny
from tests.support.commands import CHECKOUT, Run, cluster_ds, in_process, sweep
from tests.support.extent import slow

JOB = ["model.name=base", "data.path=rows.jsonl", "train.max_steps=1", "train.sample_answers=0"]
JOB += ["selection=random", "selection.budget=0.5", "cache_dir=cache", "train.global_batch=4"]
GRID = ["-m", *JOB, "data.eval_path=held.jsonl", "output_dir=out", "evaluate.suite=answers"]
GRID += ["evaluate.max_new_tokens=2"]
SLURM = "hydra/launcher=submitit_local"


def prepare(folder, model_dir):
    shutil.copytree(model_dir, folder / "base")
    tiny.write_rows(folder / "rows.jsonl", tiny.ROWS[:20])
    tiny.write_rows(folder / "held.jsonl", tiny.ROWS[50:53])
    return folder


@pytest.fixture(scope="module")
def finished(tmp_path_factory, model_dir):
    folder = prepare(tmp_path_factory.mktemp("finished"), model_dir)
    forked.train(1, *GRID, "seed=0,1", cwd=folder)
    return folder


@pytest.fixture
def folder(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "copy")


def edit(file, row=0):
    rows = [json.loads(line) for line in file.read_text().splitlines()]
    rows[row]["output"] += " more"
    tiny.write_rows(file, rows)


@pytest.mark.parametrize(("name", "key"), [("rows", "data.path"), ("held", "data.eval_path")])
def test_after_an_edit_no_job_of_the_sweep_starts(folder, name, key):
    edit(folder / f"{name}.jsonl")
    stderr = forked.train(1, *GRID, "seed=0,1,2", cwd=folder, fails=True).stderr

    assert re.search(f"out/0 holds a finished job, and since then .*{key}", stderr)
    assert not (folder / "out/2").exists()
    assert key in in_process("train", *GRID, "seed=0,1,2", SLURM, cwd=folder)


def test_an_earlier_releases_run_counts_as_changed_only_after_an_edit(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(CHECKOUT / "tests/stored/v1", tmp_path / "v1"))
    runs = [load_run(CHECKOUT / "tests/stored" / name / "finished") for name in ("v1", "dece820")]

    assert [data_change(run, Config()) for run in runs] == [None, None]
    edit(tmp_path / "v1/rows.jsonl")
    assert all("data.path have changed" in data_change(run, Config()) for run in runs)


def test_after_the_model_has_changed_every_table_warns(folder):
    tiny.make_model(seed=1).save_pretrained(folder / "base")
    stdout = forked.train(1, *GRID, "seed=0,1,2", cwd=folder).stdout
    rows = csv_rows(folder / "out")

    assert [(row["settings"], row["seeds"]) for row in rows] == [
        ("model #1", "2"),
        ("model #2", "1"),
    ]
    for text in stdout, page_text(folder / "out/report.html"), rows[0]["warnings"]:
        assert "model #1 is in 0, 1; model #2 is in 2" in text


def test_after_the_models_config_has_changed_the_table_warns(folder):
    config = folder / "base/config.json"
    config.write_text(json.dumps(json.loads(config.read_text()) | {"rms_norm_eps": 0.1}))

    assert "model config #2 is in 2" in forked.train(1, *GRID, "seed=0,1,2", cwd=folder).stdout


@slow
def test_a_sweep_over_sound_settings_gives_no_warning(tmp_path, model_dir):
    base = {"model.name": model_dir, "data.path": "rows.jsonl", "train.max_steps": 1}
    cases = [{}, {"peft.method": "lora"}, {"zero.stage": 3}, {"model.dtype": "bfloat16"}]
    cases += [{"train.gradient_checkpointing": True}, {"selection.method": "random"}, {"seed": 1}]
    cases = {f"case{number}": case for number, case in enumerate(cases)}
    runs = sweep(2, cases, base, prepare(tmp_path, model_dir))

    assert "Warning:" not in runs["case0"].result.stdout.partition("job  settings")[2]


def test_only_scores_that_are_asked_otherwise_are_computed_again(folder):
    other_rows = ["run=out/1", "suite=answers", "max_new_tokens=2", "data.eval_path=rows.jsonl"]
    assert in_process("evaluate", *other_rows, cwd=folder) is None
    assert in_process("report", "out", cwd=folder) is None
    assert "they differ in held-out rows" in csv_rows(folder / "out")[0]["warnings"]

    untouched = suites_in(folder / "out/0")
    stdout = forked.train(1, *GRID, "seed=0,1", cwd=folder).stdout
    assert suites_in(folder / "out/0") == untouched and "Warning:" not in stdout
    assert suites_in(folder / "out/1")["answers"]["rows"] == 3

    answers = folder / "out/0/scores/answers.jsonl"
    short = answers.stat().st_size
    forked.train(1, *GRID[:-1], "evaluate.max_new_tokens=9", "seed=0,1", cwd=folder)
    assert answers.stat().st_size > short


def test_the_advice_to_train_on_leaves_out_the_plan_of_other_data(folder):
    edit(folder / "rows.jsonl")
    job = [*JOB, "data.eval_path=held.jsonl", "train.max_steps=2", "output_dir=out/0"]
    advice = forked.train(1, *job, cwd=folder, fails=True).stderr.splitlines()[-1]
    forked.train(1, *shlex.split(advice)[2:], cwd=folder)

    assert Run(folder / "out/0-continued").summary["steps"] == 1


@slow
def test_a_single_job_adds_its_missing_scores_only_on_its_own_data(folder):
    job = [*JOB, "data.eval_path=held.jsonl", "output_dir=out/0", "evaluate.suite=loss"]
    forked.train(1, *job, cwd=folder)
    assert "loss" in suites_in(folder / "out/0")

    edit(folder / "held.jsonl")
    stderr = forked.train(1, *job, "evaluate.limit=1", cwd=folder, fails=True).stderr
    assert "data.eval_path gives other rows" in stderr


@slow
def test_the_advice_after_a_failed_suite_scores_what_the_job_asked_for(folder):
    tiny.write_rows(folder / "text.jsonl", [{"text": "It has no prompt to answer."}])
    job = [*JOB, "data.eval_path=text.jsonl", "output_dir='a b'", "evaluate.suite=answers"]
    job += ["evaluate.limit=2", "evaluate.max_new_tokens=2"]
    stderr = forked.train(1, *job, cwd=folder, fails=True).stderr
    advice = shlex.split(stderr.partition("To score it: ")[2].splitlines()[0])

    assert in_process(*advice[1:], "data.eval_path=held.jsonl", cwd=folder) is None
    assert suites_in(folder / "a b")["answers"]["rows"] == 2


@slow
def test_a_stored_search_does_not_go_on_once_a_held_out_row_is_edited(tmp_path, model_dir):
    search = ["-m", *JOB, "hydra/sweeper=optuna", "hydra.sweeper.storage=sqlite:///study.db"]
    search += ["hydra.sweeper.study_name=a", "hydra.sweeper.n_trials=1", "output_dir=out"]
    search += ["optimizer.lr=interval(0.001,0.01)"]
    forked.train(1, *search, cwd=prepare(tmp_path, model_dir))
    other_rows = forked.train(1, *search, "data.holdout_seed=5", cwd=tmp_path)
    assert "hold out different rows" in other_rows.stdout

    (held_out,) = set(range(20)) - set(Run(tmp_path / "out/0").rows["row"])
    edit(tmp_path / "rows.jsonl", held_out)
    assert "data.path have changed" in forked.train(1, *search, cwd=tmp_path, fails=True).stderr


@slow
def test_training_over_selected_jobs_fails_alike_with_and_without_slurm(tmp_path, model_dir):
    grid = ["-m", *JOB, "output_dir=out"]
    forked.train(1, "--select-only", *grid, cwd=prepare(tmp_path, model_dir))
    cause = "Job 0: out/0 holds a finished run of another command."

    assert cause in forked.train(1, *grid, cwd=tmp_path, fails=True).stdout
    assert cause in cluster_ds("train", *grid, SLURM, cwd=tmp_path, fails=True).stdout


@slow
def test_slurm_takes_no_finished_job_for_one_that_leaves_a_key_unset(tmp_path, model_dir):
    grid = ["-m", "model.name=base", "data.path=rows.jsonl", "output_dir=out"]
    forked.train(1, *grid, "selection.r=0.5", cwd=prepare(tmp_path, model_dir))

    assert in_process("train", *grid, "selection.r=0.5", SLURM, cwd=tmp_path) in (None, 0)
    assert not (tmp_path / "out/.submitit").exists()
    assert "another result" in cluster_ds("train", *grid, SLURM, cwd=tmp_path, fails=True).stdout


@slow
def test_the_comparison_that_a_report_advises_measures_quality(tmp_path, model_dir):
    job = [*JOB[:4], "selection.budget=0.5", "data.holdout=0"]
    forked.train(1, "--select-only", *job, "output_dir=plan", cwd=prepare(tmp_path, model_dir))
    planned = [*JOB[:4], "selection.plan=plan", "data.holdout=0", "optimizer.lr=0.01"]
    forked.train(1, *planned, "output_dir=a", cwd=tmp_path)
    assert "Give it test rows as data.eval_path" in page_text(tmp_path / "a/report.html")
    advised = ["data.eval_path=held.jsonl", "output_dir=b", "compare.seeds=1"]
    forked.train(1, "--compare", *planned, *advised, cwd=tmp_path)

    against = json.loads((tmp_path / "b/comparison.json").read_text())["against"]
    assert all("interval" in against[control] for control in ("random", "all"))
