"""The planned activations are those that a pass really holds, for each kind of family."""

from contextlib import nullcontext

import numpy as np
import pytest
import torch

from cluster_ds.config import Config, with_overrides
from cluster_ds.data.examples import Example
from cluster_ds.memory.activations import Activations
from cluster_ds.memory.model_size import ModelSize
from cluster_ds.models.lora import add_adapter
from cluster_ds.models.packed.batch import PackedBatch
from cluster_ds.models.packed.tiled_mlp import tiled_mlps
from tests.models.packed.test_architectures import checked
from tests.support import tiny
from tests.support.extent import some
from tests.support.live_tensors import LiveTensors

# The proportions of published models, at a sixteenth of their width or so.
SHAPE = {"hidden_size": 256, "intermediate_size": 896, "num_hidden_layers": 8, "head_dim": 32}
SHAPE |= {"num_attention_heads": 8, "num_key_value_heads": 2, "max_position_embeddings": 4096}
SLIDING = {"sliding_window": 128, "layer_types": ["sliding_attention", "full_attention"] * 4}
RECURRENT = {"layer_types": [*["linear_attention"] * 3, "full_attention"] * 2}
EXPERTS = {"num_experts": 16, "num_experts_per_tok": 4, "moe_intermediate_size": 96}
DELTA_RULE = {**RECURRENT, "linear_key_head_dim": 64, "linear_value_head_dim": 64}
FAMILIES = {
    "llama": {},
    "qwen3": {"layer_types": None, "use_sliding_window": False},
    "mistral": {"sliding_window": 128},
    "gemma2": SLIDING,
    "gemma3_text": SLIDING,
    "qwen3_5_text": DELTA_RULE,
    "qwen3_next": {**DELTA_RULE, **EXPERTS, "shared_expert_intermediate_size": 96},
    "granitemoehybrid": {
        **RECURRENT,
        **{"mamba_n_heads": 8, "mamba_d_state": 64, "mamba_chunk_size": 128},
        **{"num_local_experts": 0, "shared_intermediate_size": 896},
    },
    "falcon_h1": {"mamba_n_heads": 8, "mamba_d_ssm": 256, "mamba_chunk_size": 128},
    "lfm2": {"layer_types": [*["conv"] * 3, "full_attention"] * 2},
    "mixtral": {},
    "qwen3_moe": EXPERTS,
    "gpt_oss": {**SLIDING, "intermediate_size": 256, "num_experts_per_tok": 4},
}
LORA = {"peft.method": "lora"}
SETTINGS = {
    "lora": LORA,
    "recomputed": {"train.gradient_checkpointing": True},
    "partly_recomputed": {**LORA, "train.gradient_checkpointing": 0.5},
    "tiled": {"train.tile_mlp": True},
}


def counted_and_planned(folder, family, keys, length=768, device="cpu"):
    causal_lm = tiny.make_model(family, **{**SHAPE, **FAMILIES[family]}).to(device, torch.bfloat16)
    causal_lm.config.save_pretrained(folder)
    config = with_overrides(
        Config(), {"model.name": str(folder), "model.dtype": "bfloat16", **keys}
    )
    model = checked(causal_lm)[0].train()
    add_adapter(model, config)
    if share := config.train.gradient_checkpointing:
        model.checkpoint_activations(False, share)
    for parameter in model.parameters():  # as in a step's later micro-batches
        parameter.grad = torch.zeros_like(parameter) if parameter.requires_grad else None
    ids = np.random.default_rng(0).integers(tiny.VOCABULARY, size=(2, length))
    batch = PackedBatch.of(Example(0, row, np.arange(length) > 0) for row in ids)

    with tiled_mlps(model) if config.train.tile_mlp else nullcontext(), LiveTensors() as live:
        model(batch.to(torch.device(device)), 1.0).total.backward()
    plan = Activations(config, ModelSize.read(config.model), device, 2, length)
    return live.peak, plan.with_gradients(2 * length)


@pytest.mark.parametrize("family", some("llama", "gemma2", "qwen3_5_text", "gpt_oss", of=FAMILIES))
def test_the_plan_is_within_15_percent_for_each_family(tmp_path, family):
    counted, planned = counted_and_planned(tmp_path, family, {})

    assert planned == pytest.approx(counted, rel=0.15)


@pytest.mark.parametrize("name", some("partly_recomputed", "tiled", of=SETTINGS))
def test_it_follows_the_settings_that_save_memory(tmp_path, name):
    counted, planned = counted_and_planned(tmp_path, "llama", SETTINGS[name])

    assert planned == pytest.approx(counted, rel=0.15)


@pytest.mark.parametrize("family", some("mistral", of=("mistral", "gemma2", "gpt_oss")))
def test_a_window_or_a_soft_cap_costs_memory_in_proportion_to_the_length(family):
    model = checked(tiny.make_model(family, sliding_window=64))[0]

    def kept(length):
        with LiveTensors() as live:
            loss = model(PackedBatch.of(tiny.random_examples([length])), 1.0)
            return live.now if loss.total.requires_grad else 0

    assert kept(4096) == pytest.approx(4 * kept(1024), rel=0.1)
