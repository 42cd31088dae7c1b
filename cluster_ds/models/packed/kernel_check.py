"""Compares a fused kernel with the plain code that it would replace, on random inputs."""

from collections.abc import Callable, Sequence
from typing import Any

import torch

from cluster_ds.errors import first_line

# The relative error allowed between two kernels that round differently.
TOLERANCE = {torch.float32: 1e-4, torch.float16: 5e-3, torch.bfloat16: 3e-2}


def relative_error(expected: torch.Tensor, got: torch.Tensor) -> float:
    return ((expected.float() - got.float()).norm() / expected.float().norm()).item()


@torch.inference_mode(False)
@torch.enable_grad()
def disagreement(
    fused: Callable[..., Any],
    plain: Callable[..., Any],
    shapes: Sequence[tuple[int, ...]],
    device: torch.device,
    dtype: torch.dtype,
) -> str | None:
    """Says how `fused` fails or differs from `plain`, in its results or gradients, or returns None.

    Both take a tensor of each of `shapes`, and return a tensor or a tuple of them.
    """
    expected = _results_and_gradients(plain, shapes, device, dtype)
    try:
        got = _results_and_gradients(fused, shapes, device, dtype)
        errors = [relative_error(*pair) for pair in zip(expected, got, strict=True)]
    except Exception as error:  # importing, compiling and launching each fail in their own ways
        return f"fails ({first_line(error)})"
    if all(error <= TOLERANCE[dtype] for error in errors):
        return None
    return "differs from the plain code"


def _results_and_gradients(
    function: Callable[..., Any],
    shapes: Sequence[tuple[int, ...]],
    device: torch.device,
    dtype: torch.dtype,
) -> list[torch.Tensor]:
    generator = torch.Generator().manual_seed(0)  # the job's own random numbers stay as they are

    def random(shape: Sequence[int]) -> torch.Tensor:
        return torch.randn(shape, generator=generator).to(device, dtype)

    inputs = [random(shape).requires_grad_() for shape in shapes]
    results = function(*(each.clone() for each in inputs))  # a kernel may overwrite its input
    results = results if isinstance(results, tuple) else (results,)
    gradients = torch.autograd.grad(results, inputs, [random(each.shape) for each in results])
    return [*results, *gradients]
