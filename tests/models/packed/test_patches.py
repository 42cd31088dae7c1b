"""A patched model gives the same results as the original."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.utils.flop_counter import FlopCounterMode

from cluster_ds.config import Config, PeftConfig, with_overrides
from cluster_ds.data.examples import Example
from cluster_ds.distributed.workers import Workers
from cluster_ds.models.cpu_kernels import onednn_matmul
from cluster_ds.models.cpu_kernels.attention import BlockedAttention
from cluster_ds.models.loading import load_model
from cluster_ds.models.lora import add_lora
from cluster_ds.models.packed.architectures import TESTED_ARCHITECTURES
from cluster_ds.models.packed.batch import PackedBatch
from cluster_ds.models.packed.model import PackedModel
from tests.models.packed.test_model import EXAMPLES, assert_same_losses_and_gradients
from tests.support import forked, reference, tiny
from tests.support.commands import sweep
from tests.training import test_equivalence as equivalence

needs_onednn = pytest.mark.skipif(not torch.backends.mkldnn.is_available(), reason="needs oneDNN")
# Forces oneDNN, even for tiny matrices and on any make of CPU.
ON_ONEDNN = """
from cluster_ds.models.cpu_kernels import onednn_matmul
onednn_matmul._LEAST_WORK, onednn_matmul.prefers_onednn = 1, lambda: True
"""


@pytest.fixture
def onednn(monkeypatch):
    monkeypatch.setattr(onednn_matmul, "_LEAST_WORK", 1)
    monkeypatch.setattr(onednn_matmul, "_TRANSPOSED_ELEMENTS", 1)
    monkeypatch.setattr(onednn_matmul, "prefers_onednn", lambda: True)


@needs_onednn
@pytest.mark.parametrize("architecture", ["gpt2", "llama", "phi"])
def test_onednn_gives_the_same_losses_and_gradients(onednn, architecture):
    model = PackedModel(tiny.make_model(architecture))
    with torch.profiler.profile() as profile:
        assert_same_losses_and_gradients(
            tiny.make_model(architecture), model, [PackedBatch.of(EXAMPLES)]
        )

    assert any(event.key.startswith("mkldnn::") for event in profile.key_averages())


@needs_onednn
@pytest.mark.parametrize("least_work", [1, 2**40])  # on oneDNN, and on torch's own kernel
@pytest.mark.parametrize("shape", [(5, 600, 9), (40, 600, 9), (40, 9, 600), (40, 30, 2)])
def test_a_weights_gradient_is_returned_written_or_added(onednn, monkeypatch, least_work, shape):
    monkeypatch.setattr(onednn_matmul, "_LEAST_WORK", least_work)
    tokens, outputs, inputs = shape
    torch.manual_seed(0)
    a, b = (torch.randint(-9, 10, (tokens, width)) for width in (outputs, inputs))
    product, factors = a.T @ b, (a.float(), b.float())  # whole numbers, so that nothing is rounded
    returned, out = onednn_matmul.weight_grad(*factors), torch.full(product.shape, torch.nan)

    assert returned.is_contiguous() and returned.tolist() == product.tolist()
    onednn_matmul.weight_grad(*factors, out)
    assert out.tolist() == product.tolist()
    onednn_matmul.weight_grad(*factors, out, adds=True)
    assert out.tolist() == (2 * product).tolist()


@needs_onednn
def test_on_onednn_the_weights_equal_the_replay(model_dir, data_file, tmp_path):
    shared = {**equivalence.SHARED, "model.name": model_dir, "data.path": data_file}
    lora = {**equivalence.LORA, **equivalence.CHECKPOINTING}
    cases = equivalence.on_stages({"full": {}, "lora": lora}, (3,))
    runs = sweep(2, cases, shared, tmp_path, forked.train, prelude=ON_ONEDNN)

    for run in runs.values():
        assert reference.Replay(run, tiny.ROWS).error < equivalence.TOLERANCE


def with_prompt(prompt, response=3):
    ids = np.random.default_rng(prompt).integers(tiny.VOCABULARY, size=prompt + response)
    return Example(0, ids.astype(np.int32), np.arange(len(ids)) >= prompt)


@pytest.mark.parametrize("architecture", sorted(TESTED_ARCHITECTURES))
def test_long_prompts_that_the_last_layer_skips_change_nothing(architecture):
    rows = [with_prompt(40), with_prompt(1), with_prompt(9, response=1)]
    original, model = tiny.make_model(architecture), PackedModel(tiny.make_model(architecture))
    expected = torch.stack(
        [reference.row_loss(original, row.input_ids, row.labels) for row in rows]
    )
    (expected @ torch.tensor([1.0, 2, 3])).backward()

    loss = model(PackedBatch.of(rows), torch.tensor([1.0, 2, 3]))
    loss.total.backward()

    assert loss.rows.tolist() == pytest.approx(expected.tolist(), rel=1e-5)
    got, wanted = (torch.cat([p.grad.flatten() for p in m.parameters()]) for m in (model, original))
    assert (got - wanted).norm() < 1e-5 * wanted.norm()


@pytest.mark.parametrize("peft", ["none", "lora"])
def test_a_prompt_token_costs_the_last_layer_only_its_key_and_value(peft):
    model = PackedModel(tiny.make_model("llama", num_hidden_layers=1))
    if peft == "lora":
        add_lora(model, PeftConfig(method="lora", r=2), seed=0)

    def multiplications(prompt):
        with FlopCounterMode(display=False) as counter, torch.no_grad():
            model(PackedBatch.of([with_prompt(prompt)]))
        return counter.get_flop_counts()["Global"][torch.ops.aten.mm] / 2

    projection = 32 * 16 + (peft == "lora") * 2 * (32 + 16)
    assert multiplications(21) - multiplications(20) == 2 * projection


@pytest.mark.parametrize("architecture", ["gpt2", "llama"])
def test_an_unpacked_model_is_the_original_to_the_last_bit(onednn, architecture):
    model, ids = PackedModel(tiny.make_model(architecture)), torch.arange(24).view(2, 12)
    model(PackedBatch.of(EXAMPLES), 1.0)

    assert torch.equal(model.unpacked()(ids).logits, tiny.make_model(architecture)(ids).logits)


def test_a_loaded_model_keeps_its_patches_across_eval_and_train(tmp_path):
    settings = {"model.name": str(tiny.save_model(tmp_path, "gpt2")), "model.dtype": "float32"}
    model = load_model(with_overrides(Config(), settings), Workers()).eval().train()
    with torch.profiler.profile() as profile:
        model(PackedBatch.of(EXAMPLES), 1.0)

    assert {event.key for event in profile.key_averages()} & {"aten::gelu", "aten::tanh"} == {
        "aten::gelu"
    }


def test_dropout_drops_its_share_independently_and_keeps_the_mean():
    layer = PackedModel(tiny.make_model("gpt2", embd_pdrop=0.25)).transformer.transformer.drop
    states = torch.ones(999, 333)
    assert torch.equal(layer(states), states)

    torch.manual_seed(0)
    dropped = layer.train()(states).flatten()
    assert dropped.unique().tolist() == pytest.approx([0, 4 / 3])
    assert dropped.mean().item() == pytest.approx(1, abs=0.005)
    for apart in 1, 2, 3:  # four elements share a draw
        assert (dropped[apart:] * dropped[:-apart]).mean().item() == pytest.approx(1, abs=0.01)


@settings(max_examples=30)
@given(st.integers(1, 230), st.integers(0, 120), st.sampled_from([0, 0.125, 0.5]))
def test_attention_with_dropout_is_the_formula_under_the_same_draws(queries, earlier, p):
    length = earlier + queries
    torch.manual_seed(0)
    inputs = [torch.randn(2, n, 4, requires_grad=True) for n in (queries, length, length)]
    (query, key, value), upstream = inputs, torch.randn(2, queries, 4)

    def attend(value):
        torch.manual_seed(1)
        return BlockedAttention.apply(query, key, value, 0.7, p)

    kept = attend(torch.eye(length).expand(2, -1, -1)) != 0  # the weights themselves
    future = torch.ones(queries, length).triu(earlier + 1).bool()
    weights = (0.7 * query @ key.mT).masked_fill(future, -torch.inf).softmax(-1)
    expected, got = (weights * kept / (1 - p)) @ value, attend(value)

    torch.testing.assert_close(got, expected)
    grads = [torch.autograd.grad(output, inputs, upstream) for output in (got, expected)]
    torch.testing.assert_close(*grads, atol=1e-4, rtol=1e-4)
    visible = kept[:, ~future].float()
    assert visible.mean().item() == pytest.approx(1 - p, abs=2.5 / visible.numel() ** 0.5)


def test_a_model_with_attention_dropout_trains_on_the_same_function():
    """The dropout rate is so low that nothing is dropped."""
    model = PackedModel(tiny.make_model("llama", attention_dropout=1e-9)).train()

    assert_same_losses_and_gradients(tiny.make_model("llama"), model, [PackedBatch.of(EXAMPLES)])
