"""Causal attention over packed rows, in which a token attends only to its own sequence.

Its cost is the sum of the rows' squared lengths, whereas a block-diagonal mask would cost the
square of their sum. No mask function is registered for it, so transformers builds no mask.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from itertools import cycle
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F

from cluster_ds.models.cpu_kernels.attention import BlockedAttention
from cluster_ds.models.cpu_kernels.cascade_attention import CascadeAttention
from cluster_ds.models.cpu_kernels.onednn_matmul import prefers_onednn
from cluster_ds.models.packed.batch import send
from cluster_ds.models.packed.tree.attention import attend_over_tree
from cluster_ds.models.packed.tree.layout import Tree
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
    window = getattr(settings, "sliding_window", None)
    kinds = getattr(settings, "layer_types", None) or ["sliding_attention"]
    windows = [bool(window) and kind == "sliding_attention" for kind in kinds]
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
    attention_mask: torch.Tensor | None,
    *,
    row_lengths: tuple[int, ...],
    tree: Tree | None = None,
    last_layer: int | None = None,
    skipped_queries: tuple[int, ...] = (),  # [rows]
    scaling: float | None = None,
    dropout: float = 0.0,
    sliding_window: int | None = None,
    softcap: float | None = None,
    **others: Any,
) -> tuple[torch.Tensor, None]:
    """Returns the attention output, [1, tokens, heads, width], and None for the weights.

    In the layer whose index is `last_layer`, the first `skipped_queries[i]` tokens of row i do not
    affect the loss. Their outputs are left as zeros where each row has a call of its own.
    """
    _reject_unknown_inputs({"attention_mask": attention_mask, **others})
    scale = query.size(-1) ** -0.5 if scaling is None else scaling
    if hasattr(module, "attn_temperature_tuning"):
        query, row_lengths, tree = _as_llama4(module, query, row_lengths, tree)
    needs = (dropout > 0, bool(softcap), bool(sliding_window))
    is_even = value.size(-1) == query.size(-1)
    kernel = choose_kernel(query.device, query.dtype, query.size(-1), *needs) if is_even else SDPA
    is_plain = is_even and not (dropout or softcap)
    if tree and query.is_cpu and is_plain and _sees_whole_paths(tree, sliding_window):
        return CascadeAttention.apply(query, key, value, tree.nodes, scale).transpose(1, 2), None

    settings: dict[str, Any] = {"scale": scale, "dropout": dropout, "softcap": softcap}
    each_row = partial(attend_to_all_rows, kernel) if kernel != SDPA else _attend_row_by_row
    attend: Any = partial(each_row, window=sliding_window, **settings)
    # This is the projections' own layout, in which gradients are concatenated without a copy.
    q, k, v = (states.squeeze(0).transpose(0, 1) for states in (query, key, value))
    if tree:
        return attend_over_tree(attend, q, k, v, tree, sliding_window, dropout > 0)[None], None
    if kernel == SDPA and last_layer is not None and module.layer_idx == last_layer:
        attend = partial(attend, skips=skipped_queries)
    return attend(q, k, v, row_lengths, row_lengths)[None], None


def _reject_unknown_inputs(inputs: dict[str, Any]) -> None:
    """Raises for a tensor that would change the scores, such as gpt-oss's sinks.

    The start-up check then rules packing out. By comparing results it could miss such a tensor,
    whose effect may be below the rounding of 16 bits.
    """
    for name, value in inputs.items():
        if torch.is_tensor(value) and name not in ("position_ids", "cache_position"):
            raise NotImplementedError(f"its attention takes {name} too")


def _sees_whole_paths(tree: Tree, window: int | None) -> bool:
    return not tree.is_cut and (not window or window >= max(map(len, tree.paths)))


def _attend_row_by_row(
    query: torch.Tensor,  # [tokens, heads, width]
    key: torch.Tensor,  # [tokens, key heads, width]
    value: torch.Tensor,
    query_lengths: tuple[int, ...],
    key_lengths: tuple[int, ...],
    skips: tuple[int, ...] = (),
    **settings: Any,
) -> torch.Tensor:
    """Does what `attend_to_all_rows` does, with a call for each row."""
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


def set_attention(decoder: Any, implementation: str) -> None:
    """Sets the attention implementation of a text decoder, and of no tower beside it."""
    decoder.set_attn_implementation(implementation)
    for module in decoder.modules():
        if hasattr(module, "attn_temperature_tuning"):
            # Llama 4 would count positions from the start of the batch, so `_as_llama4` takes over.
            is_own = implementation != PACKED_ATTENTION
            module.attn_temperature_tuning = is_own and module.config.attn_temperature_tuning


def _as_llama4(
    module: Any, query: torch.Tensor, lengths: tuple[int, ...], tree: Tree | None
) -> tuple[torch.Tensor, tuple[int, ...], Tree | None]:
    """Returns the queries, and the rows or the tree within which a Llama 4 layer attends.

    Its layers without RoPE scale each query by its position. Its chunked layers attend within
    fixed chunks of a row, which is the same as treating each chunk as a row.
    """
    config, longest = module.config, max(map(len, tree.paths) if tree else lengths)
    if config.attn_temperature_tuning and not module.use_rope and longest >= module.floor_scale:
        positions = tree.positions if tree else np.concatenate(list(map(np.arange, lengths)))
        counts = send(torch.from_numpy(positions + 1).float(), query.device)
        scales = (counts / module.floor_scale).floor().log1p() * module.attn_scale + 1
        query = (query * scales[:, None]).to(query.dtype)
    size = config.attention_chunk_size
    if config.layer_types[module.layer_idx] == "chunked_attention" and longest > size:
        lengths = tuple(min(size, n - start) for n in lengths for start in range(0, n, size))
        tree = tree and tree.within_chunks(size)
    return query, lengths, tree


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
        F.scaled_dot_product_attention, query, key, value, dropout_p=dropout, scale=scale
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
