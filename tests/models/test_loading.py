import json
import shutil
import sys

import pytest
import torch
from safetensors.torch import load_file, save_file

from cluster_ds.config import Config, ModelConfig, PeftConfig
from cluster_ds.distributed.workers import Workers
from cluster_ds.errors import UserError
from cluster_ds.models import qlora
from cluster_ds.models.hub import load_tokenizer, with_keys
from cluster_ds.models.loading import load_model
from cluster_ds.models.lora import add_lora
from tests.support import forked, tiny
from tests.support.commands import execute


def load(folder):
    config = Config(model=ModelConfig(name=str(folder), dtype="float32"))
    load_tokenizer(config.model)
    return load_model(config, Workers())


@pytest.fixture
def folder(model_dir, tmp_path):
    return shutil.copytree(model_dir, tmp_path / "model")


@pytest.mark.parametrize("name", ["nobody/nothing", "./no/such/folder"])
def test_a_misspelt_model_gets_one_line(name):
    with pytest.raises(UserError, match=f"model.name={name} ") as error:
        load(name)
    assert "\n" not in str(error.value)


def test_missing_weights_are_not_made_up(folder):
    weights = load_file(folder / "model.safetensors")
    del weights["model.norm.weight"]
    save_file(weights, folder / "model.safetensors")

    with pytest.raises(UserError, match=r"model\.norm\.weight"):
        load(folder)


def test_damaged_weights_are_reported(folder):
    (folder / "model.safetensors").write_bytes(b"cut short")

    with pytest.raises(UserError, match="cannot be loaded"):
        load(folder)


def test_weights_that_do_not_fit_the_configuration_are_reported(folder):
    settings = json.loads((folder / "config.json").read_text())
    (folder / "config.json").write_text(json.dumps({**settings, "vocab_size": 330}))

    with pytest.raises(UserError, match="other shapes"):
        load(folder)


def test_a_folder_without_a_tokenizer_is_reported(folder):
    for file in folder.glob("tokenizer*"):
        file.unlink()

    with pytest.raises(UserError, match="tokenizer"):
        load(folder)


def test_a_models_own_code_is_not_run_unasked(folder):
    settings = {"model_type": "custom", "auto_map": {"AutoConfig": "custom.Config"}}
    (folder / "config.json").write_text(json.dumps(settings))
    (folder / "custom.py").write_text(f"open({str(folder / 'ran')!r}, 'w')")

    with pytest.raises(UserError, match=r"model\.trust_remote_code=true"):
        load(folder)
    assert not (folder / "ran").exists()


def test_unknown_lora_targets_get_the_models_layers(folder):
    with pytest.raises(UserError, match=r"This model has .*q_proj"):
        add_lora(load(folder), PeftConfig(target_modules=["c_attn"]), seed=0)


def test_under_zero3_no_worker_holds_the_model_to_embed(tmp_path, data_file):
    """Records the weights in memory on each worker after loading, and at every layer's forward."""
    model = tiny.save_model(
        tmp_path / "m", hidden_size=256, intermediate_size=512, num_hidden_layers=8
    )
    script = tmp_path / "watch.py"
    script.write_text(
        "import os, runpy, torch\n"
        "from cluster_ds.distributed import zero\n"
        "from cluster_ds.models import loading\n"
        "zero._BUCKET_ELEMENTS = 10_000\n"
        "load = loading.load_model\n"
        "def watched(*arguments):\n"
        "    model = load(*arguments)\n"
        "    def note(*_):\n"
        "        whole = sum(p.numel() for p in model.parameters())\n"
        "        shards = sum(p.ds_tensor.numel() for p in model.parameters())\n"
        "        total = sum(p.ds_numel for p in model.parameters())\n"
        "        print((whole + shards) / total, file=open('held' + os.environ['RANK'], 'a'))\n"
        "    note()\n"
        "    for layer in model.transformer.model.layers:\n"
        "        layer.mlp.act_fn.register_forward_hook(note)\n"
        "    return model\n"
        "loading.load_model = watched\n"
        "runpy.run_module('cluster_ds.train', run_name='__main__')\n"
    )
    overrides = [f"model.name={model}", f"data.path={data_file}", "train.micro_batch_tokens=200"]
    forked.train(2, "--select-only", *overrides, "zero.stage=3", program=script, cwd=tmp_path)

    for rank in range(2):
        held = list(map(float, (tmp_path / f"held{rank}").read_text().split()))
        assert len(held) > 3 * 8
        assert max(held) < 0.7


def test_an_error_names_the_key_that_was_given_and_leaves_the_value_alone():
    model = with_keys(ModelConfig(name="/no/model.name"), name_key="selection.embed_model")

    with pytest.raises(UserError, match=r"^selection\.embed_model=/no/model\.name is neither"):
        load_tokenizer(model)


def test_qlora_without_bitsandbytes_names_the_extra(monkeypatch):
    monkeypatch.setattr(qlora.importlib.util, "find_spec", lambda name: None)

    with pytest.raises(UserError, match=r"\[qlora\]"):
        qlora.loading_options(torch.float32, torch.device("cpu"))


def test_importing_bitsandbytes_fetches_no_kernel(tmp_path):
    (tmp_path / "kernels.py").write_text("def get_kernel(*a, **k): print('fetched')")
    code = "from cluster_ds.models.qlora import *; print(import_bitsandbytes())"
    output = execute(sys.executable, "-c", code, cwd=tmp_path).stdout

    assert "True" in output
    assert "fetched" not in output
