"""A DeepSpeed file's settings reach DeepSpeed. tests/training checks that the update is exact."""

import json

import pytest
from deepspeed.runtime.config import DeepSpeedConfig

from cluster_ds.config import flatten
from cluster_ds.config.compose import to_yaml
from cluster_ds.config.diff import changed_settings
from cluster_ds.distributed.zero import deepspeed_config
from cluster_ds.training.engine import attempts_per_step
from tests.config.composing import jobs, refusal, values

AUTO = "auto"
# Every key that transformers fills in.
ALL_AUTO = {
    "fp16": {"enabled": AUTO},
    "bf16": {"enabled": AUTO},
    "optimizer": {
        "type": "AdamW",
        "params": dict.fromkeys(["lr", "betas", "eps", "weight_decay"], AUTO),
    },
    "scheduler": {
        "type": "WarmupDecayLR",
        "params": dict.fromkeys(
            ["warmup_min_lr", "warmup_max_lr", "warmup_num_steps", "total_num_steps"], AUTO
        ),
    },
    "zero_optimization": dict.fromkeys(
        ["reduce_bucket_size", "stage3_prefetch_bucket_size", "stage3_param_persistence_threshold"],
        AUTO,
    ),
    **dict.fromkeys(["gradient_accumulation_steps", "gradient_clipping"], AUTO),
    **dict.fromkeys(["train_batch_size", "train_micro_batch_size_per_gpu"], AUTO),
}
FULL = {
    "fp16": {"enabled": True, "loss_scale": 0, "initial_scale_power": 32, "auto_cast": False},
    "bf16": {"enabled": False},
    "optimizer": {"type": "Adam", "params": {"lr": 2e-5, "betas": [0.8, 0.95]}},
    "scheduler": {"type": "WarmupLR", "params": {"warmup_num_steps": 9, "warmup_type": "linear"}},
    "zero_optimization": {
        "stage": 3,
        "offload_optimizer": {"device": "cpu", "pin_memory": True},
        "overlap_comm": False,
        "reduce_bucket_size": 2e8,
        "stage3_max_reuse_distance": 1e7,
        "stage3_gather_16bit_weights_on_model_save": True,
        "zero_quantized_weights": False,
    },
    "flops_profiler": {"enabled": False, "profile_step": 1},
    "train_batch_size": 32,
    "gradient_clipping": 0.3,
    "zero_allow_untested_optimizer": True,
}


@pytest.fixture
def file(write):
    return lambda content: "zero.config=" + write(json.dumps(content, indent="\t"), "ds.json")


def test_auto_leaves_every_choice_to_our_keys(file):
    typed = ["model.dtype=bfloat16", "optimizer.lr=0.1", "train.global_batch=8", "zero.stage=2"]

    assert values(file(ALL_AUTO), *typed) == values(*typed) | {"zero.config": "ds.json"}


def test_the_files_settings_become_ours_or_reach_deepspeed(file):
    (job,) = jobs(file(FULL), "zero.options.zero_optimization.allgather_bucket_size=1e3")
    same = "model.dtype=float16 optimizer.lr=2e-5 optimizer.beta1=0.8 optimizer.beta2=0.95 "
    same += "schedule=constant schedule.warmup=9 zero.stage=3 zero.offload=cpu "
    same += "train.global_batch=32 train.max_grad_norm=0.3"
    parsed = DeepSpeedConfig(deepspeed_config(job.config))
    zero = parsed.zero_config

    assert flatten(job.config) | {"zero.config": None, "zero.options": {}} == values(*same.split())
    assert (zero.stage, zero.offload_optimizer.device, zero.offload_param) == (3, "cpu", None)
    assert (zero.reduce_bucket_size, zero.allgather_bucket_size) == (2e8, 1e3)
    assert (zero.max_reuse_distance, zero.overlap_comm) == (1e7, False)
    assert parsed.float16_config.enabled and parsed.float16_config.initial_scale_power == 32
    assert attempts_per_step(job.config) == 33 and job.warnings == ()


def test_a_run_repeats_without_the_file_and_resumes_with_other_buckets(file, write, tmp_path):
    (job,) = jobs(file(FULL))
    option = "zero.options.zero_optimization."
    assert not changed_settings(
        job.config, jobs(file(FULL), f"{option}reduce_bucket_size=9")[0].config
    )
    assert changed_settings(job.config, jobs(file(FULL), f"{option}sub_group_size=9")[0].config)

    write(to_yaml(job.config), "run/config.yaml")
    write("{}", "run/summary.json")
    (tmp_path / "ds.json").unlink()
    assert values("run/config.yaml") == flatten(job.config) | {"zero.config": None}


def test_a_file_that_turns_half_precision_off_gives_float32(file):
    off = {"fp16": {"enabled": False}}

    assert values(file(off))["model.dtype"] == "float32"
    assert values(file({**off, "bf16": {"enabled": AUTO}}))["model.dtype"] == "auto"
    assert values(file(off), "model.dtype=bfloat16")["model.dtype"] == "bfloat16"


def test_overlap_at_stage_1_is_reported_as_idle(file):
    (job,) = jobs(file({"zero_optimization": {"stage": 1, "overlap_comm": True}}))

    assert "overlap_comm has nothing to overlap" in job.warnings[0]
    assert not deepspeed_config(job.config)["zero_optimization"]["overlap_comm"]


@pytest.mark.parametrize(
    ("key", "value", "typed", "message"),
    [
        ("zero_optimization.stage", 3, "zero.stage=2", "contradicts zero.stage=2"),
        ("zero_optimization.stage", 1, "optimizer=adafactor", "another optimiser"),
        ("zero_optimization.stage", 4, "", "0, 1, 2, 3"),
        ("gradient_clipping", 0.5, "train.max_grad_norm=1", "contradicts train.max_grad_norm"),
        ("train_batch_size", 64, "train.global_batch=16", "contradicts train.global_batch=16"),
        ("bf16.enabled", True, "model.dtype=float32", "contradicts model.dtype"),
        ("bf16.enabled", False, "model.dtype=bfloat16", "contradicts model.dtype"),
        ("optimizer.type", "SGD", "optimizer=adamw", "contradicts optimizer.name"),
        ("scheduler.type", "WarmupLR", "schedule=cosine", "contradicts schedule.name"),
        ("zero_optimization.offload_optimizer.device", "none", "zero.offload=cpu", "contradicts"),
        ("zero_optimization.offload_optimizer.device", "nvme", "", "NVMe"),
        ("zero_optimization.offload_param.device", "cpu", "zero.stage=2", "Only stage 3"),
        ("optimizer.type", "OneBitAdam", "", "Give AdamW or SGD"),
        ("optimizer.params.betas", [0.9], "", "two numbers"),
        ("gradient_accumulation_steps", 4, "", "train.global_batch"),
        ("train_micro_batch_size_per_gpu", 2, "", "train.micro_batch_tokens"),
        ("prescale_gradients", True, "", "weighted gradient"),
        ("gradient_predivide_factor", 2, "", "weighted gradient"),
        ("zero_optimization.zero_quantized_gradients", True, "", "weighted gradient"),
        ("communication_data_type", "fp16", "", "round the gradients"),
        ("tensor_parallel.autotp_size", 2, "", "plain data parallelism"),
        ("activation_checkpointing.partition_activations", True, "", "gradient_checkpointing"),
        ("zero_optimization.reduce_bucket_size", "big", "", "a whole number above 0"),
        ("zero_optimization.overlap_com", False, "", "Did you mean zero_optimization.overlap_comm"),
        ("zero_optimization", True, "", "cannot be used"),
    ],
)
def test_a_key_that_cannot_take_effect_is_refused_by_name(file, key, value, typed, message):
    content = value
    for name in reversed(key.split(".")):
        content = {name: content}
    refused = refusal(file(content), *typed.split())

    assert message in refused
    assert key in refused or "zero.stage" in refused


def test_a_file_that_cannot_be_read_is_named(write):
    assert "zero.config=ds.json cannot be read" in refusal("zero.config=ds.json")
    assert "ds.json, line 2" in refusal("zero.config=" + write('{"a": 1\n"b": 2}', "ds.json"))
