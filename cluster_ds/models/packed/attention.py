"""Causal attention over packed rows, in which no row attends to another.

Its cost is the sum of the rows' squared lengths, whereas a block-diagonal mask would cost the
square of their sum. No mask function is registered for it, so transformers builds no mask.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from itertools import cycle
from typing import Any

import torch
import torch.nn.functional as F
from transformers import AttentionInterface

from cluster_ds.models.cpu_kernels.attention import BlockedAttention
from cluster_ds.models.cpu_kernels.onednn_matmul import prefers_onednn
from cluster_ds.models.packed.batch import send
from cluster_ds.models.packed.varlen import SDPA, attend_to_all_rows, choose_kernel

PACKED_ATTENTION = "packed_rows"
_DROPOUT_KEYS = ("attention_dropout", "attn_pdrop", "attention_probs_dropout_prob")


@contextmanager
def without_cudnn_attention() -> Iterator[None]:
    """Keeps SDPA from cuDNN, which builds a plan for each new shape (pytorch/pytorch#191576).

    Nearly every row, and every generated token, has a new shape.
    """
    was_enabled = torch.backends.cuda.cudnn_sdp_enabled()
    torch.backends.cuda.enable_cudnn_sdp(False)
    try:
        yield
    finally:
        torch.backends.cuda.enable_cudnn_sdp(was_enabled)


def attention_kernel(device: torch.device, dtype: torch.dtype, hf_config: Any) -> str:
    """Names the kernel that packed rows train with: "varlen_attn", "flash-attn" or "SDPA".

    If the model's layers differ, their kernels' names are joined by "and". On a CPU, "blocked" is
    the kernel of cpu_kernels/attention.py.
    """
    settings = hf_config.get_text_config()
    has_dropout = any(getattr(settings, key, None) for key in _DROPOUT_KEYS)
    has_softcap = bool(getattr(settings, "attn_logit_softcapping", None))
    if device.type == "cpu":
        return "blocked" if _blocks_on_cpu(dtype, has_dropout) and not has_softcap else SDPA
    window, kinds = (
        getattr(settings, "sliding_window", None),
        getattr(settings, "layer_types", None),
    )
    windows = [
        bool(window) and kind == "sliding_attention" for kind in kinds or ["sliding_attention"]
    ]
    kernels = (
        choose_kernel(device, dtype, width, has_dropout, has_softcap, has_window) if width else SDPA
        for width, has_window in zip(_head_widths(settings), cycle(windows))
    )
    return " and ".join(dict.fromkeys(kernels))


def _head_widths(settings: Any) -> list[int | None]:
    """Returns each layer's head width, or None if it has no heads or its values are narrower."""
    widths = []
    for layer in getattr(settings, "per_layer_config", None) or [settings]:
        heads = getattr(layer, "num_attention_heads", None)
        width = getattr(layer, "qk_head_dim", None) or getattr(layer, "head_dim", None)
        width = width or (layer.hidden_size // heads if isinstance(heads, int) else None)
        widths.append(width if getattr(layer, "v_head_dim", None) in (None, width) else None)
    return widths


@without_cudnn_attention()
def packed_attention(
    module: torch.nn.Module,
    query: torch.Tensor,  # [1, heads, tokens, width]
    key: torch.Tensor,  # [1, key heads, tokens, width]
    value: torch.Tensor,
    attention_mask: None,
    *,
    row_lengths: tuple[int, ...],
    last_layer: int | None = None,
    skipped_queries: tuple[int, ...] = (),  # [rows]
    scaling: float | None = None,
    dropout: float = 0.0,
    sliding_window: int | None = None,
    softcap: float | None = None,
    **unused: Any,
) -> tuple[torch.Tensor, None]:
    """Returns the attention output, [1, tokens, heads, width], and None for the weights.

    In the layer whose index is `last_layer`, the first `skipped_queries[i]` tokens of row i do not
    affect the loss. Their outputs are left as zeros where each row has a call of its own.
    """
    scale = query.size(-1) ** -0.5 if scaling is None else scaling
    if hasattr(module, "attn_temperature_tuning"):
        query, row_lengths = _as_llama4(module, query, row_lengths)
    needs = (dropout > 0, bool(softcap), bool(sliding_window))
    kernel = choose_kernel(query.device, query.dtype, query.size(-1), *needs)
    if kernel != SDPA and value.size(-1) == query.size(-1):
        q, k, v = (states.squeeze(0).transpose(0, 1) for states in (query, key, value))
        settings = (scale, dropout, sliding_window, softcap)
        return attend_to_all_rows(kernel, q, k, v, row_lengths, *settings)[None], None
    if (groups := query.size(1) // key.size(1)) > 1:
        key, value = (states.repeat_interleave(groups, dim=1) for states in (key, value))
    is_last = last_layer is not None and module.layer_idx == last_layer
    skips = skipped_queries if is_last else (0,) * len(row_lengths)
    parts = [part for n, skip in zip(row_lengths, skips, strict=True) for part in (skip, n - skip)]
    # Split in the projections' own layout, [1, tokens, heads, width], so that the gradients are
    # concatenated without an extra copy.
    queries = query.transpose(1, 2).split(parts, dim=1)[1::2]
    keys, values = (states.transpose(1, 2).split(row_lengths, dim=1) for states in (key, value))
    outputs = []
    for skip, *row in zip(skips, queries, keys, values, strict=True):
        q, k, v = (states.transpose(1, 2) for states in row)
        output = _attend_one_row(q, k, v, scale, dropout, sliding_window, softcap).transpose(1, 2)
        outputs += [output.new_zeros(1, skip, *output.shape[2:]), output] if skip else [output]
    return torch.cat(outputs, dim=1), None


def set_attention(decoder: Any, implementation: str) -> None:
    """Sets the attention implementation of a text decoder, and of no tower beside it."""
    decoder.set_attn_implementation(implementation)
    for module in decoder.modules():
        if hasattr(module, "attn_temperature_tuning"):
            # Llama 4 would count positions from the start of the batch, so `_as_llama4` takes over.
            is_own = implementation != PACKED_ATTENTION
            module.attn_temperature_tuning = is_own and module.config.attn_temperature_tuning


def _as_llama4(
    module: Any, query: torch.Tensor, lengths: tuple[int, ...]
) -> tuple[torch.Tensor, tuple[int, ...]]:
    """Returns the queries, and the lengths of the spans within which a Llama 4 layer attends.

    Its layers without RoPE scale each query by its position. Its chunked layers attend within
    fixed chunks of a row, which is the same as treating each chunk as a row.
    """
    config = module.config
    if (
        config.attn_temperature_tuning
        and not module.use_rope
        and max(lengths) >= module.floor_scale
    ):
        counts = send(torch.cat([torch.arange(1.0, n + 1) for n in lengths]), query.device)
        scales = (counts / module.floor_scale).floor().log1p() * module.attn_scale + 1
        query = (query * scales[:, None]).to(query.dtype)
    if config.layer_types[module.layer_idx] == "chunked_attention":
        size = config.attention_chunk_size
        lengths = tuple(min(size, n - start) for n in lengths for start in range(0, n, size))
    return query, lengths


def _attend_one_row(
    query: torch.Tensor,
    key: torch.Tensor,
    value: torch.Tensor,
    scale: float,
    dropout: float,
    window: int | None,
    softcap: float | None,
) -> torch.Tensor:
    """Attends within one row. If there are fewer queries than keys, they are the last tokens'."""
    length, skipped = key.size(2), key.size(2) - query.size(2)
    window = window or length
    attend = partial(
        F.scaled_dot_product_attention,
        *(query, key, value),
        dropout_p=dropout,
        scale=scale,
    )
    if window >= length and not softcap:
        if _prefers_blocked_attention(query, length, dropout):
            unbatched = (states.squeeze(0) for states in (query, key, value))
            return BlockedAttention.apply(*unbatched, scale, dropout)[None]
        if not skipped:
            return attend(is_causal=True)
    visible = query.new_ones(length - skipped, length, dtype=torch.bool)
    visible = visible.tril(skipped).triu(skipped + 1 - window)
    if not softcap:
        return attend(attn_mask=visible)
    scores = torch.tanh(query @ key.mT * (scale / softcap)) * softcap
    weights = scores.masked_fill(~visible, -torch.inf).softmax(-1, dtype=torch.float32)
    return F.dropout(weights.to(value.dtype), dropout) @ value


def _prefers_blocked_attention(query: torch.Tensor, length: int, dropout: float) -> bool:
    if not query.is_cpu or dropout == 1:
        return False
    # Long rows still use torch's fused kernel, which saves memory by not storing the weights.
    return _blocks_on_cpu(query.dtype, dropout > 0) and (dropout > 0 or length <= 1024)


def _blocks_on_cpu(dtype: torch.dtype, has_dropout: bool) -> bool:
    # torch's fused kernel takes no dropout, and is slow where MKL is.
    return has_dropout or (prefers_onednn() and dtype == torch.float32)


AttentionInterface.register(PACKED_ATTENTION, packed_attention)
