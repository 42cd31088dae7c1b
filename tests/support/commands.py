"""Runs the real commands, and reads back what they wrote."""

import json
import os
import signal
import subprocess
import sys
import sysconfig
from contextlib import chdir
from pathlib import Path
from unittest import mock

import pyarrow.parquet as pq
from omegaconf import OmegaConf

from cluster_ds import cli
from cluster_ds.console import log
from tests.support import forked
from tests.support.extent import EXHAUSTIVE

SCRIPTS = Path(sysconfig.get_path("scripts"))
CHECKOUT = Path(__file__).parents[2]
_TIMEOUT = 1800 if EXHAUSTIVE else 600  # one launch may hold a whole grid of cases


def start(command, cwd, env=None, stdin=subprocess.DEVNULL):
    """Starts `command`, on the CPU unless `env` says otherwise. None in `env` unsets a variable."""
    merged = {**os.environ, "DS_ACCELERATOR": "cpu", "CUDA_VISIBLE_DEVICES": "", **(env or {})}
    return subprocess.Popen(
        [str(part) for part in command],
        cwd=cwd,
        env={name: str(value) for name, value in merged.items() if value is not None},
        stdin=stdin,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )


def finish(process, fails=False):
    """Waits for `process`, and asserts that it fails only if `fails`, and without a traceback."""
    try:
        stdout, stderr = process.communicate(timeout=_TIMEOUT)
    except subprocess.TimeoutExpired:
        os.killpg(process.pid, signal.SIGKILL)
        raise
    assert (process.returncode != 0) == fails, stdout + stderr
    assert "Traceback" not in stdout + stderr, stdout + stderr
    return subprocess.CompletedProcess(process.args, process.returncode, stdout, stderr)


def execute(*command, cwd, env=None, fails=False):
    return finish(start(command, cwd, env), fails)


def cluster_ds(*arguments, **options):
    return execute(SCRIPTS / "cluster-ds", *arguments, **options)


def in_process(*arguments, cwd):
    """Runs `cluster-ds` in this process, to save the imports. Returns its error, if any."""
    argv = ["cluster-ds", *map(str, arguments)]
    with (
        chdir(cwd),
        mock.patch.object(sys, "argv", argv),
        mock.patch.multiple(log, handlers=[], propagate=True),
        mock.patch("cluster_ds.distributed.cpu_setup.tune_cpu"),
    ):
        try:
            cli.main()
        except SystemExit as stop:
            return stop.code
    return None


def deepspeed(workers, *arguments, program=("--module", "cluster_ds.train"), port=None, **options):
    port = port or forked.free_port()
    launcher = [SCRIPTS / "deepspeed", "--num_gpus", workers, "--master_port", port]
    return execute(*launcher, *program, *arguments, **options)


def write_cases(cases, shared, folder):
    """Writes each case, a dict of overrides, as a config file. Returns the sweep's arguments."""
    (folder / "conf/case").mkdir(parents=True, exist_ok=True)
    shared = {"train.sample_answers": 3 * EXHAUSTIVE, **shared}  # they cost more than the training
    for name, overrides in cases.items():
        settings = OmegaConf.from_dotlist([f"{k}={v}" for k, v in {**shared, **overrides}.items()])
        text = "# @package _global_\n" + OmegaConf.to_yaml(settings)
        (folder / f"conf/case/{name}.yaml").write_text(text)
    return ["-m", "--config-dir", "conf", f"+case={','.join(cases)}", "output_dir=out"]


def sweep(workers, cases, shared, folder, launch=forked.train, **options):
    """Runs the cases in a single launch, and returns their `Run`s."""
    result = launch(workers, *write_cases(cases, shared, folder), cwd=folder, **options)
    return {name: Run(folder / f"out/{job}", result) for job, name in enumerate(cases)}


def read_lines(path):
    return [json.loads(line) for line in path.read_text(encoding="utf-8").split("\n") if line]


class Run:
    """A run's files, parsed without the package's own readers."""

    def __init__(self, folder, result=None):
        self.folder, self.result = folder, result
        self.config = OmegaConf.load(folder / "config.yaml")
        self.summary = json.loads((folder / "summary.json").read_text())
        self.plan = json.loads((folder / "selection/plan.json").read_text())
        self.rows = pq.read_table(folder / "selection/rows.parquet").to_pydict()
        metrics = folder / "metrics.jsonl"
        self.metrics = read_lines(metrics) if metrics.exists() else []

    @property
    def kept(self):
        return [
            row for row, kept in zip(self.rows["row"], self.rows["selected"], strict=True) if kept
        ]
