"""Faster dropout on a CPU, where torch draws a separate random number for each element."""

import torch

_LEVELS = 2**16  # p is rounded to a multiple of 1 / _LEVELS


def draw_keep_mask(shape: torch.Size, p: float) -> tuple[torch.Tensor, float]:
    """Returns a uint8 mask of the elements to keep, and the scale that preserves the mean.

    Each 64-bit random number serves four elements.
    """
    dropped = min(round(p * _LEVELS), _LEVELS - 1)
    draws = torch.empty(-(-shape.numel() // 4), dtype=torch.int64).random_(-(2**63), None)
    uniform = draws.view(torch.int16)[: shape.numel()].view(shape)
    kept = uniform.ge_(dropped - _LEVELS // 2).to(torch.uint8)  # bool is slower to make and use
    return kept, _LEVELS / (_LEVELS - dropped)


def dropout(layer: torch.nn.Dropout, states: torch.Tensor) -> torch.Tensor:
    """Replaces the forward of `layer`. It uses torch's own unless it is training on a CPU."""
    if not (layer.training and states.is_cpu and 0 < layer.p < 1):
        return torch.nn.Dropout.forward(layer, states)
    kept, factor = draw_keep_mask(states.shape, layer.p)
    return (states * kept).mul_(factor)
