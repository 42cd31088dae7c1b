"""Real jobs under `recipe=auto`, on an imbalanced mix with planted refusals."""

from collections import Counter

import numpy as np
import pytest

import cluster_ds
from tests.api.jobs import Notes, weights
from tests.support import forked, reference, tiny
from tests.support.commands import Run
from tests.support.extent import slow

REFUSAL = "I'm sorry, but I can't help with that request."
SOUND = [*tiny.task_rows("reverse", 144), *tiny.task_rows("label", 36)]
ROWS = SOUND + [{**row, "output": REFUSAL} for row in tiny.task_rows("reverse", 8, seed=2)]
KEYS = ["recipe=auto", "selection.budget=0.32", "train.epochs=2", "train.sample_answers=0"]
KEYS += ["data.holdout=0"]


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    return tiny.write_rows(tmp_path_factory.mktemp("auto") / "rows.jsonl", ROWS)


@pytest.fixture(scope="module")
def run(data, model_dir):
    cluster_ds.finetune(data, model_dir, output_dir=data.parent / "run", overrides=KEYS)
    return Run(data.parent / "run")


def test_it_drops_the_faults_and_evens_the_tasks_out_by_half_in_every_epoch(run):
    epochs = np.array_split([row for step in run.metrics for row in step["rows"]], 2)

    for epoch in epochs:  # the roots of 144 and 36 are as 2 to 1
        tasks = Counter(ROWS[row]["category"] for row in epoch)
        assert max(epoch) < len(SOUND) and sum(tasks.values()) == 60
        assert tasks["reverse"] == pytest.approx(40, abs=1)
    assert not {row for row in epochs[0] if row < 144} & set(epochs[1])
    assert reference.Replay(run, ROWS).losses[0] == pytest.approx(run.metrics[0]["loss"], 1e-4)


def test_it_says_what_it_chose(run):
    drop, selection, batch, rate = run.summary["choices"]

    assert drop.endswith("8 of 188 (4%); refusals: 8.")
    assert selection.startswith("selection=balanced selection.balance=0.5: the pool has 2 groups")
    assert batch.startswith("train.global_batch=4: ") and f"{len(run.metrics)} steps" in batch
    assert rate.startswith(f"optimizer.lr={run.config.optimizer.lr:g}: ")
    assert rate in (run.folder / "report.html").read_text()


def test_its_config_file_repeats_the_job_without_choosing(run):
    forked.train(1, run.folder / "config.yaml", "output_dir=again", cwd=run.folder.parent)
    again = Run(run.folder.parent / "again")

    assert (again.config.recipe, again.summary["auto"]) == ("none", [])
    assert weights(again.folder) == weights(run.folder)
    assert not [text for text in again.summary["warnings"] if "no effect" in text]


@slow
def test_it_resumes_with_its_choices(run, data, model_dir, tmp_path):
    def interrupt():
        raise KeyboardInterrupt

    job = {"output_dir": tmp_path, "overrides": [*KEYS, "train.save_every=5"]}
    with pytest.raises(KeyboardInterrupt):
        cluster_ds.finetune(data, model_dir, callbacks=[Notes(7, interrupt)], **job)
    resumed = cluster_ds.finetune(data, model_dir, **job)

    assert resumed.summary.starts == 2 and resumed.summary.choices == run.summary["choices"]
    assert weights(tmp_path) == weights(run.folder)


@slow
def test_without_a_budget_two_workers_train_on_every_sound_row(data, model_dir, tmp_path):
    job = [f"model.name={model_dir}", f"data.path={data}", "recipe=auto", "data.holdout=0"]
    result = forked.train(2, *job, "optimizer.lr=0.01", "output_dir=run", cwd=tmp_path)
    run = Run(tmp_path / "run")

    assert set(run.kept) <= set(range(len(SOUND))) and len(run.kept) > 0.97 * len(SOUND)
    assert "optimizer.lr=0.01: as you asked." in result.stderr


@slow
@pytest.mark.parametrize("keys", [["dry_run=true"], ["--select-only"]])
def test_it_serves_a_job_that_does_not_train(data, model_dir, tmp_path, keys):
    job = [f"model.name={model_dir}", f"data.path={data}", *KEYS, "output_dir=run"]
    result = forked.train(1, *job, *keys, cwd=tmp_path)

    assert "60 of 188" in result.stdout
