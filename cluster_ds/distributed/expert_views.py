"""Lets ZeRO-3 free a layer's stacked experts between the forward and the backward pass.

ZeRO-3 frees a weight by replacing its data. The experts are multiplied as a transposed view, and
the view that autograd saves would keep the gathered data of every layer alive.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch.autograd.graph import saved_tensors_hooks

from cluster_ds.distributed.zero import full_shape


class _View(NamedTuple):
    """A view of a weight, without its data."""

    weight: torch.Tensor
    shape: torch.Size
    strides: tuple[int, ...]
    offset: int  # from the weight's first element


class ExpertViews:
    """Makes autograd save such views as a `_View`, until `remove`. It skips unsharded weights."""

    def __init__(self, model: torch.nn.Module) -> None:
        self._hooks = []
        for module in model.modules():
            weights = list(module.parameters(recurse=False))
            if any(hasattr(w, "ds_id") and len(full_shape(w)) == 3 for w in weights):
                saving = saved_tensors_hooks(partial(_pack, weights), _unpack)
                self._hooks += [
                    # It goes first, since the exit runs even if ZeRO-3's gather fails.
                    module.register_forward_pre_hook(
                        lambda *_, s=saving: s.__enter__(), prepend=True
                    ),
                    module.register_forward_hook(
                        lambda *_, s=saving: s.__exit__(), always_call=True
                    ),
                ]

    def remove(self) -> None:
        while self._hooks:
            self._hooks.pop().remove()


def _pack(weights: list[torch.nn.Parameter], tensor: torch.Tensor) -> torch.Tensor | _View:
    for weight in weights:
        if tensor is weight or tensor._base is weight:
            offset = int(tensor.storage_offset() - weight.storage_offset())
            return _View(weight, tensor.shape, tensor.stride(), offset)
    return tensor.detach()  # a saved output would otherwise hold its own graph in a cycle


def _unpack(saved: torch.Tensor | _View) -> torch.Tensor:
    """ZeRO-3 has gathered the module's weights again by now."""
    if not isinstance(saved, _View):
        return saved
    weight = saved.weight.detach()
    return weight.as_strided(saved.shape, saved.strides, weight.storage_offset() + saved.offset)
