"""Adapters on a mixture of experts, whose fused weights peft adapts in a way of their own."""

import pytest
import torch
from peft import LoraConfig, get_peft_model
from transformers import AutoTokenizer

from cluster_ds.config import Config, ModelConfig, PeftConfig
from cluster_ds.distributed.workers import Workers
from cluster_ds.errors import UserError
from cluster_ds.models.loading import load_model
from cluster_ds.models.lora import add_lora
from tests.support import reference, tiny
from tests.support.commands import sweep
from tests.support.extent import some

MIXTURES = ("mixtral", "qwen3_moe")
ATTENTION = ["q_proj", "k_proj", "v_proj", "o_proj"]
TEXT = torch.tensor([[0, 9, 40, 300, 17, 123]])
DROPOUT = {"peft.method": "lora", "peft.r": 4, "peft.dropout": 0.3, "selection.method": "random"}
CASES = {
    f"{name}_z{stage}": {**DROPOUT, "model.name": name, "zero.stage": stage}
    for name, stage in some(("mixtral", 2), of=[(n, s) for n in MIXTURES for s in range(4)])
}
LESS = {"model.name": "qwen3_moe", "selection.method": "less", "selection.less.epochs": 1}


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    folder = tmp_path_factory.mktemp("experts")
    for name in (*MIXTURES, "llama"):
        tiny.save_model(folder / name, name)
    return folder


@pytest.fixture(scope="module")
def runs(home):
    data = tiny.write_rows(home / "rows.jsonl", tiny.ROWS[:24])
    held_out = tiny.write_rows(home / "held_out.jsonl", tiny.ROWS[-4:])
    shared = {"data.path": data, "data.eval_path": held_out, "selection.budget": 0.5}
    shared |= {"train.global_batch": 4, "train.max_steps": 2, "optimizer.lr": 0.02}
    return sweep(2, {**CASES, "less": LESS}, shared, home)


def adapted(folder, **settings):
    model = load_model(Config(model=ModelConfig(name=str(folder), dtype="float32")), Workers())
    model.unpacked()
    add_lora(model, PeftConfig(**{"method": "lora", **settings}), seed=0)
    return model.causal_lm


@pytest.mark.parametrize("name", [*MIXTURES, "llama"])
def test_dropout_is_pefts_own_on_every_linear_layer(home, name, log):
    """The experts' adapters stay at zero here, so the reference can do without them."""
    ours = adapted(home / name, dropout=0.3)
    lora = LoraConfig(r=16, lora_alpha=32, lora_dropout=0.3, target_modules=ATTENTION)
    lora.target_modules |= {"gate_proj", "up_proj", "down_proj"} if name == "llama" else set()
    theirs = get_peft_model(reference.load(home / name), lora)
    with torch.no_grad():
        for key, parameter in theirs.named_parameters():
            if parameter.requires_grad:
                ours.get_parameter(key).copy_(parameter.normal_(std=0.1))

    def logits(model):
        torch.manual_seed(1)
        return model(TEXT).logits

    torch.testing.assert_close(logits(ours.train()), logits(theirs.train()))
    assert not torch.allclose(logits(ours), logits(ours.eval()), atol=0.01)
    assert ("applies to 8 of the 14 adapters" in log.text) == (name != "llama")
    assert ours.peft_config["default"].lora_dropout == (0.3 if name == "llama" else 0)


@pytest.mark.parametrize("case", CASES)
def test_an_adapter_trained_with_dropout_loads_with_plain_peft(runs, home, monkeypatch, case):
    monkeypatch.chdir(home)
    run = runs[case]
    model = reference.load_tuned(run).eval()
    tokenizer = AutoTokenizer.from_pretrained(run.folder / "model")
    losses = [reference.row_loss(model, *reference.tokens(tokenizer, r)) for r in tiny.ROWS[-4:]]
    experts = [p for name, p in model.named_parameters() if "experts" in name and "lora_B" in name]

    assert torch.stack(losses).mean().item() == pytest.approx(run.summary["eval_loss"], rel=1e-4)
    assert len(experts) == 4
    assert all(weight.any() for weight in experts)


def test_less_scores_the_rows_with_its_default_dropout(runs):
    run = runs["less"]

    assert run.config.selection.less.dropout == 0.1
    assert len(set(run.rows["score"])) > 12


@pytest.mark.parametrize("name", ["falcon_h1", "mamba"])
def test_the_default_targets_leave_out_what_peft_refuses(tmp_path, name):
    model = adapted(tiny.save_model(tmp_path, name))
    layers = {name.rpartition(".")[2] for name in model.targeted_module_names}

    assert "in_proj" in layers
    assert "out_proj" not in layers


def test_dora_on_fused_experts_names_the_fix(home):
    with pytest.raises(UserError, match="Set peft=lora, or name only attention layers"):
        adapted(home / "mixtral", method="dora")
