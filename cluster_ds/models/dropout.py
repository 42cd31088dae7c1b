"""Dropout on a CPU, where torch draws a number for each element and has no fused attention."""

import itertools
from typing import Any

import torch

_LEVELS = 2**16  # p is rounded to a multiple of 1 / this
_QUERIES = 96  # at a time, so that the scores stay in the cache and the masked half is skipped


def draw_kept(shape: torch.Size, p: float) -> tuple[torch.Tensor, float]:
    """A 0 or 1 for each element, from a quarter of a 64-bit draw; and what restores the mean."""
    dropped = min(round(p * _LEVELS), _LEVELS - 1)
    draws = torch.empty(-(-shape.numel() // 4), dtype=torch.int64).random_(-(2**63), None)
    uniform = draws.view(torch.int16)[: shape.numel()].view(shape)
    kept = uniform.ge_(dropped - _LEVELS // 2).to(torch.uint8)  # bool is slower both ways
    return kept, _LEVELS / (_LEVELS - dropped)


def dropout(layer: torch.nn.Dropout, states: torch.Tensor) -> torch.Tensor:
    if not (layer.training and states.is_cpu and 0 < layer.p < 1):
        return torch.nn.Dropout.forward(layer, states)
    kept, factor = draw_kept(states.shape, layer.p)
    return (states * kept).mul_(factor)


class AttentionWithDropout(torch.autograd.Function):
    """Causal, for one row. Inputs are [heads, tokens, width], and the queries come last."""

    @staticmethod
    def forward(
        ctx: Any,
        query: torch.Tensor,
        key: torch.Tensor,
        value: torch.Tensor,
        scale: float,
        p: float,
    ) -> torch.Tensor:
        dtype, query, key, value = query.dtype, query.float() * scale, key.float(), value.float()
        future = torch.full((_QUERIES, _QUERIES), -torch.inf).triu_(1)
        outputs, saved = [], []
        for span, seen in _blocks(query, key):
            scores, count = query[:, span] @ key[:, :seen].mT, span.stop - span.start
            scores[..., -count:] += future[:count, :count]
            weights = torch.softmax(scores, -1, out=scores)
            kept, ctx.factor = draw_kept(weights.shape, p)
            outputs.append((weights * kept) @ value[:, :seen])
            saved += [weights, kept]
        output = torch.cat(outputs, 1).mul_(ctx.factor)
        ctx.save_for_backward(query, key, value, *saved)
        ctx.scale = scale
        return output.to(dtype)

    @staticmethod
    def backward(ctx: Any, grad: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        query, key, value, *saved = ctx.saved_tensors
        dtype, grad = grad.dtype, grad.float() * ctx.factor
        grad_query, grad_key, grad_value = map(torch.zeros_like, (query, key, value))
        blocks = zip(_blocks(query, key), saved[::2], saved[1::2], strict=True)
        for (span, seen), weights, kept in blocks:
            dropped = weights * kept
            grad_value[:, :seen] += dropped.mT @ grad[:, span]
            grad_scores = (grad[:, span] @ value[:, :seen].mT).mul_(dropped)
            grad_scores.addcmul_(weights, grad_scores.sum(-1, keepdim=True), value=-1)
            grad_query[:, span] = grad_scores @ key[:, :seen]
            grad_key[:, :seen] += grad_scores.mT @ query[:, span]
        grads = (grad_query.mul_(ctx.scale), grad_key, grad_value)
        return *(each.to(dtype) for each in grads), None, None


def _blocks(query: torch.Tensor, key: torch.Tensor) -> list[tuple[slice, int]]:
    """Spans of queries, and how many keys the last of each sees."""
    edges = [*range(0, query.size(1), _QUERIES), query.size(1)]
    earlier = key.size(1) - query.size(1)
    return [(slice(start, stop), earlier + stop) for start, stop in itertools.pairwise(edges)]
