"""A job needs no compiler, ninja or headers, and says so early where an extra does."""

import importlib.util

import pytest
import torch

from cluster_ds.models.packed import liger
from tests.support import reference, tiny
from tests.support.commands import cluster_ds, sweep
from tests.support.extent import slow


@slow
def test_every_stage_trains_on_two_workers_with_an_empty_path(model_dir, data_file, tmp_path):
    def launch(workers, *arguments, **options):
        return cluster_ds("train", f"workers={workers}", *arguments, **options)

    cases = {f"stage{stage}": {"zero.stage": stage} for stage in range(4)}
    cases["offload"] = {"zero.stage": 2, "zero.offload": "cpu"}
    shared = {"model.name": model_dir, "data.path": data_file, "selection.budget": 0.5}
    shared |= {"optimizer.lr": 0.01, "optimizer.eps": 1e-5}
    env = {"PATH": tmp_path / "nothing", "CXX": None, "TORCH_EXTENSIONS_DIR": tmp_path / "ops"}
    runs = sweep(2, cases, shared, tmp_path, launch, env=env)

    assert all(reference.Replay(run, tiny.ROWS).error < 1e-4 for run in runs.values())
    assert not (tmp_path / "ops").exists()


@pytest.mark.parametrize("missing", ["gcc", "python3-dev", None])
def test_liger_is_left_out_with_the_fix_if_triton_cannot_build(monkeypatch, tmp_path, log, missing):
    if missing != "gcc":
        (tmp_path / "gcc").touch(0o755)
    if missing != "python3-dev":
        (tmp_path / "Python.h").touch()
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setattr(liger.sysconfig, "get_path", lambda name: str(tmp_path))
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: object())

    assert liger.uses_liger.__wrapped__(torch.device("cuda")) == (missing is None)
    assert (f"apt-get install {missing}" in log.text) == (missing is not None)
