"""Hybrids, Gemma 4, Llama 4 and models with towers pack, and give each row what it gets alone."""

import numpy as np
import pytest
import torch
from peft import LoraConfig, get_peft_model

from cluster_ds.config import Config, ModelConfig, PeftConfig
from cluster_ds.distributed.workers import Workers
from cluster_ds.models.lora import add_lora
from cluster_ds.models.packed.architectures import HYBRID_DECODERS
from cluster_ds.models.packed.batch import PackedBatch
from cluster_ds.models.packed.model import PackedModel
from cluster_ds.models.packed.support_check import try_packing
from cluster_ds.training.weight_hook import ClusterWeightHook, InPlaceHook
from tests.models.packed.test_model import LargestTensor
from tests.models.packed.test_patches import with_prompt
from tests.support import reference, tiny
from tests.support.commands import sweep
from tests.support.extent import some
from tests.training import test_equivalence as equivalence

# One row is shorter than a convolution, and one is longer than the delta rule's chunk of 64.
ROWS = [*tiny.random_examples([12, 2, 70]), with_prompt(20)]
TEXT_ONLY = [*sorted(HYBRID_DECODERS), "gemma4_text", "gpt_oss", "llama4_text", "ministral3"]
VARIANTS = {
    **{name: (name, {}) for name in (*TEXT_ONLY, *tiny.MULTIMODAL)},
    "granite_dense_rope": (
        "granitemoehybrid",
        {"num_local_experts": 0, "position_embedding_type": "rope"},
    ),
    "granite_mamba_last": (
        "granitemoehybrid",
        {"layer_types": ["full_attention", "linear_attention"]},
    ),
    "qwen3_5_recurrent_last": (
        "qwen3_5_text",
        {"layer_types": ["full_attention", "linear_attention"], "tie_word_embeddings": True},
    ),
    "falcon_h1_normed": ("falcon_h1", {"mamba_rms_norm": True}),
    "gemma4_experts": (
        "gemma4_text",
        {
            "enable_moe_block": True,
            "num_experts": 4,
            "top_k_experts": 2,
            "moe_intermediate_size": 16,
            "attention_k_eq_v": True,
            "num_kv_shared_layers": 0,
        },
    ),
    "mistral3_ministral": ("mistral3", {"decoder": "ministral3"}),
}


def checked(causal_lm):
    """Returns the model after the start-up check, and the check's reason not to pack."""
    model = PackedModel(causal_lm)
    config = Config(model=ModelConfig(dtype=str(causal_lm.dtype).removeprefix("torch.")))
    return model, try_packing(model, config, Workers(), longest_row=70)


def packed(architecture, **settings):
    model, reason = checked(tiny.make_model(architecture, **settings))
    assert reason is None
    assert model.uses_fast_path
    return model


def gradients(model):
    return {name: p.grad.to_dense() for name, p in model.named_parameters() if p.grad is not None}


def assert_trains_as_each_row_alone(model, original, rows=ROWS):
    """Compares every parameter apart, because a recurrence's few would vanish in a total."""
    weights = torch.arange(1.0, len(rows) + 1)
    expected = torch.stack([reference.row_loss(original, r.input_ids, r.labels) for r in rows])
    (0.5 * expected @ weights).backward()

    hook = (InPlaceHook if model.patches else ClusterWeightHook)(model.parameters())
    hook.weight = 0.5
    loss = model.train()(PackedBatch.of(rows), weights)
    loss.total.backward()

    assert loss.rows.tolist() == pytest.approx(expected.tolist(), rel=1e-5)
    got, wanted = gradients(model.causal_lm), gradients(original)
    assert got.keys() == wanted.keys()
    for name, gradient in wanted.items():
        assert (got[name] - gradient).norm() <= 1e-3 * gradient.norm() + 1e-7, name


@pytest.mark.parametrize("variant", VARIANTS)
def test_packed_rows_get_the_loss_and_gradient_they_have_alone(variant):
    architecture, settings = VARIANTS[variant]

    assert_trains_as_each_row_alone(
        packed(architecture, **settings), tiny.make_model(architecture, **settings)
    )


@pytest.mark.parametrize("reentrant", [False, True])
@pytest.mark.parametrize("architecture", TEXT_ONLY)
def test_so_do_adapters_under_gradient_checkpointing(architecture, reentrant):
    model, original = packed(architecture), tiny.make_model(architecture)
    targets = ["q_proj", "v_proj", "o_proj", "in_proj", "in_proj_qkv", "in_proj_qkvz"]
    add_lora(model, PeftConfig(method="lora", r=2, alpha=4, target_modules=targets), seed=0)
    for name, parameter in model.named_parameters():
        if "lora_B" in name:
            torch.nn.init.normal_(parameter, std=0.1)
    original = get_peft_model(original, LoraConfig(r=2, lora_alpha=4, target_modules=targets))
    original.load_state_dict(model.causal_lm.state_dict())
    model.checkpoint_activations(reentrant)

    assert_trains_as_each_row_alone(model, original)


@pytest.mark.parametrize("architecture", some("gemma4_text", "granitemoehybrid", of=TEXT_ONLY))
def test_the_check_passes_in_bfloat16(architecture):
    assert checked(tiny.make_model(architecture).bfloat16())[1] is None


@pytest.mark.parametrize("architecture", tiny.MULTIMODAL)
def test_packing_leaves_the_towers_as_they_were(architecture):
    model = packed(architecture)
    text = {*model.decoder.modules(), model.transformer.get_output_embeddings()}
    towers = [m for m in model.transformer.modules() if text.isdisjoint(m.modules())]

    assert len(model.decoder.layers) == model.transformer.config.text_config.num_hidden_layers
    assert towers
    assert not any("forward" in vars(m) or m._forward_pre_hooks for m in towers)
    assert model.transformer.config.vision_config._attn_implementation == "eager"


@pytest.mark.parametrize("architecture", ["llama4", "qwen3_5", "falcon_h1"])
def test_an_unpacked_model_is_the_original_to_the_last_bit(architecture):
    model, ids = packed(architecture), torch.arange(24).view(2, 12)
    model(PackedBatch.of(ROWS), 1.0)

    assert torch.equal(model.unpacked()(ids).logits, tiny.make_model(architecture)(ids).logits)


@pytest.mark.parametrize("architecture", ["qwen3_5", "falcon_h1", "mamba", "bloom"])
def test_a_rows_full_logits_never_exist_whether_or_not_it_is_packed(architecture, monkeypatch):
    monkeypatch.setattr("cluster_ds.models.packed.chunked_loss._TRAINING_SLICE", {"cpu": 2**16})
    model, _ = checked(tiny.make_model(architecture, vocab_size=20_000).requires_grad_(False))
    (row,) = tiny.random_examples([70])
    with LargestTensor() as largest:
        model(PackedBatch.of([row._replace(trained=np.arange(70) > 0)]), 1.0)

    assert largest.elements < 70 * 20_000 / 10


def test_on_two_workers_the_weights_equal_the_replay(data_file, tmp_path):
    """The workers' micro-batches hold different numbers of sequences, and some are fillers."""

    def cases(names, stages, **overrides):
        suffix = "_adapted" if overrides else ""
        by_name = {}
        for name in names:
            # At the usual 0.2 the delta rules are chaotic: changing the weights by one rounding
            # error moves the replay itself by up to 2e-3 of its update.
            settings, rate = {"initializer_range": 0.05}, 0.05 if name != "gemma4_text" else 0.01
            if name == "gemma4_text":  # so is Gemma 4, and more so if its BOS is the zero row
                settings["pad_token_id"] = tiny.VOCABULARY - 1
            folder = tiny.save_model(tmp_path / name, name, **settings)
            by_name[name + suffix] = {"model.name": folder, "optimizer.lr": rate, **overrides}
        return equivalence.on_stages(by_name, stages)

    adapted = {**equivalence.LORA, **equivalence.CHECKPOINTING}
    adapted["peft.target_modules"] = "[q_proj,v_proj]"
    grid = {
        **cases(some("qwen3_5_text", "falcon_h1", of=TEXT_ONLY), (0, 3)),
        **cases(some("gemma4_text", of=TEXT_ONLY), some(3, of=(2, 3)), **adapted),
    }
    for name, case in grid.items():
        if "peft.method" in case and name.startswith(("lfm2", "granite", "falcon")):
            case["peft.target_modules"] = "[q_proj,v_proj,in_proj]"
    shared = {
        **equivalence.SHARED,
        "data.path": data_file,
        "data.holdout_by": "position",  # on the other rows, Gemma 4 is chaotic at its rate too
        "train.epochs": 1,
        "train.micro_batch_tokens": 150,
    }
    runs = sweep(2, grid, shared, tmp_path)

    for name, run in runs.items():
        assert "cannot take packed rows" not in run.result.stdout + run.result.stderr
        assert reference.Replay(run, tiny.ROWS).error < equivalence.TOLERANCE, name
