"""No state passes between packed sequences, whatever a kernel does with their bounds.

The GPU kernels cannot run here. Each stand-in for one takes the bounds under the same name.
"""

from itertools import pairwise

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from transformers.models.falcon_h1 import modeling_falcon_h1 as falcon_h1
from transformers.models.lfm2 import modeling_lfm2 as lfm2
from transformers.models.qwen3_5 import modeling_qwen3_5 as qwen3_5

from cluster_ds.errors import UserError
from cluster_ds.models.packed.batch import PackedBatch
from cluster_ds.models.packed.recurrence import missing_packages, require_backward
from tests.models.packed.test_architectures import (
    ROWS,
    assert_trains_as_each_row_alone,
    checked,
    packed,
)
from tests.support import reference, tiny

KERNELS = [
    ("lfm2", lfm2, "causal_conv1d_fn"),
    ("qwen3_5_text", qwen3_5, "causal_conv1d_fn"),
    ("qwen3_5_text", qwen3_5, "torch_chunk_gated_delta_rule"),
    ("falcon_h1", falcon_h1, "mamba2_chunk_scan"),
]
PACKAGES = {
    "causal_conv1d_fn": "causal-conv1d",
    "torch_chunk_gated_delta_rule": "flash-linear-attention",
    "mamba2_chunk_scan": "mamba-ssm",
}


def stand_in(module, name, honours_bounds, calls):
    kernel, dim = getattr(module, name), 2 if name == "causal_conv1d_fn" else 1

    def run(*args, seq_idx=None, cu_seqlens=None, **kwargs):
        tokens = args[0].size(dim)
        if seq_idx is not None:
            assert (seq_idx.shape, seq_idx.dtype) == ((1, tokens), torch.int32)
            assert dim == 1 or args[0].stride(1) == 1
            cu_seqlens = torch.searchsorted(seq_idx[0], torch.arange(seq_idx.max() + 2))
        calls.append(tokens)
        if cu_seqlens is None or not honours_bounds:
            return kernel(*args, **kwargs)

        def cut(value, start, stop):
            is_per_token = torch.is_tensor(value) and value.dim() > 2
            return value.narrow(dim, start, stop - start) if is_per_token else value

        results = [
            kernel(*(cut(a, *span) for a in args), **{k: cut(v, *span) for k, v in kwargs.items()})
            for span in pairwise(cu_seqlens.tolist())
        ]
        if isinstance(results[0], tuple):
            return torch.cat([output for output, _ in results], dim), None
        return torch.cat(results, dim)

    return run


@pytest.mark.parametrize("honours_bounds", [True, False])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize(("architecture", "module", "name"), KERNELS)
def test_a_kernel_is_given_the_bounds_only_if_it_honours_them(
    monkeypatch, architecture, module, name, dtype, honours_bounds
):
    calls, lengths = [], [len(row.input_ids) for row in ROWS]
    monkeypatch.setattr(module, name, stand_in(module, name, honours_bounds, calls))
    model, reason = checked(tiny.make_model(architecture).to(dtype))
    calls.clear()
    model(PackedBatch.of(ROWS))

    assert reason is None
    assert (PACKAGES[name] in missing_packages(model.decoder)) != honours_bounds
    assert set(calls) == ({sum(lengths)} if honours_bounds else set(lengths))
    if dtype == torch.float32:
        assert_trains_as_each_row_alone(model, tiny.make_model(architecture))


def test_a_kernel_whose_backward_pass_fails_is_named_at_the_start(monkeypatch):
    name = "torch_chunk_gated_delta_rule"
    kernel = stand_in(qwen3_5, name, honours_bounds=True, calls=[])

    def refuse(gradient):
        raise RuntimeError("This Triton miscompiles it.")

    def forward_only(*args, **kwargs):
        output, state = kernel(*args, **kwargs)
        if output.requires_grad:
            output.register_hook(refuse)
        return output, state

    require_backward(packed("qwen3_5_text").decoder)
    monkeypatch.setattr(qwen3_5, name, forward_only)
    with pytest.raises(UserError, match=r"flash-linear-attention fails.* miscompiles"):
        require_backward(packed("qwen3_5_text").decoder)


def test_a_leak_far_below_rounding_is_caught(monkeypatch):
    forward = qwen3_5.Qwen3_5GatedDeltaNet.forward

    def leaky(self, hidden_states, **kwargs):
        return forward(self, hidden_states, **kwargs) + 1e-20 * hidden_states.cumsum(1)

    monkeypatch.setattr(qwen3_5.Qwen3_5GatedDeltaNet, "forward", leaky)
    model, reason = checked(tiny.make_model("qwen3_5_text"))

    assert "state leaks" in reason
    assert (model.uses_fast_path, model.chunks_loss, model.patches) == (False, True, None)


def test_a_layer_that_does_not_pass_the_lengths_on_is_caught(monkeypatch):
    forward = lfm2.Lfm2ShortConv.forward
    monkeypatch.setattr(
        lfm2.Lfm2ShortConv, "forward", lambda self, hidden_states, **_: forward(self, hidden_states)
    )

    assert "state leaks" in checked(tiny.make_model("lfm2"))[1]


def test_mambas_fused_training_kernel_never_sees_packed_rows(monkeypatch):
    calls = []
    monkeypatch.setattr(
        falcon_h1, "mamba2_split_conv1d_scan_combined", lambda *_, **__: calls.append(1)
    )
    model = packed("falcon_h1").train()
    model(PackedBatch.of(ROWS), 1.0)
    assert not calls

    model.unpacked().train()(torch.arange(5)[None], use_cache=False)
    assert calls


@pytest.mark.parametrize("architecture", ["qwen3_next", "granitemoehybrid", "llama4_text"])
def test_any_lengths_give_each_row_its_own_loss(architecture):
    model, original = packed(architecture), tiny.make_model(architecture)

    @settings(max_examples=8)
    @given(st.lists(st.integers(2, 80), min_size=1, max_size=5))
    @torch.no_grad()
    def check(lengths):
        batch = PackedBatch.of(rows := tiny.random_examples(lengths))
        expected = [reference.row_loss(original, r.input_ids, r.labels).item() for r in rows]
        assert (-batch.row_means(model(batch).log_probs)).tolist() == pytest.approx(expected, 1e-5)

    check()
