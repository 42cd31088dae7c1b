"""Architectures outside the tested ones are checked at start-up, and never get a wrong loss."""

import pytest
import torch
from transformers.models.olmo2 import modeling_olmo2 as olmo2

from cluster_ds.config import Config, ModelConfig
from cluster_ds.distributed.workers import Workers
from cluster_ds.errors import UserError
from cluster_ds.models.loading import DataRequirements, load_model
from cluster_ds.models.packed.batch import PackedBatch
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
