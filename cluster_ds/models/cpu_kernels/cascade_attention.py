"""Attention over a tree of tokens on a CPU, without copying any keys.

In a depth-first layout, the tokens that see a node's keys are its own and those that follow up to
its last descendant. So each node is one causal call of torch's fused kernel, with more queries than
keys, and a token's results are merged by their log-sum-exps.
"""

from collections.abc import Sequence
from typing import Any

import torch

_forward = torch.ops.aten._scaled_dot_product_flash_attention_for_cpu
_backward = torch.ops.aten._scaled_dot_product_flash_attention_for_cpu_backward


class CascadeAttention(torch.autograd.Function):
    """Takes [1, heads, tokens, width], and each node's start, stop and end, in layout order."""

    @staticmethod
    def forward(
        ctx: Any,
        query: torch.Tensor,
        key: torch.Tensor,
        value: torch.Tensor,
        nodes: Sequence[tuple[int, int, int]],
        scale: float,
    ) -> torch.Tensor:
        q, k, v = _prepared(query, key, value)
        output, log_sums = _empty_like(q), q.new_empty(q.shape[:3])
        seen = 0  # the tokens before this have a result from an ancestor
        for start, stop, end in nodes:
            queries, keys = slice(start, end), slice(start, stop)
            part, part_sums = _forward(
                q[:, :, queries], k[:, :, keys], v[:, :, keys], is_causal=True, scale=scale
            )
            if start >= seen:
                output[:, :, queries], log_sums[:, :, queries], seen = part, part_sums, end
                continue
            earlier = log_sums[:, :, queries]
            output[:, :, queries].lerp_(part, (part_sums - earlier).sigmoid_()[..., None])
            earlier.copy_(torch.logaddexp(earlier, part_sums))
        output = output.to(query.dtype)
        ctx.save_for_backward(query, key, value, output, log_sums)
        ctx.nodes, ctx.scale = nodes, scale
        return output

    @staticmethod
    def backward(ctx: Any, grad: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        query, key, value, output, log_sums = ctx.saved_tensors
        q, k, v = _prepared(query, key, value)
        grad, output = grad.float(), output.float()
        grad_query, grad_key, grad_value = _empty_like(q).zero_(), _empty_like(k), _empty_like(v)
        for start, stop, end in ctx.nodes:
            queries, keys = slice(start, end), slice(start, stop)
            # Given the merged output and sums, the kernel returns this node's share exactly.
            by_query, grad_key[:, :, keys], grad_value[:, :, keys] = _backward(
                *(grad[:, :, queries], q[:, :, queries], k[:, :, keys], v[:, :, keys]),
                *(output[:, :, queries], log_sums[:, :, queries], 0.0, True),
                scale=ctx.scale,
            )
            grad_query[:, :, queries] += by_query
        grad_key, grad_value = (
            each.unflatten(1, (key.size(1), -1)).sum(2) for each in (grad_key, grad_value)
        )
        return *(each.to(query.dtype) for each in (grad_query, grad_key, grad_value)), None, None


def _prepared(query: torch.Tensor, *rest: torch.Tensor) -> list[torch.Tensor]:
    """Returns float32 states, with a key head for each query head and each head's values dense."""
    groups = query.size(1) // rest[0].size(1)
    states = [query, *(s.repeat_interleave(groups, dim=1) if groups > 1 else s for s in rest)]
    return [(s if s.stride(3) == 1 else s.contiguous()).float() for s in states]


def _empty_like(states: torch.Tensor) -> torch.Tensor:
    """The projections keep a token's heads together, and this layout spares them a copy."""
    _, heads, tokens, width = states.shape
    return states.new_empty(1, tokens, heads, width).transpose(1, 2)
