"""Causal attention over packed rows, in which no row attends to another.

Its cost is the sum of the rows' squared lengths, whereas a block-diagonal mask would cost the
square of their sum. No mask function is registered for it, so transformers builds no mask.
"""

import importlib.util
from functools import cache, partial
from typing import Any

import torch
import torch.nn.functional as F
from transformers import AttentionInterface

from cluster_ds.models.cpu_kernels.attention import BlockedAttention
from cluster_ds.models.cpu_kernels.onednn_matmul import prefers_onednn

PACKED_ATTENTION = "packed_rows"
_WIDEST_FLASH_HEAD = 256  # the heads of Gemma 4's global layers are twice as wide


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
    affect the loss. Their outputs are left as zeros, except under FlashAttention.
    """
    scale = query.size(-1) ** -0.5 if scaling is None else scaling
    if hasattr(module, "attn_temperature_tuning"):
        query, row_lengths = _as_llama4(module, query, row_lengths)
    if uses_flash_attention(query.device, query.dtype) and query.size(-1) <= _WIDEST_FLASH_HEAD:
        return _flash(query, key, value, row_lengths, scale, dropout, sliding_window, softcap), None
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


@cache
def uses_flash_attention(device: torch.device, dtype: torch.dtype) -> bool:
    return (
        device.type == "cuda"
        and dtype != torch.float32
        and torch.cuda.get_device_capability(device) >= (8, 0)
        and importlib.util.find_spec("flash_attn") is not None
    )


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
        counts = torch.cat([torch.arange(1.0, n + 1) for n in lengths]).to(query.device)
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
    # torch's fused kernel is slow where MKL is. Long rows still use it, because it saves memory by
    # not storing the attention weights.
    return dropout > 0 or (prefers_onednn() and query.dtype == torch.float32 and length <= 1024)


def _flash(
    query: torch.Tensor,
    key: torch.Tensor,
    value: torch.Tensor,
    lengths: tuple[int, ...],
    scale: float,
    dropout: float,
    window: int | None,
    softcap: float | None,
) -> torch.Tensor:
    from flash_attn import flash_attn_varlen_func

    bounds = torch.tensor((0, *lengths)).cumsum(0).int().to(query.device, non_blocking=True)
    output = flash_attn_varlen_func(
        *(states[0].transpose(0, 1) for states in (query, key, value)),
        cu_seqlens_q=bounds,
        cu_seqlens_k=bounds,
        max_seqlen_q=max(lengths),
        max_seqlen_k=max(lengths),
        dropout_p=dropout,
        softmax_scale=scale,
        causal=True,
        window_size=(window - 1, 0) if window else (-1, -1),
        softcap=softcap or 0.0,
    )
    return output[None]


AttentionInterface.register(PACKED_ATTENTION, packed_attention)
