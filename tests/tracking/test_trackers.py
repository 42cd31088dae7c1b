"""What TensorBoard and MLflow get, read back from local files by their own libraries."""

import sys

import pytest
from mlflow import MlflowClient
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import cluster_ds
from tests.api.jobs import SETTINGS, STEPS, Notes
from tests.support import tiny
from tests.support.commands import Run, in_process

ROWS = [{**row, "instruction": f"confidential {row['instruction']}"} for row in tiny.ROWS]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("trackers")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{folder}/mlflow.db")
        patch.setenv("MLFLOW_EXPERIMENT_NAME", "mine")
        patch.chdir(folder)
        yield folder


@pytest.fixture(scope="module")
def run(folder, model_dir):
    """A run that failed in step 3, went on from its checkpoint of step 2, and was then scored."""
    job = {"output_dir": "out", "report_to": ["tensorboard", "mlflow"]}
    job["overrides"] = [*SETTINGS, "train.save_every=2"]

    def fail():
        raise RuntimeError("confidential")

    with pytest.raises(RuntimeError):
        cluster_ds.finetune(ROWS, model_dir, callbacks=[Notes(3, fail)], **job)
    (folder / "out/checkpoints/step-000003").rename(folder / "lost")
    cluster_ds.finetune(ROWS, model_dir, **job)
    assert in_process("evaluate", "run=out", cwd=folder) is None
    return Run(folder / "out")


def curves(run):
    summary = run.summary
    held_out = [summary["eval_loss_before"], run.metrics[1]["eval_loss"], summary["eval_loss"]]
    return {
        "train/loss": {step["step"]: step["loss"] for step in run.metrics},
        "train/lr": {step["step"]: step["lr"] for step in run.metrics},
        "clusters/loss_1": {step["step"]: step["cluster_losses"][1] for step in run.metrics},
        "eval/loss": dict(zip((0, 2, STEPS), held_out, strict=True)),
        "scores/loss/loss": {STEPS + 1: summary["eval_loss"]},
    }


def test_tensorboard_shows_each_step_once(run):
    events = EventAccumulator(str(run.folder / "tensorboard")).Reload()

    for name, expected in curves(run).items():
        assert [point.step for point in events.Scalars(name)] == list(expected)
        values = [point.value for point in events.Scalars(name)]
        assert values == pytest.approx(list(expected.values()), rel=1e-5)


def test_mlflow_has_one_run_with_the_settings_and_the_curves(run):
    client = MlflowClient()
    (logged,) = client.search_runs([client.get_experiment_by_name("mine").experiment_id])

    assert (logged.info.run_name, logged.info.status) == ("out", "FINISHED")
    assert logged.data.params["optimizer.lr"] == "0.01"
    assert logged.data.params["zero.stage"] == "0"  # what `auto` came to
    assert logged.data.metrics["kept/rows"] == len(run.kept) / run.plan["n_rows"]
    for name, expected in curves(run).items():
        history = client.get_metric_history(logged.info.run_id, name)
        assert {point.step: point.value for point in history} == pytest.approx(expected, rel=1e-5)


def test_no_text_of_a_row_reaches_them(run, folder):
    files = [folder / "mlflow.db", *(run.folder / "tensorboard").iterdir()]

    assert [file for file in files if b"confidential" in file.read_bytes()] == []


def test_a_tracker_that_fails_warns_and_the_job_goes_on(model_dir, tmp_path, monkeypatch, log):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "nothing://here")
    run = cluster_ds.finetune(
        ROWS, model_dir, output_dir=tmp_path, overrides=SETTINGS, report_to="mlflow"
    )

    assert run.summary.status == "finished"
    (warning,) = {record for record in log.records if "MLflow" in record.getMessage()}
    assert "MLflow has failed, and the job goes on without it" in warning.getMessage()


def test_a_missing_library_is_refused_before_the_job_starts(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "tensorboard", None)

    assert "pip install '.[tensorboard]'" in in_process(
        "train", "report_to=tensorboard", cwd=tmp_path
    )
