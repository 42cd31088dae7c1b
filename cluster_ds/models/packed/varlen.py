"""The GPU kernels that attend over all of a batch's rows in one call, and which of them to use."""

import importlib.util
import inspect
import math
from collections.abc import Collection
from functools import cache
from typing import Any

import torch

from cluster_ds.models.packed.batch import sequence_bounds

VARLEN, FLASH_ATTN, SDPA = "varlen_attn", "flash-attn", "SDPA"
_WIDEST_HEAD = 256  # the heads of Gemma 4's global layers are twice as wide


@cache
def choose_kernel(
    device: torch.device,
    dtype: torch.dtype,
    width: int,
    has_dropout: bool,
    has_softcap: bool,
    has_window: bool,
    has_sinks: bool = False,
) -> str:
    """Returns the kernel for heads of this width: `SDPA` if neither of this module's takes them."""
    capability = compute_capability(device)
    if capability < (8, 0) or dtype not in (torch.float16, torch.bfloat16) or width > _WIDEST_HEAD:
        return SDPA
    # Other GPUs than the A100 and the H100 may lack the shared memory for these backward passes.
    if width > 192 and (width <= 224 or has_dropout) and capability not in ((8, 0), (9, 0)):
        return SDPA
    arguments = _varlen_arguments() if _is_built_with_flash() else ()
    has_varlen = "window_size" in arguments or ("is_causal" in arguments and not has_window)
    if has_varlen and width % 8 == 0 and not (has_dropout or has_softcap):
        return VARLEN
    has_flash_attn = importlib.util.find_spec("flash_attn") is not None
    is_beyond_it = has_sinks or (has_dropout and has_softcap)
    return FLASH_ATTN if has_flash_attn and not is_beyond_it else SDPA


def compute_capability(device: torch.device) -> tuple[int, int]:
    """Returns (0, 0) for what is no GPU. A GPU that is only planned for counts as an A100."""
    if device.type != "cuda":
        return 0, 0
    return torch.cuda.get_device_capability(device) if torch.cuda.is_available() else (8, 0)


def _is_built_with_flash() -> bool:
    # On ROCm other kernels stand behind the same function, and their limits are not known here.
    return not torch.cuda.is_available() or (
        torch.backends.cuda.is_flash_attention_available() and torch.version.hip is None
    )


@cache
def _varlen_arguments() -> Collection[str]:
    """torch 2.9 lacks `varlen_attn`, and in 2.10 it takes no scale, window or grouped keys."""
    try:
        from torch.nn.attention.varlen import varlen_attn
    except ImportError:
        return ()
    return inspect.signature(varlen_attn).parameters


def attend_to_all_rows(
    kernel: str,
    query: torch.Tensor,  # [tokens, heads, width]
    key: torch.Tensor,  # [tokens, key heads, width]
    value: torch.Tensor,
    query_lengths: tuple[int, ...],
    key_lengths: tuple[int, ...],
    scale: float,
    dropout: float,
    window: int | None,
    softcap: float | None,
    sinks: torch.Tensor | None,  # [heads], float32
) -> torch.Tensor:
    """Returns causal attention within each row, in the shape of `query`.

    Where a row has fewer queries than keys, both kernels take them for its last tokens'.
    """
    bounds = [sequence_bounds(lengths, query.device) for lengths in (query_lengths, key_lengths)]
    longest = max(key_lengths)
    # The kernels count the keys on each side of the query's own, and take -1 for all of them.
    window_size = (window - 1 if window and window < longest else -1, 0)
    rows = (bounds[0], bounds[1], max(query_lengths), longest)
    if kernel == FLASH_ATTN:
        from flash_attn import flash_attn_varlen_func

        return flash_attn_varlen_func(
            *(query, key, value, *rows),
            dropout_p=dropout,
            softmax_scale=scale,
            causal=True,
            window_size=window_size,
            softcap=softcap or 0.0,
        )
    from torch.nn.attention.varlen import varlen_attn

    query, key, value = (s if s.stride(-1) == 1 else s.contiguous() for s in (query, key, value))
    if sinks is not None:
        return _AttentionWithSinks.apply(query, key, value, sinks, rows, scale, window_size[0])
    arguments = _varlen_arguments()
    options: dict[str, Any] = (
        {"window_size": window_size} if "window_size" in arguments else {"is_causal": True}
    )
    if "scale" in arguments:
        options["scale"] = scale
    elif not math.isclose(factor := scale * query.size(2) ** 0.5, 1):
        query = query * factor
    if (groups := query.size(1) // key.size(1)) > 1:
        if "enable_gqa" in arguments:
            options["enable_gqa"] = True
        elif "window_size" not in arguments:  # torch 2.11 takes grouped keys without being told
            key, value = (states.repeat_interleave(groups, dim=1) for states in (key, value))
    output = varlen_attn(query, key, value, *rows, **options)
    assert isinstance(output, torch.Tensor)
    return output


class _AttentionWithSinks(torch.autograd.Function):
    """Runs the two kernels behind `varlen_attn`, with one more term in each softmax's denominator.

    The backward kernel rebuilds the weights from the log of that denominator. Given the log and the
    output that include the sink, it returns the exact gradients.
    """

    @staticmethod
    def forward(
        ctx: Any,
        query: torch.Tensor,
        key: torch.Tensor,
        value: torch.Tensor,
        sinks: torch.Tensor,
        rows: tuple[Any, ...],
        scale: float,
        window_left: int,
    ) -> torch.Tensor:
        ctx.arguments = (*rows, 0.0, window_left < 0)  # no dropout, and whether it is only causal
        ctx.options = {"scale": scale, "window_size_left": window_left, "window_size_right": 0}
        output, log_sums, *ctx.random_state, _ = torch.ops.aten._flash_attention_forward(
            query, key, value, *ctx.arguments, False, **ctx.options
        )
        with_sinks = torch.logaddexp(log_sums, sinks[:, None])  # [heads, tokens]
        output.mul_((log_sums - with_sinks).exp().T[:, :, None])
        ctx.save_for_backward(query, key, value, output, with_sinks, sinks)
        return output

    @staticmethod
    def backward(ctx: Any, grad: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        *inputs, output, log_sums, sinks = ctx.saved_tensors
        grads = torch.ops.aten._flash_attention_backward(
            *(grad.contiguous(), *inputs, output, log_sums, *ctx.arguments, *ctx.random_state),
            **ctx.options,
        )
        along_output = (grad * output).sum(2, dtype=torch.float32).T
        grad_sinks = -((sinks[:, None] - log_sums).exp() * along_output).sum(1)
        return *grads, grad_sinks, None, None, None
