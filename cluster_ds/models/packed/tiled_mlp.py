"""Runs each layer's MLP on a part of the tokens at a time, with DeepSpeed's `TiledMLP`.

Only the MLP's input is kept, and the backward pass computes each tile again.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F

from cluster_ds.models.packed.model import PackedModel

# It is the same for every batch, because under ZeRO-3 each tile gathers weights from all workers.
TILES = 8


@contextmanager
def tiled_mlps(model: PackedModel) -> Iterator[None]:
    """The model's layers must each have a dense `mlp`, without dropout."""
    mlps: list[Any] = [layer.mlp for layer in model.layers]
    patched = {mlp: mlp.forward for mlp in mlps if "forward" in vars(mlp)}
    for mlp in mlps:
        mlp.forward = partial(_in_tiles, mlp, mlp.forward)
    try:
        yield
    finally:
        for mlp in mlps:
            del mlp.forward
        for mlp, forward in patched.items():
            mlp.forward = forward


def _in_tiles(mlp: Any, forward: Callable[..., torch.Tensor], states: torch.Tensor) -> torch.Tensor:
    from deepspeed.runtime.sequence_parallel.ulysses_sp import TiledMLP

    tokens = states.size(1)
    # DeepSpeed would never reduce the gradients if there were fewer tiles than it was told.
    if missing := -tokens % TILES:
        states = F.pad(states, (0, 0, 0, missing))
    if torch.is_grad_enabled() and not states.requires_grad:  # or its backward pass would not run
        states = states.detach().requires_grad_()
    output = TiledMLP.apply(lambda _, tile: forward(tile), mlp, states, TILES, mlp.parameters())
    return output[:, :tokens] if missing else output
