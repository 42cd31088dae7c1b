"""A LLaMA-Factory file becomes the same job. The expected values come from its documentation."""

import json

import pytest

SMALLEST = {"model_name_or_path": "org/model", "stage": "sft", "do_train": True, "dataset": "own"}
INFO = {
    "own": {"file_name": "own.json"},
    "named": {"file_name": "named.csv", "columns": {"prompt": "frage", "response": "antwort"}},
    "hosted": {"hf_hub_url": "org/rows", "ms_hub_url": "org/rows", "subset": "en", "split": "dev"},
    "tagged": {"file_name": "t.json", "formatting": "sharegpt", "tags": {"user_tag": "kunde"}},
    "pictures": {"file_name": "p.json", "columns": {"images": "images"}},
    "scripted": {"script_url": "loader"},
}


@pytest.fixture(autouse=True)
def _dataset_info(tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "data/dataset_info.json").write_text(json.dumps(INFO, indent="\t"))


def test_llama_factorys_defaults_count(convert):
    expected = {"peft.method": "lora", "peft.r": 8, "peft.alpha": 16, "train.loss": "token"}
    expected |= {"train.global_batch": 8, "train.epochs": 3, "optimizer.lr": 5e-5, "seed": 42}
    expected |= {"schedule.name": "linear", "data.holdout": 0, "data.max_length": 2048}
    expected |= {"data.path": "data/own.json", "data.template": "auto", "selection.method": "full"}

    assert expected.items() <= convert(SMALLEST).keys.items()


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ({"lora_rank": 64}, {"peft.r": 64, "peft.alpha": 128}),
        ({"lora_target": "q_proj, v_proj"}, {"peft.target_modules": ["q_proj", "v_proj"]}),
        ({"additional_target": "lm_head"}, {"peft.modules_to_save": ["lm_head"]}),
        ({"finetuning_type": "full", "lora_rank": 4}, {"peft.method": "none", "peft.r": 16}),
        ({"quantization_bit": 4}, {"peft.method": "qlora"}),
        ({"pure_bf16": True}, {"model.dtype": "bfloat16", "optimizer.master_weights": False}),
        ({"max_samples": 9}, {"data.max_rows": 9}),
        ({"dataset": "own,named", "max_samples": 9}, {"data.max_rows_per_path": 9}),
        (
            {"dataset": "named"},
            {"data.columns.prompt": "frage", "data.columns.response": "antwort"},
        ),
        (
            {"dataset": "hosted"},
            {"data.path": "org/rows", "data.subset": "en", "data.split": "dev"},
        ),
        ({"eval_dataset": "hosted"}, {"data.eval_path": "org/rows", "data.eval_split": "dev"}),
        (
            {
                "dataset": "own,named",
                "mix_strategy": "interleave_under",
                "interleave_probs": "0.7,0.3",
            },
            {"data.weights": [0.7, 0.3]},
        ),
        (
            {"lr_scheduler_type": "cosine_with_min_lr", "lr_scheduler_kwargs": {"min_lr": 5e-6}},
            {"schedule.name": "cosine", "schedule.min_lr_ratio": 0.1},
        ),
        ({"val_size": 0.1, "eval_strategy": "epoch"}, {"train.evals_per_epoch": 1}),
        ({"report_to": "tensorboard"}, {"report_to": ["tensorboard"], "wandb.mode": "disabled"}),
        ({"enable_thinking": False}, {"data.chat_template_kwargs": {"enable_thinking": False}}),
    ],
)
def test_a_key_means_what_it_does_in_llama_factory(theirs, ours, convert):
    keys = convert(SMALLEST | theirs).keys

    assert {key: keys[key] for key in ours} == ours


@pytest.mark.parametrize(
    ("theirs", "note"),
    [
        ({"dataset": "unlisted"}, "data/unlisted.json is a guess"),
        ({"dataset": "tagged"}, "Rename the role kunde"),
        ({"finetuning_type": "oft"}, "LoRA replaces oft"),
        ({"mask_history": True}, "mask_history"),
        ({"val_size": 200}, "in place of 200 rows"),
    ],
)
def test_what_cannot_be_kept_is_named(theirs, note, convert):
    assert note in convert(SMALLEST | theirs).unsupported


@pytest.mark.parametrize(
    ("theirs", "cause"),
    [
        ({"stage": "dpo"}, "preference tuning"),
        ({"dataset": "pictures"}, "images or audio"),
        ({"dataset": "unlisted", "image_max_pixels": 9}, "images or audio"),
        ({"dataset": None}, "chatting, scoring or exporting"),
        ({"dataset": "scripted"}, "no script"),
        ({"lora_rank": "many"}, "lora_rank is 'many'. Give a"),
    ],
)
def test_what_cannot_be_converted_is_refused(theirs, cause, convert):
    assert cause in convert(SMALLEST | theirs)


def test_the_v1_trainer_has_other_keys_and_defaults(convert, tmp_path):
    (tmp_path / "data/list.yaml").write_text("a: {path: a.json, source: local}\nb: {path: b.json}")
    theirs = {"model": "org/model", "train_dataset": "data/list.yaml", "micro_batch_size": 2}
    theirs |= {"peft_config": {"name": "lora", "r": 4}, "quant_config": {"quantization_bit": 4}}
    expected = {"data.path": ["a.json", "b.json"], "train.global_batch": 8, "peft.method": "qlora"}
    expected |= {"peft.r": 4, "peft.alpha": 16, "peft.dropout": 0.05, "optimizer.lr": 1e-4}
    expected |= {"optimizer.weight_decay": 0.01, "schedule.name": "constant"}

    keys = convert(theirs, "workers=4").keys
    assert {key: keys[key] for key in expected} == expected


@pytest.mark.parametrize(
    ("theirs", "said", "unsaid"),
    [
        ({"bf16": True}, "also trains any line breaks", "Without bf16"),
        ({"train_on_prompt": True}, "each row's first token", "line breaks"),
        ({}, "Without bf16", "first token"),
    ],
)
def test_the_notes_say_why_the_losses_will_differ(convert, theirs, said, unsaid):
    notes = convert(SMALLEST | theirs).notes

    assert said in notes
    assert unsaid not in notes
