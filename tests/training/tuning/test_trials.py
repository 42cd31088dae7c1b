"""`optimizer.lr=auto` in real jobs."""

import copy
import json

import numpy as np
import pytest
import torch
from transformers import AutoTokenizer

from cluster_ds import MicroBatchSampler, load_plan, load_run
from cluster_ds.config.compose import compose_config
from cluster_ds.reporting.report_html.comparison import differing_settings
from tests.support import forked, reference, tiny
from tests.support.commands import Run, in_process, sweep
from tests.support.extent import EXHAUSTIVE, some
from tests.training.checkpoint.test_resume import stopped_copy
from tests.training.test_equivalence import LORA, on_stages

ROWS = tiny.task_rows("add", 80)
SHARED = {"optimizer.lr": "auto", "data.holdout": 0.1, "train.global_batch": 6, "selection.k": 2}
SHARED |= {"data.holdout_by": "position"}  # exactly 6 rows
SHARED |= {"selection.budget": 0.9, "train.max_steps": 7, "train.save_every": 4}
RARER = {
    "float16": {"model.dtype": "float16", "zero.stage": 2},
    "offload": {"zero.offload": "cpu", "zero.stage": 3, "model.dtype": "bfloat16"},
    "qlora": {**LORA, "peft.method": "qlora", "zero.stage": 2},
    "adafactor": {"optimizer.name": "adafactor"},
    "sgd": {"optimizer.name": "sgd", "train.loss": "token", "train.max_grad_norm": 0},
    "balanced": {"selection.method": "balanced", "selection.embedding": "tokens"},
}
CASES = {
    **on_stages({"full": {}}, some(0)),
    **on_stages({"lora": {**LORA, "train.loss": "sqrt"}}, some(3)),
    **(RARER if EXHAUSTIVE else {}),
}
FIRST = next(iter(CASES))
# Notes the bytes in live tensors whenever a trial or the job is about to start.
COUNT_BYTES = """
import gc, torch
from cluster_ds.training.trainer import Trainer

def counting(self, config, *arguments, start=Trainer.__init__):
    tensors = (each for each in gc.get_objects() if issubclass(type(each), torch.Tensor))
    storages = {s.data_ptr(): s.nbytes() for s in map(torch.Tensor.untyped_storage, tensors)}
    if RANK == 0:
        with open(f"{config.output_dir}/bytes.txt", "a") as file:
            print(sum(storages.values()), file=file)
    start(self, config, *arguments)

Trainer.__init__ = counting
"""


@pytest.fixture(scope="module")
def shared(model_dir, tmp_path_factory):
    rows = tiny.write_rows(tmp_path_factory.mktemp("rows") / "rows.jsonl", ROWS)
    return {**SHARED, "model.name": model_dir, "data.path": rows}


@pytest.fixture(scope="module")
def tuned(shared, tmp_path_factory):
    return sweep(2, CASES, shared, tmp_path_factory.mktemp("tuned"), prelude=COUNT_BYTES)


@pytest.fixture(scope="module")
def given(shared, tuned, tmp_path_factory):
    cases = {n: {**case, "optimizer.lr": tuned[n].config.optimizer.lr} for n, case in CASES.items()}
    return sweep(2, cases, shared, tmp_path_factory.mktemp("given"))


def weights(run):
    return {path.name: path.read_bytes() for path in run.folder.glob("model/*.safetensors")}


def arguments(shared, folder, **changes):
    return [f"{key}={value}" for key, value in {**shared, **changes, "output_dir": folder}.items()]


@pytest.mark.parametrize("case", CASES)
def test_the_job_equals_one_that_was_given_the_rate(tuned, given, case):
    run = tuned[case]

    assert run.config.optimizer.lr == run.summary["tuning"]["lr"] == run.metrics[0]["lr"]
    assert run.summary["seconds"]["tune"] > 0
    assert weights(run) == weights(given[case]) != {}
    assert run.summary["eval_loss_before"] == given[case].summary["eval_loss_before"]
    assert run.summary["eval_loss"] < run.summary["eval_loss_before"]


@pytest.mark.parametrize("case", [name for name in CASES if name.startswith(("full", "lora"))])
def test_a_trial_is_the_jobs_first_steps_scored_on_later_training_rows(tuned, case):
    run = copy.deepcopy(tuned[case])
    tuning, tokenizer = run.summary["tuning"], AutoTokenizer.from_pretrained(run.config.model.name)
    trial = tuning["trials"][1]  # the second, which follows a reload
    run.config.optimizer.lr, run.metrics = trial["lr"], run.metrics[: tuning["trial_steps"]]
    model = reference.Replay(run, ROWS).model
    sampler = MicroBatchSampler(load_plan(run.folder), 6, seed=run.config.seed)
    rows = [(row, batch.weight) for batch in sampler for row in batch.rows]
    later, row_weights = zip(*rows[6 * tuning["trial_steps"] :][: tuning["rows"]], strict=True)
    if run.config.train.loss == "sqrt":
        row_weights = (
            np.sqrt([reference.responses(tokenizer, ROWS[n]) for n in later]) * row_weights
        )
    with torch.no_grad():
        losses = [reference.row_loss(model, *reference.tokens(tokenizer, ROWS[n])) for n in later]

    assert set(later) <= set(run.kept) - {row for step in run.metrics for row in step["rows"]}
    assert trial["loss"] == pytest.approx(np.average(losses, weights=row_weights), rel=1e-4)


@pytest.mark.parametrize("case", CASES)
def test_a_trial_leaves_no_tensors_behind(tuned, case):
    first, *later = map(int, (tuned[case].folder / "bytes.txt").read_text().split())

    assert len(later) == len(tuned[case].summary["tuning"]["trials"])
    # ZeRO-3 keeps some weights gathered until they are collected, but no more with each trial.
    model_bytes = 4 * tiny.make_model().num_parameters()
    assert max(later) < first + model_bytes / 3
    assert max(later) < 1.01 * max(later[:2])
    assert later[-1] < 1.01 * first


def test_the_trials_depend_neither_on_the_workers_nor_on_the_held_out_rows(shared, tuned, tmp_path):
    others = tiny.write_rows(tmp_path / "others.jsonl", tiny.ROWS[:4])
    pool = tiny.write_rows(tmp_path / "pool.jsonl", [ROWS[n] for n in tuned[FIRST].rows["row"]])
    changes = {"data.path": pool, "data.eval_path": others, "data.holdout": 0}
    forked.train(1, *arguments(shared, tmp_path / "run", **changes), cwd=tmp_path)
    alone, together = Run(tmp_path / "run").summary["tuning"], tuned[FIRST].summary["tuning"]

    assert alone["lr"] == together["lr"]
    assert alone["trials"] == [pytest.approx(trial, rel=1e-3) for trial in together["trials"]]


@pytest.mark.parametrize("step", [0, 4])
def test_a_resumed_run_keeps_its_rate_without_new_trials(shared, tuned, tmp_path, step):
    folder = stopped_copy(tuned[FIRST], tmp_path / "run", step)
    result = forked.train(2, *arguments(shared, folder), cwd=tmp_path)
    run, whole = Run(folder), tuned[FIRST]

    assert "Choosing the rate" in whole.result.stderr
    assert "Choosing the rate" not in result.stderr
    assert run.summary["seconds"]["tune"] == whole.summary["seconds"]["tune"]
    assert run.summary["tuning"] == whole.summary["tuning"]
    assert run.config.optimizer.lr == whole.config.optimizer.lr
    assert weights(run) == weights(whole)


def test_a_run_that_was_given_its_rate_does_not_resume_as_if_it_had_chosen(shared, given, tmp_path):
    folder = stopped_copy(given[FIRST], tmp_path / "run", 4)
    result = forked.train(2, *arguments(shared, folder), cwd=tmp_path, fails=True)

    assert f"optimizer.lr was {given[FIRST].config.optimizer.lr}, and is now auto" in result.stderr


def test_the_report_plots_the_trials(tuned):
    run = tuned[FIRST]
    section = (run.folder / "report.html").read_text().split('<section id="tuning">')[1]
    trials, chosen = json.loads(section.split('json">')[1].split("</script>")[0])["data"]
    losses = {trial["lr"]: trial["loss"] for trial in run.summary["tuning"]["trials"]}

    assert dict(zip(trials["x"], trials["y"], strict=True)) == pytest.approx(losses, rel=1e-4)
    assert set(chosen["x"]) == {run.config.optimizer.lr}


def test_seeds_that_chose_different_rates_are_compared_as_one_setting(tuned):
    runs = [load_run(tuned[FIRST].folder) for _ in range(2)]
    runs[1].config.optimizer.lr *= 2

    assert differing_settings(runs) == [{}, {}]


def test_a_dry_run_names_the_trials_and_runs_none(shared, tmp_path):
    result = forked.train(1, *arguments(shared, "run", dry_run="true"), cwd=tmp_path)

    assert "Learning rate  three to five trials of 5 steps" in result.stdout
    assert "Choosing the rate" not in result.stderr


def test_an_epoch_of_one_step_has_no_rows_to_score_on(shared, tmp_path):
    changes = {"train.global_batch": 100, "selection.method": "full"}
    result = forked.train(1, *arguments(shared, "run", **changes), cwd=tmp_path, fails=True)

    assert "optimizer.lr=auto needs two steps in an epoch" in result.stderr


@pytest.mark.parametrize(("typed", "value"), [("auto", "auto"), ("1", 1.0), ("'1e-4'", 1e-4)])
def test_the_rate_is_auto_or_a_float_however_it_was_typed(typed, value):
    lr = compose_config([f"optimizer.lr={typed}"], {}).optimizer.lr

    assert (lr, type(lr)) == (value, type(value))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        *((f"optimizer.lr={bad}", "must be auto or a number") for bad in ("fast", "true", "null")),
        ("optimizer.lr=-1", "Give a number of at least 0, or auto"),
        (
            "optimizer.lr=auto selection=ifd selection.ifd.warmup=true",
            "give its folder as selection.plan",
        ),
        ("optimizer.lr=auto selection=s2l", "give its folder as selection.plan"),
    ],
)
def test_a_rate_that_cannot_work_is_named(model_dir, tmp_path, settings, message):
    assert message in in_process(
        "train", f"model.name={model_dir}", *settings.split(), cwd=tmp_path
    )
