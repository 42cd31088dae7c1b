"""Sums in float32 the gradients that torch would sum token by token in 16 bits.

A bfloat16 sum stops growing at about 256 times its terms, and a packed batch has thousands.
"""

from functools import partial
from typing import Any

import torch
import torch.nn.functional as F


def float32_forwards(decoder: torch.nn.Module) -> dict[torch.nn.Module, Any]:
    """Returns a forward for each embedding and LayerNorm. They compute the same function."""
    forwards: dict[torch.nn.Module, Any] = {}
    for module in decoder.modules():
        # Apart from scaled embeddings such as Gemma's, a subclass may not take ids.
        is_plain = type(module) is torch.nn.Embedding or hasattr(module, "embed_scale")
        if isinstance(module, torch.nn.Embedding) and is_plain:
            forwards[module] = partial(_embed, module)
        elif type(module) is torch.nn.LayerNorm and module.elementwise_affine:
            forwards[module] = partial(_layer_norm, module)
    return {module: new for module, new in forwards.items() if "forward" not in vars(module)}


def _embed(embedding: torch.nn.Embedding, ids: torch.Tensor) -> torch.Tensor:
    """Runs the embedding's own forward, and has `_sum_repeats` prepare its gradient."""
    # For a sparse gradient, torch drops the padding token with a mask, which waits for the device.
    padding, embedding.padding_idx = embedding.padding_idx, None
    try:
        output = type(embedding).forward(embedding, ids)
    finally:
        embedding.padding_idx = padding
    if output.requires_grad:
        output.register_hook(partial(_sum_repeats, ids, embedding.num_embeddings, padding))
    return output


def _sum_repeats(
    ids: torch.Tensor, vocabulary: int, padding: int | None, gradient: torch.Tensor
) -> torch.Tensor:
    """Moves each token's whole gradient to its first position, and zeroes the padding token's.

    That leaves torch only zeros to add, whether its gradient is sparse or dense. No shape depends
    on the tokens, so the host never waits for the device.
    """
    if padding is not None:
        gradient = gradient.masked_fill((ids == padding)[..., None], 0)
    if gradient.dtype == torch.float32:
        return gradient
    ids, terms = ids.flatten(), gradient.flatten(0, -2).float()  # [tokens], [tokens, width]
    positions = torch.arange(len(ids), device=ids.device)
    first = positions.new_full((vocabulary,), len(ids)).scatter_reduce_(0, ids, positions, "amin")
    sums = torch.zeros_like(terms).index_add_(0, first[ids], terms)
    return sums.to(gradient.dtype).view(gradient.shape)


def _layer_norm(norm: torch.nn.LayerNorm, states: torch.Tensor) -> torch.Tensor:
    """Trains in float32 on a CPU, whose kernel sums the weights' gradients in the input's dtype."""
    if not (states.is_cpu and norm.weight.requires_grad and torch.is_grad_enabled()):
        return torch.nn.LayerNorm.forward(norm, states)
    bias = None if norm.bias is None else norm.bias.float()
    normed = F.layer_norm(
        states.float(), norm.normalized_shape, norm.weight.float(), bias, norm.eps
    )
    return normed.to(states.dtype)
