"""Rows that share prefixes in a tree get the loss and the gradient that they have alone."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from cluster_ds.config import PeftConfig
from cluster_ds.data.examples import Example
from cluster_ds.models.lora import add_lora
from cluster_ds.models.packed.architectures import (
    HYBRID_DECODERS,
    TESTED_ARCHITECTURES,
    active_dropout,
)
from cluster_ds.models.packed.attention import packed_attention
from cluster_ds.models.packed.batch import PackedBatch
from cluster_ds.models.packed.chunked_loss import LogitTransform
from cluster_ds.models.packed.model import PackedModel
from cluster_ds.models.packed.tree.layout import Tree
from cluster_ds.selection.embeddings import gradient_proxy
from tests.support import reference, tiny
from tests.support.live_tensors import LiveTensors

EXAMPLES = tiny.forked_examples(12)
CHECKED = ["olmo2", "starcoder2", "gemma4_text", "llama4_text", "ministral3"]


def packed(architecture, **settings):
    model = PackedModel(tiny.make_model(architecture, **settings))
    if not model.uses_fast_path:
        model.chunk_loss(LogitTransform.of(model.transformer.config))
        model.pack_rows(True)
    return model


def gradient(model):
    return torch.cat([p.grad.flatten() for p in model.parameters() if p.requires_grad])


def assert_same_as_alone(original, model, examples=EXAMPLES):
    weights = torch.linspace(0.2, 1.5, len(examples))
    alone = torch.stack([reference.row_loss(original, e.input_ids, e.labels) for e in examples])
    (alone @ weights).backward()
    wanted = gradient(original)
    model.zero_grad()

    batch = PackedBatch.of(examples, shares_prefixes=True)
    loss = model(batch, weights)
    loss.total.backward()

    assert batch.input_ids.numel() == reference.distinct_prefixes(e.input_ids for e in examples)
    assert loss.rows.tolist() == pytest.approx(alone.tolist(), rel=2e-5)
    assert (gradient(model) - wanted).norm() < 2e-5 * wanted.norm()


@pytest.mark.parametrize("architecture", [*sorted(TESTED_ARCHITECTURES), *CHECKED])
def test_every_architecture_with_its_windows_and_grouped_keys(architecture):
    assert_same_as_alone(tiny.make_model(architecture), packed(architecture))


@settings(max_examples=25)
@given(st.integers(1, 10), st.integers(0, 9999), st.sampled_from(["llama", "mistral"]))
def test_any_tree(n_rows, seed, architecture):
    examples = tiny.forked_examples(n_rows, seed, run=1 + seed % 7)
    assert_same_as_alone(tiny.make_model(architecture), packed(architecture), examples)


@pytest.mark.parametrize("reentrant", [False, True])
@pytest.mark.parametrize("architecture", ["llama", "qwen3"])
def test_lora_under_gradient_checkpointing(architecture, reentrant):
    original, model = PackedModel(tiny.make_model(architecture), False), packed(architecture)
    for each in original, model:
        add_lora(each, PeftConfig(method="lora", r=4), seed=0)
        torch.manual_seed(1)
        for parameter in filter(lambda p: p.requires_grad, each.parameters()):
            torch.nn.init.normal_(parameter, std=0.05)
    model.checkpoint_activations(reentrant)

    assert_same_as_alone(original.causal_lm, model.train())


def test_each_row_gets_its_own_embedding():
    batch = PackedBatch.of(EXAMPLES, shares_prefixes=True)
    with torch.no_grad():
        embeddings = gradient_proxy(batch, packed("llama")(batch))

    expected = [reference.embedding(tiny.make_model(), e.input_ids, e.labels) for e in EXAMPLES]
    assert batch.target_index is not None, "the rows must train a token that they share"
    np.testing.assert_allclose(embeddings, expected, atol=1e-5)


def test_the_backward_pass_draws_the_dropout_masks_of_the_forward_pass():
    tree, _ = Tree.of([e.input_ids for e in EXAMPLES])
    generator = torch.Generator().manual_seed(0)
    query, key, value, grad = torch.randn(4, 1, 2, sum(tree.lengths), 8, generator=generator)
    options = {"row_lengths": tree.lengths, "tree": tree, "dropout": 0.5}

    output, _ = packed_attention(None, query, key, value.requires_grad_(), None, **options)
    total = (output * grad.transpose(1, 2)).sum()
    total.backward()

    # Under given masks the output is linear in the values.
    assert (value.grad * value).sum().item() == pytest.approx(total.item(), rel=1e-4)


@pytest.mark.parametrize("architecture", ["llama", "gemma2"])  # a soft cap has its keys gathered
def test_memory_does_not_grow_with_the_rows_times_the_prefix(architecture):
    def held(n_rows):
        ids = [np.int32([*range(200), row, 1]) for row in range(n_rows)]
        rows = [Example(0, each, np.arange(202) > 200) for each in ids]
        model = packed(architecture)
        with LiveTensors() as live:
            model(PackedBatch.of(rows, True), 1.0).total.backward()
        return live.peak

    assert held(20) < 1.5 * held(2)


@pytest.mark.parametrize("architecture", ["bloom", "mamba", *sorted(HYBRID_DECODERS)[:2]])
def test_a_model_with_state_or_off_the_fast_path_shares_nothing(architecture):
    is_hybrid = architecture in HYBRID_DECODERS
    model = packed(architecture) if is_hybrid else PackedModel(tiny.make_model(architecture))

    assert not model.shares_prefixes


@pytest.mark.parametrize(
    ("architecture", "settings", "lora_dropout", "expected"),
    [
        ("llama", {}, 0.0, None),
        ("gpt2", {"summary_first_dropout": 0.1}, 0.0, None),
        ("gpt_neox", {"classifier_dropout": 0.1}, 0.0, None),
        ("llama", {"attention_dropout": 0.1}, 0.0, "attention_dropout=0.1"),
        ("gpt2", {"embd_pdrop": 0.2}, 0.0, "embd_pdrop=0.2"),
        ("mixtral", {"router_jitter_noise": 0.1}, 0.0, "router_jitter_noise=0.1"),
        ("llama", {}, 0.05, "peft.dropout=0.05"),
    ],
)
def test_dropout_is_named_where_training_applies_it(architecture, settings, lora_dropout, expected):
    model = packed(architecture, **settings)
    add_lora(model, PeftConfig(method="lora", dropout=lora_dropout), seed=0)

    assert active_dropout(model.decoder) == expected
