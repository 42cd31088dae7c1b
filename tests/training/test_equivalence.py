"""On real workers, the weights are those of a one-process replay of the formula."""

import json
from collections import Counter

import pytest

from tests.support import forked, tiny
from tests.support.commands import Run, deepspeed, sweep
from tests.support.extent import some
from tests.support.reference import Replay

TOLERANCE = 1e-4
STAGES = (0, 1, 2, 3)

SHARED = {
    "data.holdout": 0.1,
    "selection.k": 3,
    "selection.budget": 0.4,  # 7 rows a cluster, so the last step is a short one
    "train.global_batch": 9,
    "train.epochs": 2,
    "train.max_grad_norm": 0,
    "train.micro_batch_tokens": 100,  # the count of micro-batches differs by step and by worker
    "optimizer.name": "sgd",
    "optimizer.lr": 0.05,
    "schedule.name": "constant",
}
LORA = {"peft.method": "lora", "peft.r": 4, "peft.alpha": 8}
CHECKPOINTING = {"train.gradient_checkpointing": True}
# With its usual eps, Adam blows the rounding error of a near-zero gradient up to a full step.
ADAMW = {"optimizer.name": "adamw", "optimizer.lr": 0.01, "optimizer.eps": 1e-5}
ONE_ROW_LAST = {"selection.k": 1, "selection.budget": 0.13, "train.global_batch": 3}

PLACEMENTS = ("balanced", "pinned")
BY_K = {
    k: {f"k{k}_{name}": {"selection.k": k, "train.placement": name} for name in PLACEMENTS}
    for k in (1, 2, 3)
}
CLIPPED = {"train.max_grad_norm": 0.5}
DECAY = {**ADAMW, "optimizer.weight_decay": 0.1, "schedule.name": "cosine", "schedule.warmup": 2}
REMNANTS = {"train.micro_batch_tokens": 2048}  # the clusters share a micro-batch
UNSHARED = {"train.share_prefixes": False}  # otherwise the rows share their first words
WHOLE = {**LORA, "peft.modules_to_save": "[embed_tokens,lm_head]"}
PROMPTS = {"data.train_on_prompt": True, "train.loss": "token"}
OFFLOAD = {**ADAMW, **CLIPPED, "zero.offload": "cpu"}


# Small buckets and groups, so that a gradient crosses their bounds, and the other algorithms.
BUCKETS = {"reduce_bucket_size": 3e3, "allgather_bucket_size": 3e3, "sub_group_size": 2e4}
BUCKETS |= {"stage3_param_persistence_threshold": 0, "stage3_max_live_parameters": 0}
BUCKETS |= {"stage3_max_reuse_distance": 0, "stage3_prefetch_bucket_size": 0}
CPU = {"device": "cpu", "pin_memory": False}
DEEPSPEED_FILES = {
    "buckets": {**BUCKETS, "round_robin_gradients": True, "overlap_comm": True},
    "scattered": {**BUCKETS, "contiguous_gradients": False, "allgather_partitions": False},
    "all_reduce": {"reduce_scatter": False, "overlap_comm": False},
    "one_rank": {**BUCKETS, "use_multi_rank_bucket_allreduce": False},
    "offloaded_state": {**BUCKETS, "offload_optimizer": CPU, "round_robin_gradients": True},
    "offloaded_weights": {"offload_param": CPU, "stage3_param_persistence_threshold": 1e9},
}


def with_file(name, stages):
    """A case whose stage, clipping and buckets come from a DeepSpeed file."""
    file = {"gradient_clipping": 0.5, "communication_data_type": "fp32", "steps_per_print": 1}
    file |= {"wall_clock_breakdown": True, "dump_state": True}
    return {
        f"file_{name}_z{stage}": {
            **CLIPPED,
            "zero.config": {**file, "zero_optimization": {**DEEPSPEED_FILES[name], "stage": stage}},
        }
        for stage in stages
    }


def on_stages(cases, stages=STAGES):
    return {
        f"{name}_z{s}": {**case, "zero.stage": s} for name, case in cases.items() for s in stages
    }


def models(*names):
    return {name: {"model.name": name} for name in names}


CASES = {
    1: {
        **on_stages({"k3": {}}, some(0, 3)),
        **on_stages({"lora_pinned": {**LORA, "train.placement": "pinned"}}, some(2)),
    },
    2: {
        **on_stages(BY_K[3]),
        **on_stages(BY_K[2], some(0)),
        **on_stages(BY_K[1], some(1)),
        **on_stages({"clipped": CLIPPED, "lora": LORA}, some(0)),
        **on_stages({"checkpointing": CHECKPOINTING}, some(2)),
        **on_stages({"lora_checkpointing": {**LORA, **CHECKPOINTING, **CLIPPED}}, some(3)),
        **on_stages({"idle_worker": ONE_ROW_LAST, "remnants": REMNANTS}, some(3)),
        **on_stages({"unshared": UNSHARED}, some(0, 3)),
        **on_stages({"unshared_remnants": {**UNSHARED, **REMNANTS}}, some(1)),
        **on_stages({"by_token": {"train.loss": "token"}}, some(3)),
        **on_stages({"by_token_unshared": {"train.loss": "token", **UNSHARED}}, some(2)),
        **on_stages({"by_root_of_length": {"train.loss": "sqrt"}}, some(0)),
        **on_stages({"adamw": DECAY}, some(1)),
        **on_stages({"floor": {**DECAY, "schedule.min_lr_ratio": 0.3}}, some(3)),
        **on_stages({"rslora": {**LORA, "peft.use_rslora": True}}, some(3)),
        **on_stages({"prompts": PROMPTS}, some(2)),
        **on_stages({"prompts_lora": {**LORA, "data.train_on_prompt": True}}, some(of=(0, 3))),
        **on_stages({"whole": WHOLE}, some(2, of=(0, 1, 2))),
        "whole_tied": {**LORA, "model.name": "gpt2", "peft.modules_to_save": "[wte,lm_head]"},
        "whole_head_qlora": {**WHOLE, "peft.method": "qlora", **CHECKPOINTING},
        "whole_norms": {**LORA, "peft.modules_to_save": "[norm,layers.1.mlp]", "zero.stage": 1},
        **on_stages({"offload": OFFLOAD}, some(2, of=(1, 2, 3))),
        **on_stages({"offload_lora": {**OFFLOAD, **LORA}}, some(3, of=(1, 2, 3))),
        **on_stages(
            {"lora_on_head": {**LORA, "peft.target_modules": "[q_proj,lm_head]"}},
            some(3, of=(0, 3)),
        ),
        **on_stages(models("gpt2", "phi", "bloom"), some(3, of=(0, 3))),
        **on_stages(models(*some("mamba", of=("gemma2", "olmo2", "mamba"))), (3,)),
        **on_stages({"experts": {"model.name": "mixtral", **ONE_ROW_LAST}}, some(2, of=(2, 3))),
        **on_stages({"experts_lora": {"model.name": "mixtral", **LORA}}, (3,)),
        **on_stages({"dora": {**LORA, **CHECKPOINTING, "peft.method": "dora"}}, some(3, of=(0, 3))),
        **on_stages({"qlora": {**LORA, "peft.method": "qlora"}}, (2,)),
        **with_file("buckets", some(2, of=STAGES)),
        **with_file("scattered", some(of=(1, 2, 3))),
        **with_file("all_reduce", some(of=(1, 2, 3))),
        **with_file("one_rank", some(of=(1, 2))),
        **with_file("offloaded_state", some(3, of=(1, 2, 3))),
        **with_file("offloaded_weights", some(of=(3,))),
        "adafactor": {"optimizer.name": "adafactor", "optimizer.lr": 0.01},
        "unweighted": {"selection.weighting": False},
        "random": {"selection.method": "random", "schedule.name": "linear", "schedule.warmup": 0.3},
        "full": {"selection.method": "full", "train.epochs": 1, "zero.stage": 2},
    },
    # Two clusters on three workers; the last step has two rows.
    3: on_stages(
        {
            placement: {"selection.k": 2, "train.global_batch": 10, "train.placement": placement}
            for placement in PLACEMENTS
        },
        some(0, 3),
    ),
}
# Long steps, because the saved weights are rounded to 8 or 11 bits.
BFLOAT16 = {"model.dtype": "bfloat16", "optimizer.lr": 0.1, "train.max_grad_norm": 4}
HALF_PRECISION = {
    **on_stages({"bfloat16": BFLOAT16}, some(0, 2)),
    **on_stages({"float16": {**BFLOAT16, "model.dtype": "float16"}}, some(0, 3)),
    **on_stages({"bfloat16_lora": {**BFLOAT16, **LORA}}, some(3, of=(0, 3))),
    "bfloat16_alone": {**BFLOAT16, "optimizer.master_weights": False},
}


@pytest.fixture(scope="module")
def shared(model_dir, data_file):
    return {**SHARED, "model.name": model_dir, "data.path": data_file}


@pytest.fixture(scope="module")
def runs(shared, tmp_path_factory):
    """The runs on a given number of workers, launched once."""
    launched = {}

    def on(workers):
        if workers not in launched:
            launched[workers] = None  # a launch that fails is not tried again for every case
            folder = tmp_path_factory.mktemp(f"workers{workers}")
            cases = {**CASES[workers], **(HALF_PRECISION if workers == 2 else {})}
            for name, case in cases.items():
                if architecture := case.get("model.name"):
                    saved = tiny.save_model(folder / architecture, architecture)
                    cases[name] = {**case, "model.name": saved}
                if content := case.get("zero.config"):
                    (folder / f"{name}.json").write_text(json.dumps(content))
                    cases[name] = {**case, "zero.config": f"{name}.json"}
            launch = deepspeed if workers == 2 else forked.train
            launched[workers] = sweep(workers, cases, shared, folder, launch)
        return launched[workers]

    return on


@pytest.mark.parametrize(("workers", "case"), [(w, case) for w in CASES for case in CASES[w]])
def test_weights_equal_the_replay(runs, workers, case):
    run = runs(workers)[case]
    replay = Replay(run, tiny.ROWS)

    assert len(run.metrics) >= 4
    assert replay.error < TOLERANCE
    assert [step["loss"] for step in run.metrics] == pytest.approx(replay.losses, rel=1e-4)
    assert [step["grad_norm"] for step in run.metrics] == pytest.approx(replay.norms, rel=1e-3)
    assert [step["lr"] for step in run.metrics] == pytest.approx(replay.rates)
    trained = Counter(row for step in run.metrics for row in step["rows"])
    assert trained == dict.fromkeys(run.kept, run.config.train.epochs)


@pytest.mark.parametrize("case", HALF_PRECISION)
def test_half_precision_follows_the_replay_and_drops_no_step(runs, case):
    run = runs(2)[case]
    replay = Replay(run, tiny.ROWS)

    roundings = len(run.metrics) if case == "bfloat16_alone" else 1  # it has no float32 copy
    assert replay.error < (0.1 if case.startswith("bfloat16") else 0.015) * roundings**0.5
    assert [step["grad_norm"] for step in run.metrics] == pytest.approx(replay.norms, rel=0.05)
    assert [step["lr"] for step in run.metrics] == pytest.approx(replay.rates)


def test_the_cases_reach_what_they_are_named_for(runs):
    assert all(step["grad_norm"] > 0.5 for step in runs(2)["clipped_z0"].metrics)
    assert runs(2)["file_offloaded_state_z3"].config.zero.stage == 3
    assert runs(2)["file_offloaded_state_z3"].config.zero.offload == "cpu"
    assert len(runs(2)["idle_worker_z3"].metrics[-1]["rows"]) == 1
    assert "runs again at a lower loss scale" in runs(2)["float16_z0"].result.stderr
    assert len(runs(3)["pinned_z3"].metrics[-1]["rows"]) == 2
    for run in runs(2)["k2_pinned_z0"], runs(2)["k3_pinned_z0"], runs(3)["pinned_z0"]:
        assert max(run.plan["weights"]) > 1.1 * min(run.plan["weights"])


def test_steps_do_not_depend_on_the_workers_or_the_stage(runs):
    same_job = [runs(1)["k3_z0"], runs(2)["k3_pinned_z3"], runs(2)["k3_balanced_z2"]]
    orders = [[step["rows"] for step in run.metrics] for run in same_job]

    assert orders[0] == orders[1] == orders[2]


def test_without_the_hook_the_weights_are_wrong(shared, tmp_path):
    no_hook = (
        "import torch\n"
        "register = torch.Tensor.register_hook\n"
        "torch.nn.Parameter.register_hook = lambda self, hook: register(self, lambda g: None)\n"
    )
    overrides = [f"{key}={value}" for key, value in shared.items()]
    forked.train(2, *overrides, "output_dir=out", prelude=no_hook, cwd=tmp_path)

    assert Replay(Run(tmp_path / "out"), tiny.ROWS).error > 100 * TOLERANCE
