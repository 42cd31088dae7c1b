"""Runs matmuls on oneDNN, on the CPUs where it is faster than MKL.

torch sends float32 matmuls to MKL, which is tuned for Intel's CPUs. On AMD's, oneDNN is faster at
the same precision. The choice depends on the CPU's name and not on a timing, so that a resumed run
rounds the same way.
"""

from functools import cache, partial
from typing import Any

import torch
from transformers.pytorch_utils import Conv1D

# Below this many multiplications, a matmul does not repay oneDNN's set-up for a new shape.
_LEAST_WORK = 2**24
_TRANSPOSED_ELEMENTS = 2**21  # how many elements `weight_grad` copies at a time


@cache
def prefers_onednn() -> bool:
    capabilities: dict[str, Any] = getattr(torch.cpu, "get_capabilities", dict)()
    is_amd = "AMD" in capabilities.get("cpu_name", "") and capabilities.get("avx512_f", False)
    return is_amd and hasattr(torch.ops.mkldnn, "_linear_pointwise")


def matmul(a: torch.Tensor, b: torch.Tensor, bias: torch.Tensor | None = None) -> torch.Tensor:
    """Returns a @ b + bias for 2-D tensors. It does not support autograd."""
    if not _suits_onednn(a, b):
        return a @ b if bias is None else torch.addmm(bias, a, b)
    # For any other memory layout oneDNN uses its reference kernel, which is 1,000 times slower.
    dense = b if b.is_contiguous() or b.T.is_contiguous() else b.contiguous()
    return torch.ops.mkldnn._linear_pointwise(a, dense.T, bias, "none", [], "")


def weight_grad(
    a: torch.Tensor, b: torch.Tensor, out: torch.Tensor | None = None, adds: bool = False
) -> torch.Tensor:
    """Returns a.T @ b, a linear layer's weight gradient. It is written to `out`, or added to it."""
    if not _suits_onednn(a.T, b):
        return a.T @ b if out is None else out.addmm_(a.T, b, beta=int(adds))
    # oneDNN copies a transposed left factor. Transposing `b` and the result instead may copy less.
    swaps = b.numel() + a.size(1) * b.size(1) < a.numel()
    columns = max(256, _TRANSPOSED_ELEMENTS // len(a) // 256 * 256)
    if out is None and a.size(1) <= columns and not swaps:
        return matmul(a.T, b)
    total = a.new_empty(a.size(1), b.size(1)) if out is None else out
    for part, a_part in zip(total.split(columns), a.split(columns, 1), strict=True):
        product = matmul(b.T, a_part).T if swaps else matmul(a_part.contiguous().T, b)
        (part.add_ if adds else part.copy_)(product)
    return total


def linear_layers(model: Any) -> list[torch.nn.Module]:
    """Returns all linear layers except the output head."""
    head = model.get_output_embeddings()
    return [m for m in model.modules() if type(m) in (torch.nn.Linear, Conv1D) and m is not head]


def onednn_forwards(model: Any) -> dict[torch.nn.Module, Any]:
    """Returns a oneDNN forward for each linear layer, or none if torch's own is as fast."""
    is_slow = prefers_onednn() and model.dtype == torch.float32 and model.device.type == "cpu"
    return {layer: partial(_linear_forward, layer) for layer in linear_layers(model) if is_slow}


def _suits_onednn(a: torch.Tensor, b: torch.Tensor) -> bool:
    is_large = a.numel() * b.size(1) >= _LEAST_WORK
    is_on = prefers_onednn() and bool(torch.backends.mkldnn.enabled)
    return is_large and is_on and a.is_cpu and a.dtype == torch.float32


def _linear_forward(layer: Any, states: torch.Tensor) -> torch.Tensor:
    flat = _Linear.apply(states.flatten(0, -2), layer.weight, layer.bias, type(layer) is Conv1D)
    return flat.unflatten(0, states.shape[:-1])


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        states: torch.Tensor,
        weight: torch.Tensor,
        bias: torch.Tensor | None,
        inputs_first: bool,  # the weight is [in, out], as in GPT-2's Conv1D
    ) -> torch.Tensor:
        # Save the weight itself, because a view would keep alive the memory that ZeRO-3 releases.
        ctx.save_for_backward(states if ctx.needs_input_grad[1] else None, weight)
        ctx.inputs_first = inputs_first
        return matmul(states, weight if inputs_first else weight.T, bias)

    @staticmethod
    def backward(ctx: Any, grad: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        (states, weight), grad = ctx.saved_tensors, grad.contiguous()
        wants_states, wants_weight, wants_bias, _ = ctx.needs_input_grad
        factors = (states, grad) if ctx.inputs_first else (grad, states)
        return (
            matmul(grad, weight.T if ctx.inputs_first else weight) if wants_states else None,
            weight_grad(*factors) if wants_weight else None,
            grad.sum(0) if wants_bias else None,
            None,
        )
