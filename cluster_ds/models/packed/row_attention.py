"""Attends with a call for each row, where no kernel takes all the rows at once.

Its memory grows with a row's length, and never with the square of that.
"""

from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch.utils.checkpoint import checkpoint

from cluster_ds.models.cpu_kernels.attention import BlockedAttention
from cluster_ds.models.cpu_kernels.onednn_matmul import prefers_onednn

# Under a mask, a row goes in blocks of at most this many queries.
BLOCK_QUERIES = 512
MOST_SCORES = 2**26  # in a block, where they are computed outside SDPA


def attend_row_by_row(
    query: torch.Tensor,  # [tokens, heads, width]
    key: torch.Tensor,  # [tokens, key heads, width]
    value: torch.Tensor,
    query_lengths: tuple[int, ...],
    key_lengths: tuple[int, ...],
    skips: tuple[int, ...] = (),
    **settings: Any,
) -> torch.Tensor:
    """Does what `attend_to_all_rows` does. Row i's first `skips[i]` outputs are left as zeros."""
    if (groups := query.size(1) // key.size(1)) > 1:
        key, value = (states.repeat_interleave(groups, dim=1) for states in (key, value))
    skips = skips or (0,) * len(query_lengths)
    parts = [p for n, skip in zip(query_lengths, skips, strict=True) for p in (skip, n - skip)]
    rows = query.split(parts)[1::2], key.split(key_lengths), value.split(key_lengths)
    outputs = []
    for skip, *row in zip(skips, *rows, strict=True):
        q, k, v = (states.transpose(0, 1)[None] for states in row)
        output = _attend_one_row(q, k, v, **settings).squeeze(0).transpose(0, 1)
        outputs += [output.new_zeros(skip, *output.shape[1:]), output] if skip else [output]
    return torch.cat(outputs)


def _attend_one_row(
    query: torch.Tensor,  # [1, heads, queries, width]
    key: torch.Tensor,  # [1, heads, keys, width]
    value: torch.Tensor,
    scale: float,
    dropout: float,
    window: int | None,
    softcap: float | None,
    sinks: torch.Tensor | None,
) -> torch.Tensor:
    """Attends within one row. If there are fewer queries than keys, they are the last tokens'."""
    length, skipped = key.size(2), key.size(2) - query.size(2)
    window = min(window or length, length)
    has_own_scores = bool(softcap) or sinks is not None
    if window == length and not has_own_scores:
        if _prefers_blocked_attention(query, length, dropout):
            unbatched = (states.squeeze(0) for states in (query, key, value))
            return BlockedAttention.apply(*unbatched, scale, dropout)[None]
        if not skipped:
            return F.scaled_dot_product_attention(
                query, key, value, dropout_p=dropout, scale=scale, is_causal=True
            )

    attend = partial(_attend_under_mask, scale=scale, dropout=dropout, window=window, cap=softcap)
    size = BLOCK_QUERIES
    if has_own_scores:
        size = max(1, min(size, MOST_SCORES // (query.size(1) * min(window + size, length))))
    elif query.size(2) <= size:
        return attend(query, key, value, sinks)
    if torch.is_grad_enabled():  # the backward pass makes each block's mask and scores again
        attend = partial(checkpoint, attend, use_reentrant=False, preserve_rng_state=dropout > 0)
    outputs = []
    for index, block in enumerate(query.split(size, dim=2)):
        start = skipped + index * size
        keys = slice(max(0, start + 1 - window), start + block.size(2))
        outputs.append(attend(block, key[:, :, keys], value[:, :, keys], sinks))
    return torch.cat(outputs, dim=2)


def _attend_under_mask(
    query: torch.Tensor,
    key: torch.Tensor,
    value: torch.Tensor,
    sinks: torch.Tensor | None,
    scale: float,
    dropout: float,
    window: int,
    cap: float | None,
) -> torch.Tensor:
    queries, keys = query.size(2), key.size(2)
    visible = query.new_ones(queries, keys, dtype=torch.bool)
    visible = visible.tril(keys - queries).triu(keys - queries + 1 - window)
    if not cap and sinks is None:
        return F.scaled_dot_product_attention(query, key, value, visible, dropout, scale=scale)
    scores = query @ key.mT
    scores = torch.tanh(scores * (scale / cap)) * cap if cap else scores * scale
    scores = scores.masked_fill(~visible, -torch.inf)
    if sinks is not None:
        scores = torch.cat([scores, sinks.view(1, -1, 1, 1).expand(-1, -1, queries, -1)], dim=3)
    weights = scores.softmax(-1, dtype=torch.float32)[..., :keys]
    return F.dropout(weights.to(value.dtype), dropout) @ value


def _prefers_blocked_attention(query: torch.Tensor, length: int, dropout: float) -> bool:
    if not query.is_cpu or dropout == 1:
        return False
    # Long rows still use torch's fused kernel, which saves memory by not storing the weights.
    return blocks_on_cpu(query.dtype, dropout > 0) and (dropout > 0 or length <= 1024)


def blocks_on_cpu(dtype: torch.dtype, has_dropout: bool) -> bool:
    # torch's fused kernel takes no dropout, and is slow where MKL is.
    return has_dropout or (prefers_onednn() and dtype == torch.float32)
