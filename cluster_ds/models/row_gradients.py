"""One row's own gradient. No engine is involved, which would average it across the workers.

Shrinks a gradient to a fixed length in one pass, keeping its inner products with others.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import torch

from cluster_ds.data.examples import Example
from cluster_ds.models.packed.batch import PackedBatch
from cluster_ds.models.packed.model import PackedModel

_FLOAT16_LOSS_SCALE = 256.0


def trainable_parameters(model: torch.nn.Module) -> list[torch.nn.Parameter]:
    return [parameter for parameter in model.parameters() if parameter.requires_grad]


def row_gradients(model: PackedModel, row: Example, device: torch.device) -> Iterator[torch.Tensor]:
    """Of the row's loss without dropout, in float32, for each trainable parameter in turn."""
    if model.training:
        model.eval()
    parameters = trainable_parameters(model)
    scale = _FLOAT16_LOSS_SCALE if parameters[0].dtype == torch.float16 else 1.0
    loss = model(PackedBatch.of([row]).to(device), scale).total
    for gradient in torch.autograd.grad(loss, parameters, materialize_grads=True):
        flat = gradient.to_dense().reshape(-1).float()
        yield flat if scale == 1 else flat / scale


class Sketch:
    """The parameters, end to end, are cut into lengths of `size` and added up with random signs.

    An inner product stays right on average, and a cosine is off by about 1/√size. With no more
    parameters than `size`, nothing is lost.
    """

    def __init__(self, sizes: Sequence[int], largest: int, seed: int) -> None:
        total = sum(sizes)
        # A prime, so that a matrix's columns, some of which are far heavier, do not line up.
        self.size = total if total <= largest else next(filter(_is_prime, range(largest, 1, -1)))
        self.is_exact = self.size == total
        self._starts = [0, *np.cumsum(sizes).tolist()]
        signs = np.random.default_rng([seed, 5]).choice([-1.0, 1.0], total // self.size + 1)
        self._signs = torch.from_numpy(signs).float()

    def add(self, sketch: torch.Tensor, parameter: int, gradient: torch.Tensor) -> None:
        """Adds the gradient of the parameter with that index to the float32 `sketch`."""
        flat = gradient.detach().to_dense().reshape(-1).float()
        first, offset = divmod(self._starts[parameter], self.size)
        head, rest = flat[: self.size - offset], flat[self.size - offset :]
        sketch[offset : offset + len(head)].add_(head, alpha=self._signs[first].item())
        whole, left = divmod(len(rest), self.size)
        if whole:
            signs = self._signs[first + 1 : first + 1 + whole].to(flat.device)
            sketch.addmv_(rest[: whole * self.size].view(whole, -1).T, signs)
        if left:
            sketch[:left].add_(rest[-left:], alpha=self._signs[first + 1 + whole].item())


def mean_cosine(products: np.ndarray) -> float | None:
    """Over all pairs of vectors that are not zero, from the matrix of their inner products."""
    norms = np.sqrt(products.diagonal().clip(0))
    used = np.flatnonzero(norms > 0)
    cosines = products[np.ix_(used, used)] / np.outer(norms[used], norms[used])
    return float(cosines[np.triu_indices(len(used), 1)].mean()) if len(used) > 1 else None


def _is_prime(number: int) -> bool:
    return all(number % factor for factor in range(2, math.isqrt(number) + 1))
