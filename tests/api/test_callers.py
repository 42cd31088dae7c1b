"""`finetune` in a script, under each launcher, and in a notebook."""

import json
import shutil
import sys
from pathlib import Path

import nbclient
import nbformat
import pytest

from tests.api.jobs import SETTINGS, STEPS, weights
from tests.support import forked
from tests.support.commands import CHECKOUT, SCRIPTS, Run, deepspeed, execute
from tests.support.extent import slow
from tests.tracking.offline import OfflineRun

SCRIPT = Path(__file__).with_name("callers.py")
ON_LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo"}


def test_a_script_gets_its_process_back_as_it_was(command_run, model_dir, data_file, tmp_path):
    trackers = ["wandb.mode=offline", "report_to=[tensorboard,mlflow]"]
    job = [model_dir, data_file, "none", *SETTINGS, *trackers]
    result = execute(sys.executable, SCRIPT, *job, cwd=tmp_path)

    assert weights(tmp_path / "whole") == weights(command_run)
    assert "has failed" not in result.stderr
    assert "rank 0 saw step 1\n" in result.stdout and "has stopped after 2 steps" in result.stdout
    for name, steps in ("whole", STEPS), ("stopped", 2):
        logged = OfflineRun(*tmp_path.glob(f"{name}/wandb/offline-run-*"))
        assert (logged.history[-1]["_step"], logged.exit_code) == (steps, 0)


@pytest.fixture(scope="module")
def job(model_dir, data_file):
    return lambda group: [model_dir, data_file, group, *SETTINGS, "zero.stage=3"]


@pytest.fixture(scope="module")
def expected(model_dir, data_file, tmp_path_factory):
    folder = tmp_path_factory.mktemp("two")
    job = [f"model.name={model_dir}", f"data.path={data_file}", "zero.stage=3", "output_dir=out"]
    forked.train(2, *job, *SETTINGS, cwd=folder)
    return weights(folder / "out")


def under_torchrun(workers, *arguments, program, **options):
    address = ["--master-addr", "127.0.0.1", "--master-port", forked.free_port()]
    launcher = [SCRIPTS / "torchrun", "--nproc-per-node", workers, *address]
    return execute(*launcher, program, *arguments, **options)


def under_deepspeed(workers, *arguments, program, **options):
    return deepspeed(workers, *arguments, program=[program], **options)


@pytest.mark.parametrize(
    ("launch", "group"),
    [
        (forked.train, "none"),
        (forked.train, "own"),
        pytest.param(under_deepspeed, "none", marks=slow),
        pytest.param(under_torchrun, "none", marks=slow),
    ],
)
def test_workers_get_the_commands_weights_and_stop_together(job, expected, tmp_path, launch, group):
    result = launch(2, *job(group), program=SCRIPT, cwd=tmp_path, env=ON_LOOPBACK)

    assert weights(tmp_path / "whole") == expected
    assert Run(tmp_path / "stopped").summary["status"] == "finished"
    assert weights(tmp_path / "stopped").keys() == expected.keys()
    for rank in 0, 1:
        assert f"rank {rank} has whole after {STEPS} steps" in result.stdout
        assert f"rank {rank} has stopped after 2 steps" in result.stdout


INTERRUPTED = """
import os, signal, sys
import cluster_ds

class Stop(cluster_ds.Callback):
    def on_step(self, metrics):
        if metrics.step == 2 and os.environ["RANK"] == "1":
            {stop}

signal.signal(signal.SIGINT, signal.default_int_handler)  # a background shell ignores it
model, data, _, *overrides = sys.argv[1:]
try:
    cluster_ds.finetune(data, model, output_dir="out", overrides=overrides, callbacks=[Stop()])
except BaseException as error:
    print(type(error).__name__, cluster_ds.load_run("out").summary.status, flush=True)
cluster_ds.finetune(data, model, output_dir="out", overrides=overrides)
"""


@pytest.mark.parametrize(
    ("stop", "printed"),
    [
        ("os.kill(os.getpid(), signal.SIGINT)", ["KeyboardInterrupt interrupted"] * 2),
        ("1 / 0", ["RuntimeError failed", "ZeroDivisionError failed"]),
    ],
    ids=["Ctrl-C", "an error in a callback"],
)
def test_one_worker_stops_all_and_the_next_call_resumes(job, expected, tmp_path, stop, printed):
    (tmp_path / "script.py").write_text(INTERRUPTED.format(stop=stop))
    result = forked.train(2, *job("none"), program=tmp_path / "script.py", cwd=tmp_path)

    assert sorted(result.stdout.splitlines()[:2]) == printed
    assert "Resuming after step 2" in result.stderr
    assert weights(tmp_path / "out") == expected


def test_the_notebook_runs(model_dir, tmp_path, monkeypatch):
    """It runs in a real kernel, with a tiny model in place of the one from the hub."""
    text = (CHECKOUT / "examples/finetune.ipynb").read_text(encoding="utf-8")
    text = text.replace("HuggingFaceTB/SmolLM2-135M-Instruct", json.dumps(str(model_dir))[1:-1])
    notebook = nbformat.reads(text, as_version=4)
    shutil.copy(CHECKOUT / "examples/json_answers.jsonl", tmp_path)
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))

    nbclient.NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()

    summary = Run(*tmp_path.glob("runs/*")).summary
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    printed = "".join(output.get("text", "") for output in outputs)
    assert f"from {summary['eval_loss_before']:.3f} to {summary['eval_loss']:.3f}." in printed
    assert summary["eval_loss"] < summary["eval_loss_before"]
