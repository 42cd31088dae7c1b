"""Whatever fails after the last step, the same command finishes the job without training again."""

import json
import shutil
import signal

import pytest

import cluster_ds
from tests.api.jobs import SETTINGS, STEPS, Notes, weights
from tests.support import forked, tiny
from tests.support.commands import Run
from tests.support.extent import slow, some

# Runs `code` before the call of `place` whose number is `call`.
FAULT = """
import os, pkgutil, time
owner, _, name = "{place}".rpartition(".")
owner, calls = pkgutil.resolve_name(owner), []
work = getattr(owner, name)
def faulty(*args, **kwargs):
    calls.append(1)
    if len(calls) == {call}:
        {code}
    return work(*args, **kwargs)
setattr(owner, name, faulty)
""".format
SAVE = "cluster_ds.models.saving.save_model"
KILL, TERMINATE = "os.kill(os.getpid(), 9)", "os.kill(os.getpid(), 15); time.sleep(1)"


@pytest.fixture
def job(model_dir, data_file):
    return [f"model.name={model_dir}", f"data.path={data_file}", "output_dir=out", *SETTINGS]


@pytest.fixture
def finetune(model_dir, data_file, tmp_path):
    def call(*overrides, data=data_file, model=model_dir, folder="out", **arguments):
        arguments |= {"output_dir": tmp_path / folder, "overrides": [*SETTINGS, *overrides]}
        return cluster_ds.finetune(data, model, **arguments)

    return call


def fail(*_):
    raise RuntimeError("on purpose")


def steps_of(notes):
    return [event[1] for event in notes.events if event[0] == "step"]


@pytest.mark.parametrize(
    ("stage", "more"),
    some(
        (3, "train.keep_best=true"),
        of=[
            (0, "peft=lora"),
            (1, "model.dtype=float16"),
            (2, "seed=0"),
            (3, "train.keep_best=true"),
        ],
    ),
)
def test_a_kill_in_the_last_evaluation_costs_no_step(job, tmp_path, stage, more):
    job += [f"zero.stage={stage}", more]
    kill = FAULT(place="cluster_ds.training.held_out.HeldOutLoss.__call__", call=3, code=KILL)
    forked.train(2, *job, "output_dir=expected", cwd=tmp_path)
    forked.train(2, *job, cwd=tmp_path, prelude=kill, fails=True)
    times = [step["time"] for step in Run(tmp_path / "out").metrics]
    forked.train(2, *job, cwd=tmp_path)
    run, expected = Run(tmp_path / "out"), Run(tmp_path / "expected")

    assert [step["time"] for step in run.metrics] == times
    assert weights(run.folder) == weights(expected.folder)
    assert run.summary["eval_loss"] == expected.summary["eval_loss"]
    assert run.metrics[-1].get("eval_loss") == expected.metrics[-1].get("eval_loss")
    assert not (run.folder / "checkpoints").exists()


@pytest.mark.parametrize(
    "place",
    some(SAVE, of=(SAVE, "cluster_ds.evaluation.sample_answers.SampleAnswers.to_record")),
)
def test_a_job_that_a_callback_has_ended_is_not_trained_further(finetune, monkeypatch, place):
    settings = ["train.save_every=3", "peft=lora"]
    expected = finetune(*settings, callbacks=[Notes(at=3)], folder="expected")
    with monkeypatch.context() as patch, pytest.raises(RuntimeError, match="on purpose"):
        patch.setattr(place, fail)
        finetune(*settings, callbacks=[Notes(at=3)])
    kept, _ = cluster_ds.load_run(expected.path.with_name("out")).load_model()
    run = finetune(*settings, callbacks=[notes := Notes()])

    assert (steps_of(notes), run.summary.steps) == ([], 3)
    assert weights(run.path) == weights(expected.path)
    saved = expected.load_model()[0].state_dict()
    assert all(tensor.equal(saved[name]) for name, tensor in kept.state_dict().items())
    assert [path.name for path in (run.path / "checkpoints").iterdir()] == ["step-000003"]


def test_a_report_that_raises_leaves_a_finished_run(finetune, monkeypatch):
    monkeypatch.setattr("cluster_ds.reporting.report_html.command.run_page", fail)
    run = finetune()

    assert run.summary.status == "finished"
    assert any("on purpose" in warning for warning in run.summary.warnings)


def test_a_signal_in_the_last_save_ends_the_job_and_the_same_command_scores_it(job, tmp_path):
    job.append("evaluate.suite=loss")
    stop = FAULT(place=SAVE, call=1, code=TERMINATE)
    stopped = forked.train(1, *job, cwd=tmp_path, prelude=stop, fails=True)
    assert stopped.returncode == 128 + signal.SIGTERM
    assert not (tmp_path / "out/scores.json").exists()
    metrics = Run(tmp_path / "out").metrics

    forked.train(1, *job, cwd=tmp_path)
    assert Run(tmp_path / "out").metrics == metrics
    assert "loss" in json.loads((tmp_path / "out/scores.json").read_text())["suites"]


@pytest.mark.parametrize("code", some("1 / 0", of=("1 / 0", f"{TERMINATE}; time.sleep(999)")))
def test_workers_end_after_a_fault_in_their_last_moment(job, tmp_path, code):
    fault = FAULT(place="torch.distributed.destroy_process_group", call=1, code=code)
    started = forked.Job(2, *job, "train.max_steps=1", cwd=tmp_path, prelude=fault)
    started.finish(fails=True, within=300, traceback=code == "1 / 0")

    assert Run(tmp_path / "out").summary["status"] == "finished"


def stop_after_step_2(finetune, *overrides, **arguments):
    with pytest.raises(RuntimeError, match="on purpose"):
        finetune(*overrides, callbacks=[Notes(2, fail)], **arguments)


def test_edited_held_out_rows_are_refused(finetune, tmp_path):
    stop_after_step_2(finetune, "train.patience=5", data=tiny.ROWS)
    pool = cluster_ds.load_plan(tmp_path / "out").rows
    edited = [row if n in pool else {**row, "output": "no"} for n, row in enumerate(tiny.ROWS)]

    with pytest.raises(cluster_ds.UserError, match=r"rows that data\.holdout holds out"):
        finetune("train.patience=5", data=edited)
    assert finetune("train.patience=5", data=tiny.ROWS).summary.steps == STEPS


@slow
def test_an_edited_config_of_the_model_is_refused(finetune, model_dir, tmp_path):
    stop_after_step_2(finetune)
    file = shutil.copytree(model_dir, tmp_path / "moved") / "config.json"
    file.write_text(json.dumps({**json.loads(file.read_text()), "rms_norm_eps": 0.1}))

    with pytest.raises(cluster_ds.UserError, match=r"another config\.json"):
        finetune(model=file.parent)
    shutil.copy(model_dir / "config.json", file)
    assert finetune(model=file.parent).summary.starts == 2


@pytest.mark.parametrize("share", some(0.6, of=(0, 0.6, 0.93)))
def test_a_run_resumes_though_all_but_its_checkpoint_is_cut_short(finetune, tmp_path, share):
    stop_after_step_2(finetune)
    for name in "summary.json", "config.yaml", "metrics.jsonl", "selection/portrait.json":
        content = (tmp_path / "out" / name).read_bytes()
        (tmp_path / "out" / name).write_bytes(content[: int(share * len(content))])
    run = finetune(callbacks=[notes := Notes()])

    assert steps_of(notes) == [3, 4]
    assert weights(run.path) == weights(finetune(folder="expected").path)
    assert [step["step"] for step in Run(run.path).metrics] == ([1, 3, 4] if share else [3, 4])
    assert any("metrics.jsonl is damaged" in warning for warning in run.summary.warnings)
