"""The gradient hook that weights each cluster, to restore the data's original distribution."""

from collections.abc import Iterable
from functools import cache
from typing import Any

import torch
from torch.utils.checkpoint import checkpoint

from cluster_ds.errors import UserError


class ClusterWeightHook:
    """Scales each micro-batch's gradient by `weight`, before it is accumulated or reduced."""

    def __init__(self, parameters: Iterable[torch.nn.Parameter]) -> None:
        self.weight = 1.0
        # A post-accumulate hook would rescale the running sum on every micro-batch.
        trained = [parameter for parameter in parameters if parameter.requires_grad]
        self._handles = [parameter.register_hook(self._scale) for parameter in trained]
        if checkpointing_drops_hooks():
            for parameter in trained:
                self._handles += _watch_hooks(parameter)

    def remove(self) -> None:
        for handle in self._handles:
            handle.remove()

    def _scale(self, gradient: torch.Tensor) -> torch.Tensor:
        return gradient if self.weight == 1 else gradient * self.weight


class InPlaceHook(ClusterWeightHook):
    """Scales the gradients of matrices in place, which halves the memory traffic.

    This is safe only for models in which no matrix shares its gradient tensor with another tensor.
    """

    def _scale(self, gradient: torch.Tensor) -> torch.Tensor:
        if self.weight == 1 or gradient.dim() < 2:
            return super()._scale(gradient)
        return gradient.mul_(self.weight)


@cache
@torch.inference_mode(False)
@torch.enable_grad()
def checkpointing_drops_hooks() -> bool:
    """Whether non-reentrant checkpointing can silently remove a parameter's hooks.

    In torch 2.9 it does, for a parameter that a custom autograd function saves. Liger's norm and
    ZeRO-3's linear layer are such functions.
    """
    weight, calls = torch.ones(1, device="cpu", requires_grad=True), []
    weight.register_hook(lambda gradient: calls.append(gradient))
    checkpoint(_Square.apply, weight, use_reentrant=False, preserve_rng_state=False).backward()
    return not calls


class _Square(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, weight: torch.Tensor) -> torch.Tensor:
        ctx.save_for_backward(weight)
        return weight.square()

    @staticmethod
    def backward(ctx: Any, grad: torch.Tensor) -> torch.Tensor:
        return 2 * grad * ctx.saved_tensors[0]


def _watch_hooks(parameter: torch.nn.Parameter) -> list[Any]:
    """Makes the backward pass raise if a gradient reaches `parameter` without passing its hooks."""
    calls: list[None] = []

    def require_call(parameter: torch.Tensor) -> None:
        if not calls:
            raise UserError(
                f"torch {torch.__version__} has dropped the hook that weights the clusters, so the "
                "gradient is wrong. Checkpoint with use_reentrant=True, or upgrade torch."
            )
        calls.clear()

    return [
        parameter.register_hook(lambda gradient: calls.append(None)),
        parameter.register_post_accumulate_grad_hook(require_call),
    ]
