import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from torch.utils._python_dispatch import TorchDispatchMode

from cluster_ds.models.packed import chunked_loss
from cluster_ds.models.packed.architectures import TESTED_ARCHITECTURES
from cluster_ds.models.packed.batch import PackedBatch
from cluster_ds.models.packed.model import PackedModel
from tests.support import reference, tiny

EXAMPLES = tiny.random_examples([12, 2, 31, 7])


@pytest.fixture(autouse=True)
def _several_slices(monkeypatch):
    monkeypatch.setitem(chunked_loss._SCORING_SLICE, "cpu", 1)
    monkeypatch.setitem(chunked_loss._TRAINING_SLICE, "cpu", 7 * tiny.VOCABULARY)
    monkeypatch.setattr(chunked_loss, "_BLOCK_COLUMNS", 150)
    monkeypatch.setattr(chunked_loss, "prefers_onednn", lambda: True)


def assert_same_losses_and_gradients(original, model, batches, tolerance=1e-5):
    expected = torch.stack([reference.row_loss(original, e.input_ids, e.labels) for e in EXAMPLES])
    (0.3 * expected.sum()).backward()

    with torch.no_grad():
        losses = torch.cat([-batch.row_means(model(batch).log_probs) for batch in batches])
    total = sum(model(batch, 0.3).total for batch in batches)
    total.backward()

    assert losses.tolist() == pytest.approx(expected.tolist(), rel=tolerance)
    assert total.item() == pytest.approx(0.3 * expected.sum().item(), rel=tolerance)
    got, wanted = (
        torch.cat([p.grad.flatten().cpu() for p in m.parameters()]) for m in (model, original)
    )
    assert (got - wanted).norm() < tolerance * wanted.norm()


@pytest.mark.parametrize("architecture", sorted(TESTED_ARCHITECTURES))
def test_packed_rows_get_the_loss_and_gradient_they_have_alone(architecture):
    model = PackedModel(tiny.make_model(architecture))

    assert model.uses_fast_path
    assert_same_losses_and_gradients(
        tiny.make_model(architecture), model, [PackedBatch.of(EXAMPLES)]
    )


def test_another_architecture_goes_one_row_at_a_time():
    model = PackedModel(tiny.make_model("bloom"))

    assert model.token_budget(2048) == 1
    batches = [PackedBatch.of([example]) for example in EXAMPLES]
    assert_same_losses_and_gradients(tiny.make_model("bloom"), model, batches)


def test_a_filler_leaves_every_gradient_zero():
    model = PackedModel(tiny.make_model("phi"))
    model(PackedBatch.of([]), 0.0).total.backward()

    assert all((parameter.grad == 0).all() for parameter in model.parameters())


class LargestTensor(TorchDispatchMode):
    elements = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor) and not function.is_view:
            self.elements = max(self.elements, result.numel())
        return result


@pytest.mark.parametrize("row_weight", [None, 1.0])
def test_a_batchs_full_logits_never_exist(row_weight):
    model = PackedModel(tiny.make_model(vocab_size=5000))
    batch = PackedBatch.of(tiny.random_examples([40] * 20))
    with LargestTensor() as largest, torch.set_grad_enabled(row_weight is not None):
        model(batch, row_weight)

    assert largest.elements < len(batch.targets) * 5000 / 10


def test_float16_keeps_the_gradient_of_a_lightly_weighted_row():
    hidden, weight = torch.randn(2, 64, 32, generator=torch.Generator().manual_seed(0))
    targets, token_weights, scale = torch.arange(64), torch.full((64,), 1e-8), 2.0**15
    exact = [tensor.clone().requires_grad_() for tensor in (hidden, weight)]
    half = [tensor.half().requires_grad_() for tensor in (hidden, weight)]

    losses = torch.nn.functional.cross_entropy(exact[0] @ exact[1].T, targets, reduction="none")
    (losses @ token_weights * scale).backward()
    total, _ = chunked_loss.WeightedLoss.apply(
        *half, None, chunked_loss.LogitTransform(), targets, token_weights
    )
    (total * scale).backward()

    for got, wanted in zip(half, exact, strict=True):
        assert (got.grad - wanted.grad).norm() < 0.01 * wanted.grad.norm()


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    vocabulary=st.sampled_from([2, 149, 150, 151, 300, 701]),
    tokens=st.integers(1, 40),
    sharpness=st.sampled_from([0.1, 1, 30]),  # at 30, most probabilities underflow
    softcap=st.sampled_from([None, 20.0]),
    seed=st.integers(0, 2**31),
)
def test_blocks_of_the_vocabulary_give_the_cross_entropys_gradient(
    vocabulary, tokens, sharpness, softcap, seed
):
    torch.manual_seed(seed)
    ours = sharpness * torch.randn(tokens, 8), torch.randn(vocabulary, 8), torch.randn(vocabulary)
    targets, token_weights = torch.randint(vocabulary, (tokens,)), torch.rand(tokens)
    exact = [tensor.requires_grad_().detach().double().requires_grad_() for tensor in ours]
    logits = 0.5 * torch.nn.functional.linear(*exact)
    logits = softcap * torch.tanh(logits / softcap) if softcap else logits
    losses = torch.nn.functional.cross_entropy(logits, targets, reduction="none")
    (losses @ token_weights.double()).backward()

    transform = chunked_loss.LogitTransform(0.5, softcap)
    total, log_probs = chunked_loss.WeightedLoss.apply(*ours, transform, targets, token_weights)
    total.backward()

    assert (-log_probs).tolist() == pytest.approx(losses.tolist(), rel=1e-5, abs=2e-5)
    for got, wanted in zip(ours, exact, strict=True):
        assert (got.grad - wanted.grad).norm() < 1e-4 * wanted.grad.norm() + 1e-5
