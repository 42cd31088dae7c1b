"""`cluster-ds doctor` checks this machine for real, plans for others, and prints no secret."""

import json
import os
import re
import shutil
import socket
import subprocess
import sys
import time
from types import SimpleNamespace

import pytest
import torch

from cluster_ds.doctor import machine, tiny_step
from cluster_ds.doctor.findings import Finding
from cluster_ds.doctor.probe_runner import Probe
from cluster_ds.models.packed.batch import PackedBatch
from tests.support import forked
from tests.support.commands import Run, cluster_ds, in_process

SECRETS = {"HF_TOKEN": "hf_" + "x1" * 17, "WANDB_API_KEY": "0a" * 20}
CPU = torch.device("cpu")


def statuses(output):
    return {
        subject.strip(): status
        for status, subject in re.findall(r"^(ok|note|FAIL) +(.{12})", output, re.M)
    }


def test_a_healthy_machine_passes_and_the_job_then_takes_that_stage(model_dir, data_file, tmp_path):
    job = [f"model.name={model_dir}", f"data.path={data_file}", "workers=2", "output_dir=out"]
    output = cluster_ds("doctor", *job, cwd=tmp_path, env=SECRETS).stdout
    assert list(tmp_path.iterdir()) == []
    forked.train(2, *job, "train.max_steps=1", "train.sample_answers=0", cwd=tmp_path)
    run = Run(tmp_path / "out")

    checks = ["versions", "devices", "/dev/shm", "model", "kernels", "disk", "all-reduce", "memory"]
    if "no time to check" not in output:  # as on a loaded machine
        checks += ["tiny step", "DeepSpeed", "cuML"]
    assert statuses(output).items() >= dict.fromkeys(checks, "ok").items()
    assert "gloo on 2 × cpu" in output
    assert f"zero.stage={run.config.zero.stage} " in output
    assert str(model_dir) not in output and not any(map(output.__contains__, SECRETS.values()))


@pytest.fixture
def plan(tmp_path, capfd):
    """Plans for Llama 2 7B, whose sizes are the defaults of transformers' LlamaConfig."""
    (tmp_path / "7b").mkdir()
    (tmp_path / "7b/config.json").write_text(json.dumps({"model_type": "llama"}))

    def run(*overrides):
        code = in_process("doctor", "model.name=7b", *overrides, cwd=tmp_path)
        return code, capfd.readouterr().out

    return run


def test_it_plans_for_gpus_that_are_not_there(plan):
    code, output = plan("doctor.gpu_gb=80", "workers=8")

    # Stage 0 needs 20 bytes for each of the 6.7 billion parameters, and stage 1 about 6.
    assert (code, re.findall(r"zero\.stage=(\d)", output)) == (0, ["1"])
    assert "6,738,415,616 parameters" in output and "13.5 GB  weights" in output


def test_what_does_not_fit_fails_with_a_change_that_does(plan):
    code, output = plan("doctor.gpu_gb=24")
    (change,) = re.findall(r"Fix: It would fit with (.*?)(?:, or|\.\n)", output)

    assert code == 1 and not re.search(r"zero\.stage=\d", output)
    assert plan("doctor.gpu_gb=24", *change.split())[0] == 0


def test_a_model_that_cannot_be_read_fails_without_a_traceback(plan, tmp_path):
    (tmp_path / "7b/config.json").write_text("{")
    code, output = plan("doctor.gpu_gb=80")

    assert (code, statuses(output)) == (1, {"versions": "ok", "model": "FAIL"})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["doctor", "-m", "seed=0,1"], "checks one job"),
        (["doctor", "doctor.gpu_gb=0"], "Give a number above 0"),
        (["train", "doctor.gpu_gb=80"], "only for `cluster-ds doctor`"),
    ],
)
def test_keys_that_would_do_nothing_are_refused(tmp_path, arguments, message):
    assert message in in_process(*arguments, cwd=tmp_path)


def test_a_dependency_out_of_range_gets_the_line_that_installs_it(monkeypatch):
    version = machine.metadata.version
    monkeypatch.setattr(
        machine.metadata, "version", lambda n: "4.40.0" if n == "transformers" else version(n)
    )
    _, failure = machine.check_versions()

    assert (failure.status, failure.text) == ("FAIL", "transformers is at 4.40.0.")
    assert re.fullmatch(r"pip install 'transformers[<>=,.\d]+'", failure.fix)


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a torch that sees no GPU")
@pytest.mark.parametrize(("visible", "status"), [("0", "FAIL"), ("", "ok")])
def test_a_gpu_that_only_the_driver_sees_is_a_failure(tmp_path, monkeypatch, visible, status):
    (tmp_path / "nvidia-smi").write_text("#!/bin/sh\necho 'NVIDIA H100, 550.54'\n")
    (tmp_path / "nvidia-smi").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", visible)
    (finding,) = machine.check_devices(None)

    assert finding.status == status
    assert ("1 × NVIDIA H100" in finding.text) == (status == "FAIL")


def test_too_little_space_fails_only_where_it_is_needed(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=64 * 2**20))

    assert [machine.check_shared_memory(gpus, tmp_path).status for gpus in (1, 2)] == ["ok", "FAIL"]
    assert [machine.check_folder("output_dir", tmp_path / "a/b", n).status for n in (1, 10**9)] == [
        "ok",
        "FAIL",
    ]
    assert "cannot be written" in machine.check_folder("cache_dir", tmp_path / "file/a", 0).text


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_the_tiny_step_fails_if_rows_attend_to_each_other(monkeypatch, dtype):
    assert tiny_step.compare_tiny_step(CPU, dtype).status == "ok"

    def as_one_row(batch, device):
        return type(batch)(
            **{**vars(batch), "lengths": (sum(batch.lengths),), "first_loss_positions": (0,)}
        )

    monkeypatch.setattr(PackedBatch, "to", as_one_row)
    assert tiny_step.compare_tiny_step(CPU, dtype).status == "FAIL"


@pytest.mark.parametrize(
    ("program", "cause"),
    [
        ("raise OSError('no link')", "ended with code 1: OSError: no link"),
        ("input()", "not finish"),
    ],
)
def test_a_worker_that_crashes_or_hangs_is_reported(tmp_path, program, cause):
    command = [sys.executable, "-c", program]
    with (
        (tmp_path / "0").open("wb") as log,
        subprocess.Popen(command, stdin=subprocess.PIPE, stderr=log) as worker,
    ):
        seconds = 0.2 if program == "input()" else 60
        (finding,) = Probe([worker], tmp_path).findings(["all-reduce"], time.monotonic() + seconds)

    assert finding.status == "FAIL" and cause in finding.text and finding.fix


def test_a_quoted_error_loses_its_secrets(monkeypatch):
    monkeypatch.setenv("HOME", "/home/someone")
    monkeypatch.setenv("MY_SERVICE_KEY", "correct horse")
    monkeypatch.setattr(socket, "gethostname", lambda: "node-17")
    error = "node-17: /home/someone/a, https://me:p@ss@example.org, correct horse, "
    error += SECRETS["HF_TOKEN"] + "\x1b"

    assert str(Finding("FAIL", "model", error)).split(maxsplit=2)[2] == (
        "<host>: ~/a, https://<hidden>@example.org, <hidden>, <hidden>\\x1b"
    )


@pytest.mark.parametrize(
    ("keys", "note"),
    [
        (["data.max_length=131072"], "above the model's context; using 2048"),
        (["data.path=someone/rows"], "It was not read"),
        (["selection.target_path=7b/config.json"], "See the warnings above"),
    ],
)
def test_it_does_not_say_that_all_passed_after_a_warning_or_a_skipped_check(plan, keys, note):
    code, output = plan("doctor.gpu_gb=80", "workers=8", *keys)

    assert code == 0 and note in output and "Every check passed" not in output
    assert "Every check passed" in plan("doctor.gpu_gb=80", "workers=8")[1]


def test_it_checks_the_start_of_large_data_and_fails_on_rows_that_would_stop_the_job(
    model_dir, tmp_path, monkeypatch, capfd
):
    (tmp_path / "rows.jsonl").write_text(json.dumps({"prompt": "red " * 99, "completion": "a"}))
    job = [f"model.name={model_dir}", "data.path=*.jsonl", "data.max_length=9", "doctor.gpu_gb=80"]

    assert in_process("doctor", *job, cwd=tmp_path) == 1
    assert "Too many rows of data.path would be lost" in capfd.readouterr().out
    monkeypatch.setattr("cluster_ds.doctor.data._QUICKLY_READ_BYTES", 10)
    assert in_process("doctor", *job, cwd=tmp_path) == 0
    assert "data.max_length=9 cuts 1 of the 1 rows" in capfd.readouterr().out
