"""One row's causal attention on a CPU, a block of queries at a time, with dropout."""

import itertools
from typing import Any

import torch

from cluster_ds.models.cpu_kernels.dropout import draw_keep_mask

_QUERIES = 64  # at a time, so that the scores stay in the cache and the masked half is skipped


class BlockedAttention(torch.autograd.Function):
    """Inputs are [heads, tokens, width]. The queries are those of the last tokens."""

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
        outputs, saved, ctx.scale, ctx.factor = [], [], scale, 1.0
        for span, seen in _blocks(query, key):
            scores, count = query[:, span] @ key[:, :seen].mT, span.stop - span.start
            scores[..., -count:].add_(future[:count, :count])
            weights = torch.softmax(scores, -1, out=scores)
            kept, ctx.factor = draw_keep_mask(weights.shape, p) if p else (None, 1.0)
            outputs.append(_dropped(weights, kept) @ value[:, :seen])
            saved += [weights, kept] if any(ctx.needs_input_grad) else []
        ctx.save_for_backward(query, key, value, *saved)
        output = torch.cat(outputs, 1)
        return (output.mul_(ctx.factor) if p else output).to(dtype)

    @staticmethod
    def backward(ctx: Any, grad: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        query, key, value, *saved = ctx.saved_tensors
        dtype, grad = grad.dtype, grad.float() * ctx.factor
        grad_query, grad_key, grad_value = map(torch.zeros_like, (query, key, value))
        blocks = zip(_blocks(query, key), saved[::2], saved[1::2], strict=True)
        for (span, seen), weights, kept in blocks:
            dropped = _dropped(weights, kept)
            grad_value[:, :seen].add_(dropped.mT @ grad[:, span])
            grad_scores = (grad[:, span] @ value[:, :seen].mT).mul_(dropped)
            grad_scores.addcmul_(weights, grad_scores.sum(-1, keepdim=True), value=-1)
            torch.mul(grad_scores @ key[:, :seen], ctx.scale, out=grad_query[:, span])
            grad_key[:, :seen].add_(grad_scores.mT @ query[:, span])
        return *(each.to(dtype) for each in (grad_query, grad_key, grad_value)), None, None


def _dropped(weights: torch.Tensor, kept: torch.Tensor | None) -> torch.Tensor:
    return weights if kept is None else weights * kept


def _blocks(query: torch.Tensor, key: torch.Tensor) -> list[tuple[slice, int]]:
    """Spans of queries, and how many keys the last of each sees."""
    edges = [*range(0, query.size(1), _QUERIES), query.size(1)]
    earlier = key.size(1) - query.size(1)
    return [(slice(start, stop), earlier + stop) for start, stop in itertools.pairwise(edges)]
