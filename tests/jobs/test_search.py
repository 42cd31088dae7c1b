"""Sweeps from a config file: a grid in Hydra's folders, and a search by the real Optuna plugin."""

import csv
import json
import math

import optuna
import pytest
import yaml

from tests.support import forked
from tests.support.commands import Run, cluster_ds, in_process
from tests.support.extent import slow

SEARCH = """
defaults:
  - override hydra/sweeper: optuna
hydra:
  mode: MULTIRUN
  sweep: {dir: out}
  sweeper:
    n_trials: 4
    n_jobs: 1
    sampler: {n_startup_trials: 2}
    params:
      selection.alpha: interval(1.1, 2.0)
      optimizer.lr: tag(log, interval(1e-4, 1e-1))
"""


@pytest.fixture(scope="module")
def job(model_dir, data_file):
    job = [f"model.name={model_dir}", f"data.path={data_file}", "data.holdout=0.1"]
    return [*job, "train.max_steps=2", "train.sample_answers=0", "cache_dir=cache"]


@pytest.fixture(scope="module")
def searched(job, tmp_path_factory):
    folder = tmp_path_factory.mktemp("search")
    (folder / "my.yaml").write_text(SEARCH)
    return folder, forked.train(2, "my.yaml", *job, cwd=folder)


def test_the_jobs_are_those_that_optuna_asks_for_given_their_held_out_losses(searched):
    folder, result = searched
    runs = [Run(folder / f"out/{number}") for number in range(4)]
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=0, n_startup_trials=2))
    for run in runs:
        trial = study.ask()
        assert run.config.selection.alpha == trial.suggest_float("selection.alpha", 1.1, 2)
        assert run.config.optimizer.lr == trial.suggest_float("optimizer.lr", 1e-4, 0.1, log=True)
        study.tell(trial, run.summary["eval_loss"])

    written = yaml.safe_load((folder / "out/optimization_results.yaml").read_text())
    assert (written["best_params"], written["best_value"]) == (study.best_params, study.best_value)
    assert f"Best: job {study.best_trial.number}, " in result.stdout
    assert len((folder / "out/report.csv").read_text().splitlines()) == 5


def test_a_search_embeds_the_rows_once(searched):
    assert searched[1].stderr.count("Embedding: 100%") == 1


def test_the_same_command_goes_on_with_a_longer_search(searched, job):
    folder, _ = searched
    result = forked.train(2, "my.yaml", *job, "hydra.sweeper.n_trials=5", cwd=folder)

    assert result.stderr.count("It is finished already") == 4
    assert Run(folder / "out/4").summary["status"] == "finished"


@slow
def test_a_stored_study_goes_on_after_a_failed_job_and_in_new_folders(job, tmp_path):
    search = ["-m", "hydra/sweeper=optuna", "hydra.sweeper.storage=sqlite:///study.db"]
    search += ["hydra.sweeper.study_name=a", "hydra.sweeper.n_trials=2", "output_dir=out", *job]
    failed = forked.train(1, *search, "selection.r=interval(0.001,0.002)", cwd=tmp_path, fails=True)
    forked.train(1, *search, "selection.r=interval(0.5,0.9)", cwd=tmp_path)

    trials = optuna.load_study("a", f"sqlite:///{tmp_path}/study.db").trials
    assert "No job of the search gave a held-out loss" in failed.stdout
    assert [trial.state.name for trial in trials] == ["FAIL", "FAIL", "COMPLETE", "COMPLETE"]
    assert math.isclose(trials[3].value, Run(tmp_path / "out/3").summary["eval_loss"])


@slow
def test_a_search_is_submitted_through_a_launcher_of_the_users_own(searched, job, tmp_path):
    (tmp_path / "my.yaml").write_text(SEARCH.replace("dir: out", "dir: 'out/${now:%H%M%S}'"))
    (tmp_path / "hydra/launcher").mkdir(parents=True)
    (tmp_path / "hydra/launcher/ours.yaml").write_text(
        "defaults: [submitit_local]\ntasks_per_node: ${selection.k}\n"
    )
    job = [*job, "selection.k=2", "hydra/launcher=ours", "hydra.sweeper.n_trials=2"]
    result = cluster_ds("train", "my.yaml", *job, cwd=tmp_path)

    (sweep,) = (tmp_path / "out").iterdir()
    for number in "01":
        run, unsubmitted = Run(sweep / number), Run(searched[0] / "out" / number)
        assert run.config.workers == 2
        assert run.config.optimizer.lr == unsubmitted.config.optimizer.lr
        assert math.isclose(
            run.summary["eval_loss"], unsubmitted.summary["eval_loss"], rel_tol=1e-5
        )
    assert "Best: job " in result.stdout


def test_a_files_grid_runs_in_its_folders_at_rank_0s_time_and_is_labelled_by_recipe(job, tmp_path):
    (tmp_path / "my.yaml").write_text(
        "selection: {budget: 0.5}\n"
        "wandb: {name: '${now:%Y}'}\n"
        "hydra:\n"
        "  mode: MULTIRUN\n"
        "  sweep: {dir: 'out/${now:%Y}', subdir: '${recipe}/seed${seed}'}\n"
        "  sweeper: {params: {recipe: 'none,best'}}\n"
    )
    other_year = "import sys; sys.argv.append(f'--now={(RANK + 0.5) * 365 * 86400}')"
    forked.train(2, "my.yaml", *job, cwd=tmp_path, prelude=other_year)

    (sweep,) = (tmp_path / "out").iterdir()
    assert sweep.name == Run(sweep / "best/seed0").config.wandb.name == "1970"
    assert json.loads((sweep / "best/seed0/selection/plan.json").read_text())["k"] == 1
    written = (sweep / "report.csv").read_text()
    labels = [row["settings"] for row in csv.DictReader(written.splitlines())]
    assert labels == ["recipe=none", "recipe=best"]
    assert in_process("report", sweep, cwd=tmp_path) is None
    assert (sweep / "report.csv").read_text().count(",recipe=") == 2
