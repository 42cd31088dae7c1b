"""Computes peft's LoRA layer with fewer passes over its activations."""

from typing import Any

import torch


def lora_forward(layer: Any, states: torch.Tensor) -> torch.Tensor:
    """Computes peft's forward, but scales the low-rank activations, which are smaller."""
    base, down, up = layer.base_layer, layer.lora_A.default, layer.lora_B.default
    dropout, scale = layer.lora_dropout.default, layer.scaling["default"]
    if _adds_in_matmuls(base, dropout, states):
        return _LoraLinear.apply(states, base.weight, base.bias, down.weight, up.weight, scale)
    low_rank = down(dropout(states)) * scale
    return base(states) + up(low_rank)


def _adds_in_matmuls(base: Any, dropout: Any, states: torch.Tensor) -> bool:
    """A CPU is bound by arithmetic, and ZeRO-3 gathers a weight only when its module is called."""
    drops = isinstance(dropout, torch.nn.Dropout) and dropout.p > 0
    if states.is_cpu or drops or type(base) is not torch.nn.Linear:
        return False
    return not any(p.requires_grad or hasattr(p, "ds_id") for p in base.parameters())


class _LoraLinear(torch.autograd.Function):
    """Adds the base's product onto the adapter's inside the matmul, in both directions.

    That matmul is bound by arithmetic, so the sum is nearly free. An addition of its own would read
    both products and write a third.
    """

    @staticmethod
    def forward(
        ctx: Any,
        states: torch.Tensor,  # [..., inputs]
        weight: torch.Tensor,  # [outputs, inputs], frozen
        bias: torch.Tensor | None,
        down: torch.Tensor,  # [rank, inputs]
        up: torch.Tensor,  # [outputs, rank]
        scale: float,
    ) -> torch.Tensor:
        flat = states.flatten(0, -2)
        low_rank = (flat @ down.T).mul_(scale)
        output = states.new_empty(*states.shape[:-1], len(weight))
        rows = output.view(len(flat), len(weight))
        if bias is None:
            torch.mm(low_rank, up.T, out=rows)
        else:
            torch.addmm(bias, low_rank, up.T, out=rows)
        rows.addmm_(flat, weight.T)
        ctx.save_for_backward(states, low_rank, weight, down, up)
        ctx.scale = scale
        return output

    @staticmethod
    def backward(ctx: Any, grad: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        states, low_rank, weight, down, up = ctx.saved_tensors
        grad = grad.flatten(0, -2)
        grad_low_rank = (grad @ up).mul_(ctx.scale)
        grad_states = None
        if ctx.needs_input_grad[0]:
            grad_states = states.new_empty(states.shape)
            torch.mm(grad_low_rank, down, out=grad_states.flatten(0, -2)).addmm_(grad, weight)
        grad_down, grad_up = grad_low_rank.T @ states.flatten(0, -2), grad.T @ low_rank
        return grad_states, None, None, grad_down, grad_up, None
