"""Which kernel is chosen, and what it is given. test_simulated_device.py checks the values."""

import sys
from functools import partial
from importlib.machinery import ModuleSpec
from types import SimpleNamespace

import pytest
import torch
from transformers import AutoConfig

from cluster_ds.models.packed import varlen
from cluster_ds.models.packed.attention import attention_kernel, packed_attention

torch_varlen = pytest.importorskip("torch.nn.attention.varlen", reason="torch 2.9 lacks it.")
CUDA, BFLOAT16 = torch.device("cuda"), torch.bfloat16


@pytest.fixture
def gpu(monkeypatch):
    """Sets the GPU's generation, and whether flash-attn is there. Returns flash-attn's calls."""

    def pretend(capability=(9, 0), flash_attn=False):
        calls = []

        def record(query, *args, **kwargs):
            calls.append((query, *args, kwargs))
            return query

        module = SimpleNamespace(flash_attn_varlen_func=record, __spec__=ModuleSpec("flash", None))
        monkeypatch.setitem(sys.modules, "flash_attn", module if flash_attn else None)
        monkeypatch.setattr(varlen, "compute_capability", lambda device: capability)
        return calls

    caches = varlen.choose_kernel, varlen._varlen_arguments
    for cached in caches:
        cached.cache_clear()
    yield pretend
    for cached in caches:
        cached.cache_clear()


def attend(device="meta", **options):
    """Attends over rows of 3 and 7 tokens, with 4 query heads and 2 key heads of width 16."""
    states = [torch.ones(1, n, 10, 16, device=device, dtype=BFLOAT16) for n in (4, 2, 2)]
    states = [each.requires_grad_() for each in states]
    output, _ = packed_attention(torch.nn.Module(), *states, None, row_lengths=(3, 7), **options)
    return output, states


@pytest.mark.parametrize(
    ("model", "settings", "capability", "dtype", "alone", "with_flash_attn"),
    [
        ("llama", {}, (8, 0), BFLOAT16, "varlen_attn", "varlen_attn"),
        ("mistral", {}, (12, 0), torch.float16, "varlen_attn", "varlen_attn"),
        ("llama", {}, (9, 0), torch.float32, "SDPA", "SDPA"),
        ("llama", {}, (7, 5), torch.float16, "SDPA", "SDPA"),
        ("llama", {"head_dim": 100}, (9, 0), BFLOAT16, "SDPA", "flash-attn"),
        ("llama", {"head_dim": 224}, (8, 9), BFLOAT16, "SDPA", "SDPA"),
        ("llama", {"head_dim": 256}, (8, 9), BFLOAT16, "varlen_attn", "varlen_attn"),
        ("gpt2", {}, (9, 0), BFLOAT16, "SDPA", "flash-attn"),
        ("gemma2", {}, (9, 0), BFLOAT16, "SDPA", "flash-attn"),
        ("gemma2", {"attention_dropout": 0.1}, (9, 0), BFLOAT16, "SDPA", "SDPA"),
        ("gemma4", {}, (9, 0), BFLOAT16, "varlen_attn and SDPA", "varlen_attn and SDPA"),
        ("deepseek_v3", {}, (9, 0), BFLOAT16, "SDPA", "SDPA"),
    ],
)
def test_the_kernel_suits_the_model_and_the_gpu(
    gpu, model, settings, capability, dtype, alone, with_flash_attn
):
    config = AutoConfig.for_model(model, **settings)
    for flash_attn, expected in (False, alone), (True, with_flash_attn):
        varlen.choose_kernel.cache_clear()
        gpu(capability, flash_attn)

        assert attention_kernel(CUDA, dtype, config) == expected


@pytest.mark.parametrize("window", [None, 5])
def test_torchs_varlen_attn_takes_the_arguments_forwards_and_backwards(gpu, window):
    gpu()
    output, states = attend(sliding_window=window)
    output.sum().backward()

    assert output.shape == (1, 10, 4, 16)
    assert "varlen_attn" in output.grad_fn.next_functions[0][0].name()
    assert [each.grad.shape for each in states] == [each.shape for each in states]


def test_torch_2_11_gets_the_grouped_keys_as_they_are(gpu, monkeypatch):
    def as_in_torch_2_11(query, key, value, *rows, scale, window_size):
        assert key.shape == value.shape == (10, 2, 16)
        return query

    gpu()
    monkeypatch.setattr(torch_varlen, "varlen_attn", as_in_torch_2_11)

    assert attend()[0].shape == (1, 10, 4, 16)


def as_in_torch_2_10(query, key, value, bounds, _, max_q, max_k, is_causal=False, return_aux=None):
    rows = zip(*(s.float().split(bounds.diff().tolist()) for s in (query, key, value)), strict=True)
    sdpa = partial(torch.nn.functional.scaled_dot_product_attention, is_causal=is_causal)
    return torch.cat([sdpa(*(s.transpose(0, 1) for s in row)).transpose(0, 1) for row in rows])


def test_torch_2_10_attends_causally_at_the_models_scale(gpu, monkeypatch):
    generator = torch.Generator().manual_seed(0)
    states = [torch.randn(1, n, 10, 16, generator=generator).bfloat16() for n in (4, 2, 2)]
    run = partial(packed_attention, torch.nn.Module(), row_lengths=(3, 7), scaling=0.5)
    gpu()
    monkeypatch.setattr(torch_varlen, "varlen_attn", as_in_torch_2_10)

    by_row, _ = run(*(each.float() for each in states), None)
    torch.testing.assert_close(run(*states, None)[0], by_row)


@pytest.mark.parametrize(
    ("release", "model", "expected"),
    [
        ("2.9", "llama", "flash-attn"),
        ("2.10", "llama", "varlen_attn"),
        ("2.10", "qwen3", "varlen_attn"),
        ("2.10", "mistral", "flash-attn"),
        ("2.10", "gemma3_text", "flash-attn and varlen_attn"),
    ],
)
def test_an_older_torch_falls_back_where_it_must(gpu, monkeypatch, release, model, expected):
    gpu(flash_attn=True)
    monkeypatch.setattr(torch_varlen, "varlen_attn", as_in_torch_2_10)
    if release == "2.9":
        monkeypatch.setitem(sys.modules, torch_varlen.__name__, None)

    assert attention_kernel(CUDA, BFLOAT16, AutoConfig.for_model(model)) == expected


def test_flash_attn_gets_the_rows_the_window_and_the_soft_cap(gpu):
    calls = gpu(flash_attn=True)
    attend("cpu", sliding_window=5, softcap=50.0)
    ((query, key, _, bounds_q, bounds_k, *longest, options),) = calls

    assert (query.shape, key.shape, longest) == ((10, 4, 16), (10, 2, 16), [7, 7])
    assert bounds_q.tolist() == bounds_k.tolist() == [0, 3, 10] and bounds_q.dtype == torch.int32
    assert options == {
        "dropout_p": 0.0,
        "softmax_scale": 0.25,
        "causal": True,
        "window_size": (4, 0),
        "softcap": 50.0,
    }


def test_sdpa_runs_without_cudnn_and_leaves_the_callers_setting(monkeypatch):
    allowed = []

    def sdpa(query, *args, **kwargs):
        allowed.append(torch.backends.cuda.cudnn_sdp_enabled())
        return query

    monkeypatch.setattr(torch.nn.functional, "scaled_dot_product_attention", sdpa)
    attend()

    assert allowed == [False, False]
    assert torch.backends.cuda.cudnn_sdp_enabled()
