"""Estimates what a hybrid's convolutions and recurrences keep for the backward pass.

The multiples are those of transformers' PyTorch code, which works in float32 on chunks of a row.
tests/memory/test_activations.py compares them with a count of the live tensors.
"""

import importlib.util
import math
from typing import Any

_FLOAT32 = 4
_DELTA_RULE_CHUNK = 64


def recurrent_bytes(settings: Any, device_kind: str, element_bytes: int, row: int) -> float:
    """Returns the bytes for a token, beyond its projections', as a mean over all the layers."""
    kinds = getattr(settings, "layer_types", None) or ["full_attention"]
    share = 1 - sum(kind in ("full_attention", "sliding_attention") for kind in kinds) / len(kinds)
    if hasattr(settings, "linear_num_value_heads"):
        has_kernel = _has_kernel("fla", device_kind)
        return share * _delta_rule(settings, has_kernel, element_bytes, row)
    if hasattr(settings, "mamba_n_heads"):
        return share * _mamba2(settings, _has_kernel("mamba_ssm", device_kind), element_bytes, row)
    if hasattr(settings, "conv_L_cache"):  # LFM2 keeps its convolution's input and output
        return share * 2 * element_bytes * settings.hidden_size
    return 0


def _has_kernel(module: str, device_kind: str) -> bool:
    return device_kind == "cuda" and importlib.util.find_spec(module) is not None


def _delta_rule(settings: Any, has_kernel: bool, element_bytes: int, row: int) -> float:
    heads, chunk = settings.linear_num_value_heads, _DELTA_RULE_CHUNK
    key, value = settings.linear_key_head_dim, settings.linear_value_head_dim
    convolved = 2 * settings.linear_num_key_heads * key + heads * value
    around = _around_recurrence(convolved, heads * value, element_bytes)
    if has_kernel:
        return around + element_bytes * heads * (2 * key + value + chunk)
    by_head = 8 * key + 3 * value + 5 * chunk + key * value / chunk
    return around + _FLOAT32 * heads * by_head * _padding(row, chunk)


def _mamba2(settings: Any, has_kernel: bool, element_bytes: int, row: int) -> float:
    heads, width = settings.mamba_n_heads, settings.mamba_d_head
    state, chunk = settings.mamba_d_state, settings.mamba_chunk_size
    convolved = heads * width + 2 * settings.mamba_n_groups * state
    around = _around_recurrence(convolved, heads * width, element_bytes)
    if has_kernel:
        return around + element_bytes * convolved
    by_head = 5 * width + 5 * state + 3 * chunk + 2 * width * state / chunk
    return around + _FLOAT32 * heads * by_head * _padding(row, chunk)


def _around_recurrence(convolved: int, output: int, element_bytes: int) -> float:
    """A convolution comes before it, and a gated norm in float32 after it."""
    return element_bytes * convolved + 3 * _FLOAT32 * output


def _padding(row: int, chunk: int) -> float:
    return math.ceil(row / chunk) * chunk / row
