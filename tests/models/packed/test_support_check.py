"""Architectures outside the tested ones are checked at start-up, and never get a wrong loss."""

import pytest
import torch
from transformers import LlamaForCausalLM
from transformers.models.gpt_oss.modeling_gpt_oss import GptOssExperts
from transformers.models.olmo2 import modeling_olmo2 as olmo2
from transformers.models.olmoe.modeling_olmoe import OlmoeExperts

from cluster_ds.config import Config, ModelConfig
from cluster_ds.distributed.workers import Workers
from cluster_ds.errors import UserError
from cluster_ds.models.loading import DataRequirements, load_model
from cluster_ds.models.packed.architectures import TESTED_ARCHITECTURES, needs_no_check
from cluster_ds.models.packed.batch import PackedBatch
from cluster_ds.models.packed.model import PackedModel
from cluster_ds.models.packed.support_check import try_packing
from tests.models.packed.test_model import EXAMPLES, assert_same_losses_and_gradients
from tests.support import reference, tiny


@pytest.fixture
def load(tmp_path):
    def run(architecture, dtype="float32", longest_row=31, **settings):
        folder = tiny.save_model(tmp_path, architecture, **settings)
        config = Config(model=ModelConfig(name=str(folder), dtype=dtype))
        return load_model(config, Workers(), DataRequirements(longest_row))

    return run


def assert_exact(model, folder):
    batches = [
        PackedBatch.of(rows)
        for rows in ([EXAMPLES] if model.uses_fast_path else zip(EXAMPLES, strict=True))
    ]
    assert_same_losses_and_gradients(reference.load(folder), model, batches)


@pytest.mark.parametrize("architecture", ["olmo2", "starcoder2"])
def test_an_architecture_that_passes_takes_packed_rows(load, tmp_path, architecture):
    assert load(architecture, "bfloat16").uses_fast_path
    model = load(architecture)

    assert model.uses_fast_path
    assert_exact(model, tmp_path)


LONGROPE = {
    "rope_type": "longrope",
    "rope_theta": 1e4,
    "short_factor": [1.0] * 4,
    "long_factor": [4.0] * 4,
    "original_max_position_embeddings": 16,
}


@pytest.mark.parametrize(
    ("architecture", "settings", "reason"),
    [
        ("mamba", {}, "carries state"),
        ("bloom", {}, "cannot be replaced"),
        ("starcoder2", {"sliding_window": 30}, "over 30 tokens"),
        (
            "phi3",
            {"rope_parameters": LONGROPE, "original_max_position_embeddings": 16},
            "over 16 tokens",
        ),
    ],
)
def test_an_architecture_that_cannot_pack_falls_back_with_a_notice(
    load, log, tmp_path, architecture, settings, reason
):
    model = load(architecture, **settings)

    assert not model.uses_fast_path
    assert model.chunks_loss
    assert reason in log.text
    assert_exact(model, tmp_path)


def test_a_model_that_keeps_float32_states_has_its_loss_chunked_in_bfloat16(load):
    assert load("mamba", "bfloat16").chunks_loss


def leak(self, forward, states):
    return forward(self, states) + 0.01 * states.cumsum(1)


def count_positions(self, forward, states):
    return (
        forward(self, states)
        + torch.arange(states.size(1))[:, None].to(states) * self.up_proj.weight[0]
    )


def scale_logits(self, forward, *arguments, **options):
    output = forward(self, *arguments, **{**options, "labels": None})
    output.logits = output.logits * 1.05
    if (labels := options.get("labels")) is not None:
        output.loss = self.loss_function(output.logits, labels, vocab_size=tiny.VOCABULARY)
    return output


def cap_logits(self, forward, *arguments, **options):
    """The cap is too high to show in the logits of random tokens."""
    output = forward(self, *arguments, **options)
    output.logits = output.logits.clamp(max=30)
    return output


def halve_head_input(self, forward, *arguments, **options):
    with self.lm_head.register_forward_pre_hook(lambda _, inputs: inputs[0] / 2, prepend=True):
        return forward(self, *arguments, **options)


@pytest.mark.parametrize("dtype", ["float32", "bfloat16"])
@pytest.mark.parametrize(
    ("module", "quirk", "reason"),
    [
        (olmo2.Olmo2MLP, leak, "state leaks"),
        (olmo2.Olmo2MLP, count_positions, "differs from the same row alone"),
        (olmo2.Olmo2ForCausalLM, scale_logits, "reshapes its logits"),
        (olmo2.Olmo2ForCausalLM, cap_logits, "reshapes its logits"),
        (olmo2.Olmo2ForCausalLM, halve_head_input, "on their way to the head"),
    ],
)
def test_a_quirk_that_no_setting_shows_is_caught(
    load, log, tmp_path, monkeypatch, module, quirk, reason, dtype
):
    forward = module.forward
    monkeypatch.setattr(module, "forward", lambda self, *a, **k: quirk(self, forward, *a, **k))
    model = load("olmo2", dtype)

    assert not model.uses_fast_path
    assert model.chunks_loss == (module is olmo2.Olmo2MLP)
    assert reason in log.text
    if dtype == "float32":
        assert_exact(model, tmp_path)


def test_a_model_that_reads_ahead_is_refused(load):
    with pytest.raises(UserError, match="not a causal language model"):
        load("roberta")


@pytest.mark.parametrize(
    ("architecture", "settings"),
    [("llama", {"is_causal": False}), ("gemma3_text", {"use_bidirectional_attention": True})],
)
def test_so_is_a_tested_architecture_that_is_set_to(load, architecture, settings):
    with pytest.raises(UserError, match="not a causal language model"):
        load(architecture, **settings)


@pytest.mark.parametrize(
    ("architecture", "settings"),
    [
        ("llama", {"logit_scale": 0.3}),
        ("qwen3", {"final_logit_softcapping": 2.0}),
        ("gemma3_text", {"logits_scaling": 4.0}),
        ("llama", {"sliding_window": 5, "attn_logit_softcapping": 0.1}),
        ("llama", {"attention_bias": True, "mlp_bias": True, "hidden_act": "gelu_new"}),
        ("gpt2", {"scale_attn_by_inverse_layer_idx": True, "reorder_and_upcast_attn": True}),
        ("gpt2", {"scale_attn_weights": False}),
        ("gpt_neox", {"use_parallel_residual": False}),
        ("phi", {"qk_layernorm": True}),
        ("cohere", {"use_qk_norm": True}),
        ("granite", {"embedding_multiplier": 3.0, "residual_multiplier": 0.4}),
        ("qwen3_moe", {"mlp_only_layers": [1], "use_sliding_window": True, "sliding_window": 5}),
    ],
)
def test_a_configs_options_count_only_as_they_do_for_transformers(
    load, tmp_path, architecture, settings
):
    model = load(architecture, **settings)

    assert model.uses_fast_path
    assert_exact(model, tmp_path)


@pytest.mark.parametrize("architecture", sorted(TESTED_ARCHITECTURES))
def test_an_ordinary_config_costs_no_check(architecture):
    assert needs_no_check(tiny.make_model(architecture))


def test_dynamic_positions_are_packed_only_within_the_original_context(load, log):
    rope = {"rope_type": "dynamic", "rope_theta": 1e4, "factor": 4.0}
    settings = {"rope_parameters": rope, "max_position_embeddings": 30}

    assert load("llama", longest_row=30, **settings).uses_fast_path
    assert not load("llama", **settings).uses_fast_path
    assert "over 30 tokens" in log.text


def test_a_models_own_code_is_checked_whatever_its_model_type():
    class OwnLlama(LlamaForCausalLM):
        def forward(self, *arguments, **options):
            return scale_logits(self, LlamaForCausalLM.forward, *arguments, **options)

    model = PackedModel(OwnLlama(tiny.make_model().config).eval())
    config = Config(model=ModelConfig(dtype="float32"))

    assert not model.uses_fast_path
    assert "reshapes its logits" in try_packing(model, config, Workers(), 31)


def test_an_unknown_input_of_attention_rules_out_packing_however_faint_it_is(
    load, log, monkeypatch
):
    forward, bias = olmo2.Olmo2Attention.forward, torch.zeros(1)
    monkeypatch.setattr(
        olmo2.Olmo2Attention, "forward", lambda *a, **k: forward(*a, **k, score_bias=bias)
    )

    assert not load("olmo2", "bfloat16").uses_fast_path
    assert "score_bias" in log.text


def with_quirk(monkeypatch, experts, quirk):
    forward = experts.forward

    def changed(self, states, choices, weights):
        return quirk(forward(self, states, choices, weights), states, choices)

    monkeypatch.setattr(experts, "forward", changed)


@pytest.mark.parametrize(
    ("architecture", "experts", "size"),
    [("olmoe", OlmoeExperts, 0.005), ("gpt_oss", GptOssExperts, 2)],
)
def test_experts_whose_rounding_depends_on_the_other_tokens_are_no_leak(
    load, monkeypatch, architecture, experts, size
):
    def rounding(output, states, choices):
        """As a kernel that is chosen by an expert's count of tokens, magnified by deep layers."""
        generator = torch.Generator().manual_seed(int(choices.sum()))
        return (output * (1 + size * torch.randn(output.shape, generator=generator))).to(output)

    with_quirk(monkeypatch, experts, rounding)

    assert load(architecture, "bfloat16", initializer_range=0.1).uses_fast_path


def test_a_faint_leak_through_the_experts_is_caught_in_bfloat16(load, log, monkeypatch):
    with_quirk(monkeypatch, OlmoeExperts, lambda out, states, _: out + 1e-20 * states.cumsum(0))

    assert not load("olmoe", "bfloat16").uses_fast_path
    assert "state leaks" in log.text
