"""The saved model is that of the step with the lowest held-out loss, also after resuming."""

import signal

import pytest
import torch
from safetensors.torch import load_file
from transformers import AutoTokenizer

from tests.support import forked, reference, tiny
from tests.support.commands import Run, in_process, sweep, write_cases
from tests.support.extent import some
from tests.training.test_equivalence import ADAMW, LORA, on_stages

# Twelve rows are soon learnt by heart, so the held-out loss falls and then rises.
SHARED = {**ADAMW, "optimizer.lr": 0.03, "schedule.name": "constant", "selection.method": "random"}
SHARED |= {"selection.budget": 0.23, "data.holdout": 0.1, "train.global_batch": 12}
SHARED |= {"train.max_steps": 21, "train.eval_every": 2, "train.save_every": 0}
KEEP, PATIENT = {"train.keep_best": True}, {"train.patience": 2}
CASES = {
    **on_stages({"keep": KEEP}, some(0)),
    **on_stages({"patient": PATIENT}, some(3)),
    **on_stages({"lora": {**PATIENT, **LORA, "optimizer.lr": 0.1}}, some(2)),
}
OTHERS = {
    "last": {**PATIENT, "train.keep_best": False},
    "unset": {**KEEP, "train.eval_every": "null", "train.global_batch": 3, "train.max_steps": 15},
}
# Sends the worker a signal once it has recorded a step.
STOP = """
import os, time
from cluster_ds.jobs.recorder import RunRecorder
record = RunRecorder.record_step
def record_then_stop(self, metrics):
    record(self, metrics)
    if metrics.step == {step}:
        os.kill(os.getpid(), {number})
        time.sleep(1)  # another thread takes note of the signal
RunRecorder.record_step = record_then_stop
""".format


@pytest.fixture(scope="module")
def shared(model_dir, data_file):
    return {**SHARED, "model.name": model_dir, "data.path": data_file}


@pytest.fixture(scope="module")
def runs(shared, tmp_path_factory):
    return sweep(2, CASES | OTHERS, shared, tmp_path_factory.mktemp("best"))


def losses_of(run):
    return {step["step"]: step["eval_loss"] for step in run.metrics if "eval_loss" in step}


def held_out_loss(run):
    model, tokenizer = (
        reference.load_tuned(run),
        AutoTokenizer.from_pretrained(run.folder / "model"),
    )
    rows = [row for number, row in enumerate(tiny.ROWS) if number not in run.rows["row"]]
    losses = [reference.row_loss(model, *reference.tokens(tokenizer, row)) for row in rows]
    return torch.stack(losses).mean().item()


@pytest.mark.parametrize("case", CASES)
def test_the_saved_model_is_that_of_the_lowest_loss(runs, case):
    run, losses = runs[case], losses_of(runs[case])
    best = min(losses, key=losses.get)

    assert run.summary["best_step"] == best < run.summary["steps"]
    assert run.summary["eval_loss"] == losses[best]
    assert held_out_loss(run) == pytest.approx(losses[best], rel=1e-4)
    assert run.summary["steps"] == max(losses) == (best + 4 if run.config.train.patience else 21)
    assert f"after step {best}, the best of" in run.result.stdout
    assert not (run.folder / "checkpoints").exists()


def test_patience_alone_can_keep_the_last_step(runs):
    run = runs["last"]

    assert run.summary["steps"] == run.summary["best_step"] + 4
    assert held_out_loss(run) == pytest.approx(losses_of(run)[run.summary["steps"]], rel=1e-4)


def test_unless_told_it_evaluates_about_ten_times(runs):
    assert list(losses_of(runs["unset"])) == [2, 4, 6, 8, 10, 12, 14, 15]


@pytest.mark.parametrize(
    ("past_best", "number"),
    some((0, signal.SIGKILL), (2, signal.SIGTERM), of=[(0, 9), (2, 15), (4, 15), (-1, 15), (3, 9)]),
)
def test_a_stopped_run_resumes_to_the_same_best_step(runs, shared, tmp_path, past_best, number):
    expected = runs["patient_z3"]
    step = expected.summary["best_step"] + past_best
    job = write_cases({"job": {**CASES["patient_z3"], "train.save_every": 3}}, shared, tmp_path)[1:]
    prelude = STOP(step=step, number=int(number))
    forked.train(2, *job, cwd=tmp_path, prelude=prelude, fails=True)

    if past_best == 2:
        refusal = forked.train(2, *job, "train.eval_every=3", cwd=tmp_path, fails=True)
        assert "train.eval_every was 2, and is now 3" in refusal.stderr
    forked.train(2, *job, cwd=tmp_path)
    run = Run(tmp_path / "out")
    weights = [load_file(r.folder / "model/model.safetensors") for r in (run, expected)]

    assert losses_of(run) == losses_of(expected)
    assert run.summary["best_step"] == expected.summary["best_step"]
    torch.testing.assert_close(*weights, atol=0, rtol=0)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["train.keep_best=true", "data.holdout=0"], "train.keep_best needs held-out rows"),
        (["train.patience=2", "train.eval_every=0"], "train.patience needs losses during"),
        (["train.patience=0"], "train.patience=0 cannot be used"),
    ],
)
def test_what_could_never_find_a_best_step_is_refused(tmp_path, overrides, message):
    assert message in in_process("train", *overrides, cwd=tmp_path)
