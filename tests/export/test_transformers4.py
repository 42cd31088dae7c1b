"""What is saved means the same under transformers 4, on which many servers still run."""

import copy
import json
import sys
from pathlib import Path

import pytest
import torch
import transformers
from safetensors.torch import load_file, save_file
from transformers import AutoConfig, AutoTokenizer
from transformers.models.auto.modeling_auto import MODEL_FOR_CAUSAL_LM_MAPPING_NAMES

from cluster_ds.config import Config, ExportConfig, ModelConfig
from cluster_ds.distributed.workers import Workers
from cluster_ds.export.command import export
from cluster_ds.models.hub import load_tokenizer
from cluster_ds.models.loading import load_model
from cluster_ds.models.saving import write_plain_model
from cluster_ds.models.transformers4 import complete_for_transformers4
from tests.export.outputs import outputs_of
from tests.support import tiny
from tests.support.commands import execute, sweep
from tests.support.extent import slow, some

YARN = {"rope_type": "yarn", "factor": 4.0, "original_max_position_embeddings": 64}
LLAMA3 = {**YARN, "rope_type": "llama3", "low_freq_factor": 1.0, "high_freq_factor": 4.0}
LINEAR = {"rope_type": "linear", "factor": 8.0}
LONGROPE = {"type": "longrope", "short_factor": [1.0, 2.0], "long_factor": [3.0, 4.0]}
GEMMA3 = {"rope_theta": 300.0, "rope_local_base_freq": 20.0, "rope_scaling": LINEAR}
# Each family's settings as transformers 4 names them, none of which is its default.
PUBLISHED = {
    "llama": {"rope_theta": 300.0, "rope_scaling": LLAMA3},
    "qwen3": {"rope_theta": 300.0, "rope_scaling": YARN},
    "qwen3_moe": {"rope_theta": 300.0, "num_experts": 6, "rope_scaling": None},
    "gemma3_text": GEMMA3,
    "gemma3": GEMMA3,
    "gpt_neox": {"rotary_emb_base": 300, "rotary_pct": 0.5},
    "phi": {"rope_theta": 300.0, "partial_rotary_factor": 0.25},
    "phi3": {"rope_theta": 300.0, "partial_rotary_factor": 0.5, "rope_scaling": LONGROPE}
    | {"original_max_position_embeddings": 8},
    "granitemoehybrid": {"layer_types": ["mamba", "attention"]},
    "mistral3": {"rope_theta": 300.0, "tie_word_embeddings": True},
    **{
        name: {"rope_theta": 300.0}
        for name in ("mistral", "mixtral", "qwen2", "gemma2", "cohere", "olmo2", "qwen3_next")
    },
    **{name: {"rope_theta": 300.0} for name in ("lfm2", "falcon_h1", "llama4", "starcoder2")},
    "gpt2": {},
}
WITHOUT_DEFAULTS = {"musicgen", "musicgen_melody", "gemma4_assistant"}
EVERY_KIND = sorted(MODEL_FOR_CAUSAL_LM_MAPPING_NAMES.keys() - WITHOUT_DEFAULTS)
WEIGHTS = "model.safetensors"
LAST_RELEASE = ["transformers==4.57.6", "tokenizers==0.22.2", "huggingface_hub==0.36.2"]
TEMPLATE = "{% for m in messages %}<|turn|>{{ m.content }}</s>{% endfor %}"


def saved_again(base):
    config = Config(model=ModelConfig(name=str(base), dtype="float32"))
    folder = base.with_suffix(".saved")
    write_plain_model(load_model(config, Workers()), load_tokenizer(config.model), folder)
    return folder


def save_family(folder, name):
    file = tiny.save_model(folder / name, name, **copy.deepcopy(PUBLISHED[name])) / WEIGHTS
    if name == "gemma3":  # a tower keeps the names that it has in the base, here the published ones
        weights = load_file(file).items()
        tower = "vision_tower.", "vision_tower.vision_model."
        save_file({key.replace(*tower): t.clone() for key, t in weights}, file, {"format": "pt"})
    return file.parent


@pytest.mark.parametrize("name", list(PUBLISHED)[: some(9, of=[None])[0]])
def test_the_published_keys_are_saved_beside_the_new_ones(name, tmp_path):
    settings = json.loads((saved_again(save_family(tmp_path, name)) / "config.json").read_text())
    decoder = settings.get("text_config", settings)

    assert {key: decoder[key] for key in PUBLISHED[name]} == PUBLISHED[name]
    assert settings["torch_dtype"] == "float32"


@pytest.mark.parametrize("kind", some("gpt_oss", "gemma4", "olmo3", "mamba2", of=EVERY_KIND))
def test_transformers_5_reads_the_same_settings_as_without_them(kind, tmp_path):
    AutoConfig.for_model(kind).save_pretrained(tmp_path)
    before = AutoConfig.from_pretrained(tmp_path).to_dict()
    complete_for_transformers4(tmp_path)

    def assert_has(found, wanted):
        for key, value in wanted.items():
            if key.endswith("_config") and isinstance(value, dict):
                assert_has(found[key], value)
            elif key != "tie_word_embeddings" or wanted is before:
                assert found[key] == value, key

    assert_has(AutoConfig.from_pretrained(tmp_path).to_dict(), before)


def tokenizers_of_each_class():
    rules = json.loads(tiny.make_tokenizer().backend_tokenizer.to_str())["model"]
    bytes_ = {"vocab": rules["vocab"], "merges": list(map(tuple, rules["merges"]))}
    letters = ["<s>", "</s>", "<unk>", "<pad>", "<mask>", "▁", *map(chr, range(33, 127)), "▁r"]
    pieces = {"vocab": {piece: n for n, piece in enumerate(letters)}, "merges": [("▁", "r")]}
    tokens = {"bos_token": "<s>", "eos_token": "</s>", "pad_token": "</s>", "unk_token": "</s>"}
    tokens |= {"chat_template": TEMPLATE}
    yield transformers.PreTrainedTokenizerFast(
        tokenizer_object=tiny.make_tokenizer().backend_tokenizer, **tokens
    )
    yield transformers.Qwen2Tokenizer(**bytes_, **tokens)
    yield transformers.GPTNeoXTokenizer(**bytes_, **tokens, add_bos_token=True)
    yield transformers.GemmaTokenizer(**pieces, **tokens, extra_special_tokens={"boi_token": "<i>"})
    for adds in True, False:
        yield transformers.LlamaTokenizer(
            **pieces, **tokens, add_bos_token=adds, add_eos_token=adds
        )
        yield transformers.LlamaTokenizer(**pieces, **tokens, add_prefix_space=adds)


def save_with_each_tokenizer(folder):
    for number, tokenizer in enumerate(tokenizers_of_each_class()):
        tokenizer.add_special_tokens({"extra_special_tokens": ["<|turn|>"]})
        tiny.make_model(vocab_size=330).save_pretrained(folder / f"tokenizer{number}")
        tokenizer.save_pretrained(folder / f"tokenizer{number}")
        yield folder / f"tokenizer{number}"


def test_a_tokenizer_has_the_settings_of_4_and_is_the_same_under_5(tmp_path):
    for base in save_with_each_tokenizer(tmp_path):
        before = AutoTokenizer.from_pretrained(base)
        before.save_pretrained(base)
        complete_for_transformers4(base)
        after = AutoTokenizer.from_pretrained(base)
        settings = json.loads((base / "tokenizer_config.json").read_text())

        assert after.backend_tokenizer.to_str() == before.backend_tokenizer.to_str()
        assert set(after.all_special_tokens) == set(before.all_special_tokens)
        assert settings["tokenizer_class"] != "TokenizersBackend"
        assert settings["additional_special_tokens"] == ["<|turn|>"]
        assert settings["add_bos_token"] == (before("a").input_ids[0] == before.bos_token_id)


@slow
def test_the_last_release_of_4_gives_the_same_logits_and_tokens(tmp_path, data_file):
    site = tmp_path / "site"
    install = [sys.executable, "-m", "pip", "install", "--no-deps", "--target", site]
    execute(*install, *LAST_RELEASE, cwd=tmp_path)
    bases = [*(save_family(tmp_path, name) for name in PUBLISHED)]
    bases += save_with_each_tokenizer(tmp_path)
    own_head = tiny.save_model(tmp_path / "own_head", tie_word_embeddings=False)
    AutoConfig.from_pretrained(own_head, tie_word_embeddings=True).save_pretrained(own_head)
    wanted = {saved_again(base): outputs_of(base) for base in [*bases, own_head]}

    cases = {name: {"model.name": tmp_path / name} for name in ("mixtral", "gpt_neox", "gemma3")}
    cases["lora"] = {"model.name": tmp_path / "qwen3_moe", "peft.method": "lora"}
    shared = {"data.path": data_file, "selection.method": "full", "train.max_steps": 1}
    for name, run in sweep(2, cases, shared | {"zero.stage": 3}, tmp_path).items():
        export(ExportConfig(run=str(run.folder)))
        for folder in ["export"] if name == "lora" else ["export", "model"]:
            wanted[run.folder / folder] = outputs_of(run.folder / folder)

    script = Path(__file__).with_name("outputs.py")
    result = execute(sys.executable, script, *wanted, cwd=tmp_path, env={"PYTHONPATH": site})
    version, found = json.loads(result.stdout.splitlines()[-1])
    assert version == "4.57.6"
    for (folder, expected), outputs in zip(wanted.items(), found, strict=True):
        logits = (torch.tensor(each.pop("logits")) for each in (outputs, expected))
        torch.testing.assert_close(*logits, atol=1e-3, rtol=0, msg=str(folder))
        assert outputs == expected, folder
