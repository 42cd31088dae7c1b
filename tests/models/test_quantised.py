"""A checkpoint that is published quantised is trained and exported, or refused before training."""

import json
import shutil

import pytest
import torch
from peft import PeftModel
from safetensors.torch import load_file, save_file
from transformers import AutoConfig, AutoModelForCausalLM, BitsAndBytesConfig

import cluster_ds
from cluster_ds.config import ExportConfig, ModelConfig
from cluster_ds.errors import UserError
from cluster_ds.export.command import export
from cluster_ds.memory.model_size import ModelSize
from tests.support import reference, tiny
from tests.support.extent import some

TEXT = torch.tensor([[0, 9, 40, 300, 17, 123]])
SETTINGS = ["selection=full", "train.max_steps=2", "train.global_batch=4", "optimizer.lr=0.01"]
SETTINGS += ["schedule.warmup=0", "train.sample_answers=0", "data.holdout=0"]
FP4 = torch.tensor([0, 0.5, 1, 1.5, 2, 3, 4, 6, 0, -0.5, -1, -1.5, -2, -3, -4, -6])


def declare(folder, **quantisation):
    settings = json.loads((folder / "config.json").read_text())
    (folder / "config.json").write_text(
        json.dumps(settings | {"quantization_config": quantisation})
    )


def rewrite(plain, folder, ending, quantise):
    """`quantise` gives a tensor's stored parts, and the values that they stand for."""
    shutil.copytree(plain, folder)
    weights = {name: t.clone() for name, t in load_file(plain / "model.safetensors").items()}
    stored = dict(weights)
    for name in [name for name in weights if name.endswith(ending)]:
        parts, weights[name] = quantise(stored.pop(name))
        stored |= {name + suffix: part for suffix, part in parts.items()}
    save_file(weights, plain / "model.safetensors", {"format": "pt"})
    save_file(stored, folder / "model.safetensors", {"format": "pt"})


def save_fp8(plain, folder):
    def quantise(weight):
        narrow, scales = (weight * 64).to(torch.float8_e4m3fn), [n // 16 for n in weight.shape]
        return {"": narrow, "_scale_inv": torch.full(scales, 1 / 64)}, narrow.float() / 64

    rewrite(tiny.save_model(plain), folder, "_proj.weight", quantise)
    declare(folder, quant_method="fp8", activation_scheme="dynamic", weight_block_size=[16, 16])


def save_mxfp4(plain, folder):
    def quantise(weight):  # [experts, inputs, outputs], with one block of 32 inputs
        codes = torch.randint(16, (len(weight), weight.shape[2], 1, 32))
        blocks = (codes[..., ::2] + 16 * codes[..., 1::2]).byte()
        scales = torch.full(codes.shape[:3], 127 - 4, dtype=torch.uint8)
        return {"_blocks": blocks, "_scales": scales}, (FP4[codes[:, :, 0]] / 16).mT.contiguous()

    sizes = {"hidden_size": 32, "intermediate_size": 32, "head_dim": 8, "num_hidden_layers": 2}
    sizes |= {"num_attention_heads": 4, "num_key_value_heads": 2, "vocab_size": tiny.VOCABULARY}
    settings = AutoConfig.for_model("gpt_oss", **sizes, num_local_experts=4, eos_token_id=1)
    torch.manual_seed(0)
    AutoModelForCausalLM.from_config(settings).save_pretrained(plain)
    tiny.make_tokenizer().save_pretrained(plain)
    rewrite(plain, folder, ("gate_up_proj", "down_proj"), quantise)
    declare(folder, quant_method="mxfp4")


def tune(model, data_file, output_dir, *keys):
    overrides = [*SETTINGS, *keys]
    return cluster_ds.finetune(data_file, model, output_dir=output_dir, overrides=overrides).path


def exported_logits(run):
    export(ExportConfig(run=str(run), dtype="float32"))
    assert "quantization_config" not in json.loads((run / "export/config.json").read_text())
    return reference.load(run / "export")(TEXT).logits


@pytest.mark.parametrize("peft", some("lora", of=("lora", "none")))
@pytest.mark.parametrize("save", some(save_fp8, of=(save_fp8, save_mxfp4)))
def test_it_is_tuned_like_the_same_weights_dequantised(save, peft, data_file, tmp_path):
    plain, quantised = tmp_path / "plain", tmp_path / "quantised"
    save(plain, quantised)
    wanted, found = (
        exported_logits(tune(model, data_file, model.with_suffix(".run"), f"peft={peft}"))
        for model in (plain, quantised)
    )

    torch.testing.assert_close(found, wanted)
    assert ModelSize.read(ModelConfig(name=str(quantised))).stored_bits is None


@pytest.mark.parametrize(
    ("bits", "peft"), some((4, "qlora"), of=[(4, "qlora"), (4, "lora"), (8, "lora"), (8, "qlora")])
)
def test_bitsandbytes_weights_take_an_adapter(bits, peft, model_dir, data_file, tmp_path):
    settings = BitsAndBytesConfig(**{f"load_in_{bits}bit": True})
    base = AutoModelForCausalLM.from_pretrained(model_dir, quantization_config=settings)
    base.save_pretrained(tmp_path / "base")
    tiny.make_tokenizer().save_pretrained(tmp_path / "base")
    run = tune(tmp_path / "base", data_file, tmp_path / "run", f"peft={peft}")
    untuned = base.dequantize(torch.float32)(TEXT).logits
    tuned = PeftModel.from_pretrained(base, run / "model")(TEXT).logits

    assert (exported_logits(run) - tuned).norm() < 1e-3 * (untuned - tuned).norm()


@pytest.mark.parametrize(
    ("settings", "peft", "fix"),
    [
        ({"quant_method": "awq", "bits": 4}, "lora", "with awq.*unquantised model"),
        ({"quant_method": "gptq", "bits": 4}, "none", "with gptq.*unquantised model"),
        ({"quant_method": "modelopt"}, "lora", "with modelopt.*unquantised model"),
        ({"bits": 4, "group_size": 64}, "lora", "an unnamed method.*unquantised model"),
        ({"quant_method": "fp8"}, "qlora", "Set peft=lora"),
        ({"load_in_4bit": True}, "none", "Set peft=lora"),
    ],
)
def test_the_rest_is_refused_before_it_loads(settings, peft, fix, data_file, tmp_path):
    declare(tiny.save_model(tmp_path / "base"), **settings)
    (tmp_path / "base/model.safetensors").write_bytes(b"never read")

    with pytest.raises(UserError, match=fix):
        tune(tmp_path / "base", data_file, tmp_path / "run", f"peft={peft}")
