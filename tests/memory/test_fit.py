"""What `auto` chooses for large models, from folders that hold only a config.json."""

import json
import math
import re

import pytest
from deepspeed.runtime.zero.stage3 import estimate_zero3_model_states_mem_needs
from deepspeed.runtime.zero.stage_1_and_2 import estimate_zero2_model_states_mem_needs
from peft import LoraConfig, get_peft_model

from cluster_ds.config import ModelConfig, PeftConfig
from cluster_ds.config.compose import compose_config
from cluster_ds.memory.fit import Hardware, choose_fit
from cluster_ds.memory.model_size import ModelSize
from tests.support import tiny

GB = 10**9
NEVER = "train.gradient_checkpointing=false"
KEYS = ("hidden_size", "intermediate_size", "num_hidden_layers", "num_attention_heads")
# Llama 2's shapes, the heads of its keys, and its published number of parameters.
LLAMAS = {
    "7b": ((4096, 11008, 32, 32), 32, 6_738_415_616),
    "8b": ((4096, 14336, 32, 32), 8, None),  # Llama 3
    "70b": ((8192, 28672, 80, 64), 8, 68_976_648_192),
}


@pytest.fixture(scope="module")
def fit(tmp_path_factory):
    folder = tmp_path_factory.mktemp("configs")
    for name, (shape, key_heads, _) in LLAMAS.items():
        settings = dict(zip(KEYS, shape, strict=True), model_type="llama", vocab_size=32000)
        settings |= {"vocab_size": 128256} if name == "8b" else {}
        (folder / name).mkdir()
        (folder / name / "config.json").write_text(
            json.dumps({**settings, "num_key_value_heads": key_heads})
        )

    def fit(model, workers, gb, *overrides, host=None, longest=2048, kind="cuda", **options):
        values = {"model.name": str(folder / model), "model.dtype": "bfloat16"}
        hardware = Hardware(kind, workers, int(gb * GB), host and host * GB)
        return choose_fit(compose_config(overrides, values), hardware, longest, **options)

    return fit


def model_states(parts):
    return sum(
        parts.get(name, 0) for name in ("weights", "gradients", "optimiser state", "buffers")
    )


@pytest.mark.parametrize(("model", "workers"), [("7b", 8), ("70b", 64)])
def test_the_model_states_are_near_deepspeeds_own_estimates(fit, model, workers):
    shape, _, parameters = LLAMAS[model]
    nodes = {"num_gpus_per_node": 8, "num_nodes": workers // 8, "additional_buffer_factor": 1}

    def ours(*overrides):
        return fit(model, workers, 1e4, "train.micro_batch_tokens=1", *overrides, longest=2)

    def theirs(stage, offload):
        if stage == 2:
            return estimate_zero2_model_states_mem_needs(parameters, cpu_offload=offload, **nodes)
        return estimate_zero3_model_states_mem_needs(
            parameters, 32000 * shape[0], cpu_offload=offload, **nodes
        )

    for stage in 2, 3:
        on_gpu = model_states(ours(f"zero.stage={stage}").bytes_by_part)
        # Theirs leave out a flat copy of the gradients, and at stage 3 the float32 one too.
        assert 1 <= on_gpu / theirs(stage, False)[1] <= (1.1 if stage == 2 else 1.25)
    on_gpu = model_states(ours("zero.stage=2", "zero.offload=cpu").bytes_by_part)
    on_host = model_states(ours("zero.stage=3", "zero.offload=cpu").host_bytes_by_part)
    assert on_gpu == pytest.approx(theirs(2, True)[1], rel=0.15)
    assert on_host == pytest.approx(theirs(3, True)[0], rel=0.15)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("architecture", ["llama", "gpt2", "mixtral", "gemma3"])
def test_the_counts_are_those_of_the_real_model_and_of_pefts_adapter(architecture, tmp_path):
    model = tiny.make_model(architecture)
    model.config.save_pretrained(tmp_path)
    size = ModelSize.read(ModelConfig(name=str(tmp_path)))

    assert size.parameters == model.num_parameters()
    assert bool(size.tower_parameters) == (architecture == "gemma3")
    lora = LoraConfig(r=4, target_modules="all-linear", exclude_modules=".*vision_tower.*")
    tuned, _ = get_peft_model(model, lora).get_nb_trainable_parameters()
    assert size.adapter_parameters(PeftConfig(method="lora", r=4)) == pytest.approx(tuned, rel=0.05)


def test_less_memory_gives_a_higher_stage_and_more_gives_larger_micro_batches(fit):
    chosen = [fit("7b", 8, gb) for gb in (400, 80, 44)]

    assert [each.stage for each in chosen] == [0, 1, 3]
    assert all(each.fits and not each.is_close for each in chosen)
    assert [fit("7b", 1, gb, "peft=lora").micro_batch_tokens for gb in (40, 400)] == [2048, 32768]
    assert fit("7b", 1, 400, kind="cpu").micro_batch_tokens == 2048


@pytest.mark.parametrize(
    ("override", "gb", "stages"),
    [
        ("optimizer=adafactor", 60, {0}),
        ("optimizer.master_weights=false", 60, {0}),
        ("peft=qlora", 10, {0, 1, 2}),
        ("zero.offload=cpu", 400, {1}),
    ],
)
def test_auto_takes_no_stage_that_is_refused_or_would_change_the_update(fit, override, gb, stages):
    assert fit("7b", 8, gb, override).stage in stages


@pytest.mark.parametrize(
    ("job", "host", "expected"),
    [
        (("7b", 8, 28, NEVER), None, "train.gradient_checkpointing=true, or with workers=16"),
        (("7b", 8, 80, "zero.stage=0"), None, "zero.stage=auto."),
        (
            ("7b", 8, 50, "train.micro_batch_tokens=9999", NEVER),
            None,
            "train.micro_batch_tokens=2048",
        ),
        (("7b", 1, 80), 500, "zero.offload=cpu, or with workers=2"),
        (("7b", 1, 80), 60, "peft=lora, or with workers=2"),
        (("7b", 1, 12), 10, "peft=qlora."),
    ],
)
def test_the_advice_is_the_smallest_change_and_does_fit(fit, job, host, expected):
    refused = fit(*job, host=host)
    change = re.match(r"It would fit with (.*?)(, or|\.$)", refused.advice)[1]

    assert not refused.fits
    assert refused.advice.startswith(f"It would fit with {expected}")
    assert fit(*job, *change.split(), host=host).fits
    assert ("of each node's memory" in refused.advice) == ("offload" in expected)


def test_auto_recomputes_no_more_layers_than_it_must(fit):
    chosen = [fit("8b", 1, gb, "peft=lora", longest=8192) for gb in (120, 60, 40)]
    layers = [math.ceil(32 * each.gradient_checkpointing) for each in chosen]

    assert 0 == layers[0] < layers[1] < layers[2] < 32
    assert all(each.fits and not each.is_close for each in chosen)
    one_fewer = f"train.gradient_checkpointing={(layers[1] - 1) / 32}"
    assert fit("8b", 1, 60, "peft=lora", one_fewer, "train.tile_mlp=false", longest=8192).is_close


def test_auto_weighs_recomputing_against_a_higher_stage(fit):
    def chosen(longest, *overrides):
        found = fit("8b", 8, 80, *overrides, longest=longest)
        return found.stage, found.gradient_checkpointing

    # A few layers cost less than sharding the weights, and many cost more.
    by_length = [chosen(longest) for longest in range(1024, 12288, 512)]
    assert any(share and stage < 3 for stage, share in by_length)
    stage, share = chosen(8192)
    assert stage > 1 and share < chosen(8192, "zero.stage=1")[1]


def test_rows_of_256k_tokens_fit_8b_on_eight_cards_by_sharing_sequences(fit):
    shared = fit("8b", 8, 80, longest=262144)
    refused = fit("8b", 8, 80, "train.sequence_parallel=1", longest=262144)

    assert shared.fits and not shared.is_close and shared.sequence_parallel > 1
    assert f"train.sequence_parallel={shared.sequence_parallel}" in refused.advice
    assert fit("8b", 8, 80, longest=8192).sequence_parallel == 1


def test_the_mlp_is_tiled_where_nothing_else_fits(fit):
    tiled = [fit("8b", 1, 80, "peft=lora", longest=n).tile_mlp for n in (32768, 100_000)]

    assert tiled == [False, True]


def test_rank_0_must_have_room_for_the_whole_model_when_it_saves(fit):
    short, enough = (fit("70b", 64, 141, host=gb) for gb in (130, 200))

    assert short.host_bytes_by_part == {"the model being saved": 2 * LLAMAS["70b"][2]}
    assert (short.fits, enough.fits) == (False, True)


def test_a_job_that_only_selects_needs_the_weights_and_the_embedding_pass(fit):
    whole, sharded = fit("7b", 2, 24, trains=False), fit("70b", 8, 40, trains=False)

    assert (whole.stage, whole.bytes_by_part["weights"]) == (0, 2 * LLAMAS["7b"][2])
    assert whole.bytes_by_part.keys() == {"weights", "activations", "overhead"}
    assert (sharded.stage, sharded.fits) == (3, True)
