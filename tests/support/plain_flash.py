"""Plain stand-ins for the CUDA kernels behind torch's `varlen_attn`.

They follow FlashAttention's documented meaning of the arguments, refuse what its kernels refuse,
and use nothing from cluster_ds.
"""

import torch

aten = torch.ops.aten


def _scores(query, key, bounds_q, bounds_k, max_q, max_k, causal, scale, left, right):
    """Returns float32 [heads, queries, keys], over the whole batch."""
    assert query.dtype == key.dtype and query.dtype in (torch.float16, torch.bfloat16)
    assert query.size(2) % 8 == 0 and query.size(2) <= 256
    assert query.stride(2) == key.stride(2) == 1
    assert bounds_q.dtype == bounds_k.dtype == torch.int32 and len(bounds_q) == len(bounds_k)
    assert [*bounds_q[[0, -1]], *bounds_k[[0, -1]]] == [0, len(query), 0, len(key)]
    assert max_q >= bounds_q.diff().max() and max_k >= bounds_k.diff().max()
    queries, keys = torch.arange(len(query)), torch.arange(len(key))
    row_q = torch.bucketize(queries, bounds_q, right=True)
    row_k = torch.bucketize(keys, bounds_k, right=True)
    # The mask is aligned at the end of each row.
    ahead = (keys - bounds_k[row_k]) - (queries - bounds_q[row_q])[:, None]
    visible = row_q[:, None] == row_k
    if causal or right >= 0:
        visible &= ahead <= (0 if causal else right)
    if left >= 0:
        visible &= ahead >= -left
    scores = torch.einsum("qhw,khw->hqk", query.float(), _for_each_head(key, query)) * scale
    return scores.masked_fill(~visible, -torch.inf)


def _for_each_head(states, query):
    heads = torch.arange(query.size(1))
    return states.float()[:, heads * states.size(1) // len(heads)]


def _window(options):
    return options["scale"], options["window_size_left"], options["window_size_right"]


def _forward(query, key, value, bounds_q, bounds_k, max_q, max_k, dropout, causal, _, **options):
    scores = _scores(query, key, bounds_q, bounds_k, max_q, max_k, causal, *_window(options))
    output = torch.einsum("hqk,khw->qhw", scores.softmax(2), _for_each_head(value, query))
    return output.to(query.dtype), scores.logsumexp(2), *(torch.zeros(2) for _ in range(3))


def _backward(grad, query, key, value, output, log_sums, *rest, **options):
    *rows, _, causal, _, _ = rest
    weights = (_scores(query, key, *rows, causal, *_window(options)) - log_sums[:, :, None]).exp()
    grad_weights = torch.einsum("qhw,khw->hqk", grad.float(), _for_each_head(value, query))
    grad_scores = weights * (grad_weights - (grad.float() * output).sum(2).T[:, :, None])
    grad_scores *= options["scale"]
    grad_query = torch.einsum("hqk,khw->qhw", grad_scores, _for_each_head(key, query))
    grad_key, grad_value = (
        torch.einsum("hqk,qhw->khw", *pair).unflatten(1, (key.size(1), -1)).sum(2)
        for pair in ((grad_scores, query.float()), (weights, grad.float()))
    )
    return tuple(each.to(query.dtype) for each in (grad_query, grad_key, grad_value))


FLASH_KERNELS = {aten._flash_attention_forward: _forward, aten._flash_attention_backward: _backward}
