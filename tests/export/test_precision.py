"""An export has the base checkpoint's precision unless told otherwise, and anyone can read it."""

import json
import os
import shutil
import stat

import pytest
import torch
from safetensors.torch import load_file, save_file

from tests.support import forked, reference, tiny
from tests.support.commands import in_process, sweep
from tests.training.test_equivalence import LORA

NORMS = ["model.layers.0.input_layernorm.weight", "model.layers.1.input_layernorm.weight"]
CASES = {"full": {}, "lora": LORA, "lora_in_bfloat16": {**LORA, "model.dtype": "bfloat16"}}


def launch_under_umask(*arguments, **options):
    return forked.train(*arguments, prelude="import os; os.umask(0o027)", **options)


@pytest.fixture(scope="module")
def runs(data_file, tmp_path_factory):
    """The base is in bfloat16 apart from some norms, and its config.json claims float32."""
    folder = tmp_path_factory.mktemp("precision")
    file = tiny.save_model(folder / "base") / "model.safetensors"
    tensors = {n: t.clone() if n in NORMS else t.bfloat16() for n, t in load_file(file).items()}
    save_file(tensors, file, {"format": "pt"})
    shared = {"model.name": folder / "base", "data.path": data_file, "selection.method": "full"}
    shared |= {"train.max_steps": 1, "optimizer.lr": 0.01, "train.save_every": 1}
    cases = {**CASES, "continued": {"model.name": "out/0"}}
    return sweep(1, cases, shared, folder, launch=launch_under_umask)


def export(run, folder, *keys):
    home = run.folder.parents[1]
    assert (
        in_process("export", f"run={run.folder}", f"output_dir={folder}", *keys, cwd=home) is None
    )
    return load_file(folder / "model.safetensors"), json.loads((folder / "config.json").read_text())


@pytest.mark.parametrize("case", [*CASES, "continued"])
def test_unless_set_every_tensor_has_its_dtype_in_the_base(runs, tmp_path, case):
    tensors, config = export(runs[case], tmp_path / "out")
    base = load_file(runs[case].folder.parents[1] / "base/model.safetensors")

    assert {n: t.dtype for n, t in tensors.items()} == {n: t.dtype for n, t in base.items()}
    assert config["dtype"] == "bfloat16"


@pytest.mark.parametrize("dtype", ["float32", "float16"])
@pytest.mark.parametrize("case", CASES)
def test_the_weights_are_rounded_once_to_the_dtype_asked_for(runs, tmp_path, case, dtype):
    tensors, config = export(runs[case], tmp_path / "out", f"dtype={dtype}")
    tuned = reference.load_tuned(runs[case])
    wanted = (tuned if case == "full" else tuned.merge_and_unload()).state_dict()

    assert config["dtype"] == dtype
    for name, tensor in tensors.items():
        rounded = wanted[name] if name in NORMS else wanted[name].to(getattr(torch, dtype))
        torch.testing.assert_close(tensor, rounded, atol=1e-7, rtol=0)


def test_weights_beyond_float16_are_refused(runs, tmp_path):
    folder = tmp_path / "run"
    shutil.copytree(runs["full"].folder, folder)
    tensors = {n: t * 1e6 for n, t in load_file(folder / "model/model.safetensors").items()}
    save_file(tensors, folder / "model/model.safetensors")

    assert "beyond the range of float16" in in_process(
        "export", "run=.", "dtype=float16", cwd=folder
    )
    assert not (folder / "export").exists()


@pytest.mark.parametrize("case", ["full", "lora"])
def test_every_saved_file_follows_the_umask(runs, tmp_path, case):
    def modes(folder):
        return {stat.S_IMODE(path.stat().st_mode) for path in folder.rglob("*") if path.is_file()}

    earlier = os.umask(0o002)
    try:
        export(runs[case], tmp_path / "out")
    finally:
        os.umask(earlier)

    assert modes(runs[case].folder) == {0o640}
    assert modes(tmp_path / "out") == {0o664}


def test_a_stored_run_that_diverged_is_warned_of_or_refused(runs, tmp_path, capsys):
    run = shutil.copytree(runs["full"].folder, tmp_path / "run")
    summary = json.loads((run / "summary.json").read_text())
    (run / "summary.json").write_text(json.dumps(summary | {"diverged": True}))
    assert in_process("export", "run=run", "output_dir=first", cwd=tmp_path) is None
    assert "before you serve it: training diverged" in capsys.readouterr().err

    tensors = load_file(run / "model/model.safetensors")
    tensors[NORMS[0]] = tensors[NORMS[0]] * torch.nan
    save_file(tensors, run / "model/model.safetensors", {"format": "pt"})
    assert f"{NORMS[0]} is not finite" in in_process("export", "run=run", cwd=tmp_path)
    assert not (run / "export").exists()
