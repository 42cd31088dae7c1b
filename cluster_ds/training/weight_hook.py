"""The gradient hook that weights each cluster, to restore the data's original distribution."""

from collections.abc import Iterable

import torch


class ClusterWeightHook:
    """Scales each micro-batch's gradient by `weight`, before it is accumulated or reduced."""

    def __init__(self, parameters: Iterable[torch.nn.Parameter]) -> None:
        self.weight = 1.0
        # A post-accumulate hook would rescale the running sum on every micro-batch.
        self._handles = [p.register_hook(self._scale) for p in parameters if p.requires_grad]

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
