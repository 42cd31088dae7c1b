"""Whether the head is tied follows the checkpoint, as in transformers, and survives saving."""

import json

import pytest
import torch
from peft import AutoPeftModelForCausalLM
from safetensors.torch import load_file, save_file
from transformers import AutoModelForCausalLM

from cluster_ds.config import Config, ExportConfig, ModelConfig, PeftConfig
from cluster_ds.distributed.workers import Workers
from cluster_ds.errors import UserError
from cluster_ds.export.command import export
from cluster_ds.memory.model_size import ModelSize
from cluster_ds.models.loading import DataRequirements, load_model
from tests.support import reference, tiny
from tests.support.commands import sweep
from tests.support.extent import some
from tests.training.test_equivalence import LORA, TOLERANCE

TEXT = torch.tensor([[0, 9, 40, 300, 17, 123]])
EMBEDDING, HEAD = "model.embed_tokens.weight", "lm_head.weight"
LAYOUTS = ("own", "sharded", "pickled", "twice", "head_only")
CASES = {
    f"{layout}_z{stage}{'_lora' if adapter else ''}": {"model.name": layout, "zero.stage": stage}
    | adapter
    for layout, stage, adapter in some(
        ("sharded", 3, {}),
        of=[(layout, stage, a) for layout in LAYOUTS for stage in (0, 3) for a in ({}, LORA)],
    )
}


def set_flag(folder, tied):
    settings = json.loads((folder / "config.json").read_text())
    (folder / "config.json").write_text(json.dumps({**settings, "tie_word_embeddings": tied}))


def save_flagged_as_tied(folder, layout):
    shard = "20KB" if layout == "sharded" else "1GB"
    tiny.make_model(tie_word_embeddings=False).save_pretrained(folder, max_shard_size=shard)
    tiny.make_tokenizer().save_pretrained(folder)
    set_flag(folder, True)
    file = folder / "model.safetensors"
    if layout == "pickled":
        torch.save(load_file(file), folder / "pytorch_model.bin")
        file.unlink()
    elif layout in ("twice", "head_only"):
        weights = {name: tensor.clone() for name, tensor in load_file(file).items()}
        embedding = weights[EMBEDDING].clone() if layout == "twice" else weights.pop(EMBEDDING)
        save_file({**weights, HEAD: embedding}, file)
    return folder


def is_tied(model):
    return model.get_input_embeddings().weight is model.get_output_embeddings().weight


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tied")
    for layout in LAYOUTS:
        save_flagged_as_tied(folder / layout, layout)
    return folder


@pytest.fixture(scope="module")
def runs(home, data_file):
    shared = {"data.path": data_file, "selection.method": "full", "optimizer.name": "sgd"}
    shared |= {"optimizer.lr": 0.1, "train.global_batch": 4, "train.max_steps": 2}
    shared |= {"schedule.name": "constant", "schedule.warmup": 0}
    cases = {name: {**c, "model.name": home / c["model.name"]} for name, c in CASES.items()}
    return sweep(2, cases, shared, home)


@pytest.mark.parametrize("case", CASES)
def test_the_model_that_transformers_loads_is_trained_and_exported(runs, case, tmp_path):
    run = runs[case]
    replay = reference.Replay(run, tiny.ROWS)
    export(ExportConfig(run=str(run.folder), output_dir=str(tmp_path / "out")))
    exported, base = reference.load(tmp_path / "out"), reference.load(run.config.model.name)

    assert replay.error < TOLERANCE
    assert exported.config.tie_word_embeddings == is_tied(exported) == is_tied(base)
    torch.testing.assert_close(exported(TEXT).logits, replay.model(TEXT).logits, atol=1e-3, rtol=0)
    if run.config.peft.method == "lora":
        served = AutoPeftModelForCausalLM.from_pretrained(run.folder / "model")
        torch.testing.assert_close(served(TEXT).logits, exported(TEXT).logits, atol=1e-3, rtol=0)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_memory_plan_counts_the_weights_that_transformers_loads(home, layout):
    size, model = (
        ModelSize.read(ModelConfig(name=str(home / layout))),
        reference.load(home / layout),
    )

    assert (size.parameters, size.is_tied) == (model.num_parameters(), is_tied(model))


def test_a_head_of_its_own_survives_the_growth_of_the_embeddings(home):
    config = Config(model=ModelConfig(name=str(home / "own"), dtype="float32"))
    rows = tiny.VOCABULARY
    grown = load_model(config, Workers(), DataRequirements(8, rows, rows + 1)).transformer
    original = AutoModelForCausalLM.from_pretrained(home / "own")

    assert torch.equal(grown.lm_head.weight[:rows], original.lm_head.weight)


@pytest.mark.parametrize(("layout", "warns"), [("own", True), ("twice", False)])
def test_an_adapter_on_a_wrong_flag_gets_a_warning(home, log, layout, warns):
    model = ModelConfig(name=str(home / layout), dtype="float32")
    load_model(Config(model=model, peft=PeftConfig(method="lora")), Workers())

    assert ("has a head of its own" in log.text) == warns


def test_a_missing_head_is_refused_with_a_fix_that_works(tmp_path):
    config = Config(model=ModelConfig(name=str(tiny.save_model(tmp_path)), dtype="float32"))
    set_flag(tmp_path, False)
    with pytest.raises(UserError, match="set tie_word_embeddings to true"):
        load_model(config, Workers())

    set_flag(tmp_path, True)
    assert is_tied(load_model(config, Workers()).transformer)
