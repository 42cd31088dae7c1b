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

from cluster_ds.distributed.sequence_group import SequenceGroup
from cluster_ds.models.cpu_kernels.cascade_attention import CascadeAttention
from cluster_ds.models.packed.batch import send
from cluster_ds.models.packed.row_attention import attend_row_by_row, blocks_on_cpu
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
    has_sinks = settings.model_type == "gpt_oss"
    if device.type == "cpu":
        is_blocked = blocks_on_cpu(dtype, has_dropout) and not (has_softcap or has_sinks)
        return "blocked" if is_blocked else SDPA
    window = getattr(settings, "sliding_window", None)
    kinds = getattr(settings, "layer_types", None) or ["sliding_attention"]
    windows = [bool(window) and kind == "sliding_attention" for kind in kinds]
    kernels = (
        choose_kernel(device, dtype, width, has_dropout, has_softcap, has_window, has_sinks)
        if width
        else SDPA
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
    sequence_group: SequenceGroup | None = None,
    last_layer: int | None = None,
    skipped_queries: tuple[int, ...] = (),  # [rows]
    scaling: float | None = None,
    dropout: float = 0.0,
    sliding_window: int | None = None,
    softcap: float | None = None,
    s_aux: torch.Tensor | None = None,  # [heads], the score of a sink: a key that has no value
    **others: Any,
) -> tuple[torch.Tensor, None]:
    """Returns the attention output, [1, tokens, heads, width], and None for the weights.

    In the layer whose index is `last_layer`, the first `skipped_queries[i]` tokens of row i do not
    affect the loss. Their outputs are left as zeros where each row has a call of its own.

    With a `sequence_group`, the tensors hold only this worker's part of the rows' tokens.
    """
    _reject_unknown_inputs({"attention_mask": attention_mask, **others})
    sinks = None if s_aux is None else s_aux.to(torch.float32, copy=True)
    # This is the projections' own layout, in which gradients are concatenated without a copy.
    q, k, v = (states.squeeze(0).transpose(0, 1) for states in (query, key, value))
    if sequence_group:
        q, k, v = (sequence_group.split_heads(states, sum(row_lengths)) for states in (q, k, v))
        sinks = None if sinks is None else sequence_group.own_heads(sinks)
    if hasattr(module, "attn_temperature_tuning"):
        q, row_lengths, tree = _as_llama4(module, q, row_lengths, tree)
    is_last = last_layer is not None and module.layer_idx == last_layer
    output = _attend(
        *(q, k, v, sinks, row_lengths, tree, skipped_queries if is_last else ()),
        scale=q.size(-1) ** -0.5 if scaling is None else scaling,
        dropout=dropout,
        window=sliding_window,
        softcap=softcap,
    )
    return (sequence_group.split_tokens(output) if sequence_group else output)[None], None


def _attend(
    query: torch.Tensor,  # [tokens, heads, width]
    key: torch.Tensor,  # [tokens, key heads, width]
    value: torch.Tensor,
    sinks: torch.Tensor | None,
    lengths: tuple[int, ...],
    tree: Tree | None,
    skips: tuple[int, ...],
    *,
    scale: float,
    dropout: float,
    window: int | None,
    softcap: float | None,
) -> torch.Tensor:
    needs = (dropout > 0, bool(softcap), bool(window), sinks is not None)
    is_even = value.size(-1) == query.size(-1)
    kernel = choose_kernel(query.device, query.dtype, query.size(-1), *needs) if is_even else SDPA
    is_plain = is_even and not (dropout or softcap) and sinks is None
    if tree and query.is_cpu and is_plain and _sees_whole_paths(tree, window):
        by_head = (states.transpose(0, 1)[None] for states in (query, key, value))
        return CascadeAttention.apply(*by_head, tree.nodes, scale).squeeze(0).transpose(0, 1)

    each_row = partial(attend_to_all_rows, kernel) if kernel != SDPA else attend_row_by_row
    attend: Any = partial(each_row, scale=scale, dropout=dropout, window=window, softcap=softcap)
    if tree:
        return attend_over_tree(attend, query, key, value, sinks, tree, window, dropout > 0)
    if kernel == SDPA:
        attend = partial(attend, skips=skips)
    return attend(query, key, value, lengths, lengths, sinks=sinks)


def _reject_unknown_inputs(inputs: dict[str, Any]) -> None:
    """Raises for a tensor that would change the scores, such as a bias or a mask.

    The start-up check then rules packing out. By comparing results it could miss such a tensor,
    whose effect may be below the rounding of 16 bits.
    """
    for name, value in inputs.items():
        if torch.is_tensor(value) and name not in ("position_ids", "cache_position"):
            raise NotImplementedError(f"its attention takes {name} too")


def _sees_whole_paths(tree: Tree, window: int | None) -> bool:
    return not tree.is_cut and (not window or window >= max(map(len, tree.paths)))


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
        query = (query * scales[:, None, None]).to(query.dtype)
    size = config.attention_chunk_size
    if config.layer_types[module.layer_idx] == "chunked_attention" and longest > size:
        lengths = tuple(min(size, n - start) for n in lengths for start in range(0, n, size))
        tree = tree and tree.within_chunks(size)
    return query, lengths, tree
