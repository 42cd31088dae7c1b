"""Causal attention with dropout for one row on a CPU, computed a block of queries at a time."""

import itertools
from typing import Any

import torch

from cluster_ds.models.cpu_kernels.dropout import draw_keep_mask

# Small blocks keep the scores in the CPU's cache, and skip most of the masked half of the matrix.
_BLOCK_QUERIES = 64


class BlockedAttention(torch.autograd.Function):
    """Causal attention with dropout rate `p`, on inputs of shape [heads, tokens, width].

    If there are fewer queries than keys, the queries belong to the row's last tokens.
    """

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
        future = torch.full((_BLOCK_QUERIES, _BLOCK_QUERIES), -torch.inf).triu_(1)
        outputs, saved, ctx.scale, ctx.factor = [], [], scale, 1.0
        for span, n_keys in _blocks(query, key):
            scores, count = query[:, span] @ key[:, :n_keys].mT, span.stop - span.start
            scores[..., -count:].add_(future[:count, :count])
            weights = torch.softmax(scores, -1, out=scores)
            kept, ctx.factor = draw_keep_mask(weights.shape, p) if p else (None, 1.0)
            outputs.append(_apply_keep_mask(weights, kept) @ value[:, :n_keys])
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
        for (span, n_keys), weights, kept in blocks:
            dropped = _apply_keep_mask(weights, kept)
            grad_value[:, :n_keys].add_(dropped.mT @ grad[:, span])
            grad_scores = (grad[:, span] @ value[:, :n_keys].mT).mul_(dropped)
            grad_scores.addcmul_(weights, grad_scores.sum(-1, keepdim=True), value=-1)
            torch.mul(grad_scores @ key[:, :n_keys], ctx.scale, out=grad_query[:, span])
            grad_key[:, :n_keys].add_(grad_scores.mT @ query[:, span])
        return *(each.to(dtype) for each in (grad_query, grad_key, grad_value)), None, None


def _apply_keep_mask(weights: torch.Tensor, kept: torch.Tensor | None) -> torch.Tensor:
    return weights if kept is None else weights * kept


def _blocks(query: torch.Tensor, key: torch.Tensor) -> list[tuple[slice, int]]:
    """Returns each block's slice of the queries, and how many keys its last query attends to."""
    edges = [*range(0, query.size(1), _BLOCK_QUERIES), query.size(1)]
    earlier = key.size(1) - query.size(1)
    return [(slice(start, stop), earlier + stop) for start, stop in itertools.pairwise(edges)]
