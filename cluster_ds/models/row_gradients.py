"""Computes the gradient of a single row, and compresses gradients into fixed-size sketches."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import torch

from cluster_ds.data.examples import Example
from cluster_ds.models.packed.batch import PackedBatch
from cluster_ds.models.packed.model import PackedModel
from cluster_ds.random_streams import GRADIENT_SKETCH

_FLOAT16_LOSS_SCALE = 256.0


def trainable_parameters(model: torch.nn.Module) -> list[torch.nn.Parameter]:
    return [parameter for parameter in model.parameters() if parameter.requires_grad]


def row_gradients(model: PackedModel, row: Example, device: torch.device) -> Iterator[torch.Tensor]:
    """Yields the gradient of the row's loss for each trainable parameter, flat and in float32.

    It puts the model in eval mode, so there is no dropout. It bypasses the DeepSpeed engine, which
    would average the gradient across ranks.
    """
    if model.training:
        model.eval()
    parameters = trainable_parameters(model)
    scale = _FLOAT16_LOSS_SCALE if parameters[0].dtype == torch.float16 else 1.0
    totals: Sequence[torch.Tensor] = ()
    for sequence in row.sequences:  # one at a time, so that memory does not grow with the row
        share = float(sequence.trained.sum() / row.trained.sum())
        loss = model(PackedBatch.of([sequence]).to(device), scale * share).total
        gradients = torch.autograd.grad(loss, parameters, materialize_grads=True)
        pairs = zip(totals, gradients, strict=True)
        totals = [a.to_dense().float() + b.to_dense() for a, b in pairs] if totals else gradients
    for gradient in totals:
        flat = gradient.detach().to_dense().reshape(-1).float()
        yield flat if scale == 1 else flat / scale


class Sketch:
    """A random projection of a gradient to `size` entries, which takes one pass.

    The parameters, whose element counts are `sizes`, are treated as one flat vector. It is cut into
    chunks of `size`, which are summed with random signs. Inner products stay unbiased, and a cosine
    is off by about 1/√size. With at most `max_size` elements, the sketch is exact.
    """

    def __init__(self, sizes: Sequence[int], max_size: int, seed: int) -> None:
        total = sum(sizes)
        # The size is prime so that a matrix's columns, some of which have far larger gradients, do
        # not keep landing on the same entries.
        self.size = total if total <= max_size else next(filter(_is_prime, range(max_size, 1, -1)))
        self.is_exact = self.size == total
        self._starts = [0, *np.cumsum(sizes).tolist()]
        signs = np.random.default_rng([seed, GRADIENT_SKETCH]).choice(
            [-1.0, 1.0], total // self.size + 1
        )
        self._signs = torch.from_numpy(signs).float()

    def add(self, sketch: torch.Tensor, parameter: int, gradient: torch.Tensor) -> None:
        """Adds `gradient`, which belongs to parameter number `parameter`, to a float32 `sketch`."""
        flat = gradient.detach().to_dense().reshape(-1).float()
        first, offset = divmod(self._starts[parameter], self.size)
        head, rest = flat[: self.size - offset], flat[self.size - offset :]
        sketch[offset : offset + len(head)].add_(head, alpha=self._signs[first].item())
        n_chunks, remainder = divmod(len(rest), self.size)
        if n_chunks:
            signs = self._signs[first + 1 : first + 1 + n_chunks].to(flat.device)
            sketch.addmv_(rest[: n_chunks * self.size].view(n_chunks, -1).T, signs)
        if remainder:
            sketch[:remainder].add_(
                rest[-remainder:], alpha=self._signs[first + 1 + n_chunks].item()
            )


def mean_cosine(gram: np.ndarray) -> float | None:
    """Returns the mean cosine over all pairs of nonzero vectors, from their Gram matrix.

    The result is None if there is no such pair.
    """
    norms = np.sqrt(gram.diagonal().clip(0))
    used = np.flatnonzero(norms > 0)
    cosines = gram[np.ix_(used, used)] / np.outer(norms[used], norms[used])
    return float(cosines[np.triu_indices(len(used), 1)].mean()) if len(used) > 1 else None


def _is_prime(number: int) -> bool:
    return all(number % factor for factor in range(2, math.isqrt(number) + 1))
