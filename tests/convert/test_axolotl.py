"""An Axolotl file becomes the same job. The expected values come from Axolotl's documentation."""

import json
import re

import pytest

SMALLEST = {"base_model": "org/model", "datasets": [{"path": "org/rows", "type": "alpaca"}]}
QLORA = """
base_model: org/model
revision_of_model: 2ee94b0
load_in_4bit: true
adapter: qlora
lora_r: 32
lora_alpha: 64
lora_dropout: 0.05
lora_target_modules: [q_proj, v_proj]
lora_modules_to_save: [lm_head]
peft_use_rslora: true
datasets:
  - path: org/chats
    name: short
    split: train[:20%]
    type: chat_template
    field_messages: dialogue
    message_property_mappings: {role: from, content: value}
val_set_size: 0.02
sequence_len: 4096
train_on_inputs: true
micro_batch_size: 2
gradient_accumulation_steps: 4
num_epochs: 1.5
optimizer: adamw_bnb_8bit
learning_rate: 2e-4
cosine_min_lr_ratio: 0.1
warmup_steps: 10
weight_decay: 0.01
bf16: true
tf32: true
evals_per_epoch: 4
wandb_project: tuning
wandb_entity:
"""


def test_a_usual_job_keeps_its_settings(convert):
    expected = {
        "selection.method": "full",
        "model.name": "org/model",
        "model.revision": "2ee94b0",
        "model.dtype": "bfloat16",
        "peft.method": "qlora",
        "peft.r": 32,
        "peft.alpha": 64,
        "peft.dropout": 0.05,
        "peft.target_modules": ["q_proj", "v_proj"],
        "peft.modules_to_save": ["lm_head"],
        "peft.use_rslora": True,
        "data.path": "org/chats",
        "data.subset": "short",
        "data.split": "train[:20%]",
        "data.template": "chat",
        "data.columns.messages": "dialogue",
        "data.holdout": 0.02,
        "data.max_length": 4096,
        "data.train_on_prompt": True,
        "train.global_batch": 8,
        "train.epochs": 1.5,
        "train.evals_per_epoch": 4,
        "optimizer.name": "adamw_8bit",
        "optimizer.lr": 2e-4,
        "optimizer.weight_decay": 0.01,
        "schedule.min_lr_ratio": 0.1,
        "schedule.warmup": 10,
        "wandb.project": "tuning",
        "wandb.mode": "auto",
    }
    result = convert(QLORA)

    assert {key: result.keys[key] for key in expected} == expected
    assert "assumes workers=1" in result.notes
    assert not result.unsupported


def test_axolotls_defaults_count(convert):
    expected = {"train.loss": "token", "schedule.name": "cosine", "schedule.warmup": 0.03}
    expected |= {"data.holdout": 0, "data.max_length": 512, "train.global_batch": 1, "seed": 42}
    expected |= {"wandb.mode": "disabled", "train.saves_per_epoch": 1, "peft.method": "none"}

    assert expected.items() <= convert(SMALLEST).keys.items()


@pytest.mark.parametrize(
    ("theirs", "workers", "batch"),
    [
        ({"gradient_accumulation_steps": 3}, ["workers=8"], 48),
        ({"batch_size": 6}, ["workers=2"], 12),
        ({"context_parallel_size": 4}, ["workers=8"], 4),
        ({"dp_shard_size": 2, "dp_replicate_size": 3}, [], 12),
    ],
)
def test_the_batch_is_that_of_all_data_parallel_workers(theirs, workers, batch, convert):
    result = convert(SMALLEST | {"micro_batch_size": 2} | theirs, *workers)

    assert result.keys["train.global_batch"] == batch


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ({"max_steps": 25, "num_epochs": 1}, {"train.max_steps": 25, "train.epochs": None}),
        ({"max_steps": 25, "warmup_ratio": 0.1}, {"schedule.warmup": 2}),
        ({"lr_scheduler": "constant", "warmup_steps": 5}, {"schedule.warmup": 0}),
        ({"lr_scheduler": "constant_with_warmup", "warmup_steps": 5}, {"schedule.warmup": 5}),
        ({"bf16": False}, {"model.dtype": "float32"}),
        ({"bf16": False, "fp16": True}, {"model.dtype": "float16"}),
        ({"save_strategy": False}, {"train.save_every": 0, "train.saves_per_epoch": None}),
        ({"adapter": "lora", "peft_use_dora": True}, {"peft.method": "dora"}),
        ({"adapter": "lora", "lora_model_dir": "old", "lora_r": 4}, {"model.name": "old"}),
        ({"fsdp": ["full_shard"], "optimizer": "adamw_8bit"}, {"optimizer.name": "adamw"}),
        ({"early_stopping_patience": 3}, {"train.patience": None}),
        ({"test_datasets": [{"path": "t.csv", "split": "dev"}]}, {"data.eval_split": "dev"}),
        ({"datasets": [{"path": "json", "data_files": "a.json"}]}, {"data.path": "a.json"}),
        ({"datasets": [{"path": "a.json", "split": "train[:9]"}]}, {"data.max_rows_per_path": 9}),
    ],
)
def test_a_key_means_what_it_does_in_axolotl(theirs, ours, convert):
    assert ours.items() <= convert(SMALLEST | theirs).keys.items()


def test_what_changes_the_job_is_named_in_the_notes_and_in_the_file(convert):
    theirs = {"sample_packing": True, "micro_batch_size": 4, "sequence_len": 1024}
    theirs |= {"neftune_noise_alpha": 5, "special_tokens": {"eos_token": "<e>"}, "lerning_rate": 1}
    result = convert(SMALLEST | theirs | {"comet_api_key": "hunter2"})

    for key in "sample_packing", "neftune_noise_alpha", "special_tokens.eos_token", "lerning_rate":
        assert key in result.unsupported
        assert key in result.file.partition("selection:")[0]
    assert "train.batch_tokens=4096" in result.unsupported
    assert "hunter2" not in result.notes + result.file


def test_the_deepspeed_file_is_found_above_the_config_and_wins(convert, tmp_path):
    offload = {"stage": 3, "offload_optimizer": {"device": "cpu"}, "max_reuse_distance": 0}
    file = {
        "zero_optimization": offload,
        "optimizer": {"type": "AdamW"},
        "train_batch_size": "auto",
    }
    (tmp_path / "repo/ds").mkdir(parents=True)
    (tmp_path / "repo/ds/z3.json").write_text(json.dumps(file))
    theirs = SMALLEST | {"deepspeed": "ds/z3.json", "optimizer": "adafactor"}
    result = convert(theirs, name="repo/examples/a.yml")

    assert (result.keys["zero.stage"], result.keys["zero.offload"]) == (3, "cpu")
    assert result.keys["zero.options"]["zero_optimization"]["offload_param"] == {"device": "none"}
    assert "optimizer: The DeepSpeed settings win" in result.notes
    assert "ds/z3.json is not found" in convert(theirs).unsupported


@pytest.mark.parametrize(
    "theirs", [{"rl": "dpo"}, {"processor_type": "AutoProcessor"}, {"reward_model": True}]
)
def test_another_kind_of_job_is_refused_in_one_sentence(theirs, convert):
    assert re.fullmatch(r"Error: their.yaml is for [^.\n]*\.", convert(SMALLEST | theirs))
