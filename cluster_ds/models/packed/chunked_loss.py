"""Computes the output head and the loss in slices, so that the full logits never exist."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch

from cluster_ds.models.cpu_kernels.onednn_matmul import matmul, prefers_onednn, weight_grad
from cluster_ds.models.packed import liger

# How many logits exist at once. On a CPU, scoring is fastest if the slice fits in the cache.
_SCORING_SLICE = {"cpu": 2**20, "cuda": 2**26}
_TRAINING_SLICE = {"cpu": 2**24, "cuda": 2**26}
# Liger's loss makes no float32 copy. Each slice reads the whole head, so larger ones are faster.
_FUSED_SLICE = 2**29
# Under oneDNN, a head that is trained works on blocks of the vocabulary that fit in the cache.
# With a power of two, a block's rows would compete for the same cache lines.
_BLOCK_COLUMNS = 1920
_LOG2_E = math.log2(math.e)

_SCALES = ("logit_scale", "lm_head_multiplier")  # Cohere, Falcon-H1
_DIVISORS = ("logits_scaling",)  # Granite
_SOFTCAPS = ("final_logit_softcapping", "logits_soft_cap")  # the Gemmas
LOGIT_KEYS = (*_SCALES, *_DIVISORS, *_SOFTCAPS)


@dataclass(frozen=True)
class LogitTransform:
    """What a model does to its head's output: it scales it, then soft-caps it to ±softcap."""

    scale: float = 1.0
    softcap: float | None = None

    @classmethod
    def of(cls, config: Any) -> "LogitTransform":
        """Returns the transform that a text model's config names."""
        scale = _first_set(config, *_SCALES) or 1.0
        divisor = _first_set(config, *_DIVISORS) or 1.0
        return cls(scale / divisor, _first_set(config, *_SOFTCAPS))

    def variants(self) -> list["LogitTransform"]:
        """Returns this transform, and the others that a model with the same config may apply.

        Gemma 3 ignores its soft cap when it has a vision tower, and HyperCLOVA X multiplies by the
        `logits_scaling` that Granite divides by.
        """
        scales, softcaps = (self.scale, 1 / self.scale, 1.0), (self.softcap, None)
        return [LogitTransform(scale, softcap) for scale in scales for softcap in softcaps]

    def apply_(self, logits: torch.Tensor) -> torch.Tensor:
        if self.softcap:
            return logits.mul_(self.scale / self.softcap).tanh_().mul_(self.softcap)
        return logits if self.scale == 1 else logits.mul_(self.scale)

    def derivative(self, transformed: torch.Tensor) -> torch.Tensor | float | None:
        """Returns the transform's derivative, computed from its output. None means 1."""
        if self.softcap:
            return transformed.square().mul_(-self.scale / self.softcap**2).add_(self.scale)
        return None if self.scale == 1 else self.scale


def most_logits(device_type: str, trains: bool, fused: bool = False) -> int:
    """Returns how many logits exist at once, at most."""
    if fused:
        return _FUSED_SLICE
    return (_TRAINING_SLICE if trains else _SCORING_SLICE)[device_type]


def is_fused(
    device: torch.device, dtype: torch.dtype, vocabulary: int, transform: LogitTransform
) -> bool:
    """Returns whether Liger's kernel computes the loss of such a head. It takes no scale."""
    return transform.scale == 1 and liger.fuses_loss(device, dtype, vocabulary, transform.softcap)


def _slice_tokens(tokens: int, vocabulary: int, most: int) -> int:
    """Returns the tokens in each of the fewest equal slices that have about `most` logits."""
    return math.ceil(tokens / math.ceil(tokens * vocabulary / most))


def _first_set(config: Any, *names: str) -> float | None:
    return next(filter(None, (getattr(config, name, None) for name in names)), None)


def target_log_probs(
    hidden: torch.Tensor,  # [tokens, width]
    weight: torch.Tensor,  # [vocabulary, width]
    bias: torch.Tensor | None,
    logit_transform: LogitTransform,
    targets: torch.Tensor,  # [tokens]
) -> torch.Tensor:
    """Returns each target's log-probability, one vocabulary slice at a time, without autograd."""
    if is_fused(hidden.device, hidden.dtype, len(weight), logit_transform):
        tokens = _slice_tokens(len(hidden), len(weight), _FUSED_SLICE)
        losses = [
            liger.cross_entropy_(
                matmul(states, weight.T, bias), ids, logit_transform.softcap, False
            )
            for states, ids in zip(hidden.split(tokens), targets.split(tokens), strict=True)
        ]
        return -torch.cat(losses)
    columns = max(256, _SCORING_SLICE[hidden.device.type] // len(hidden) // 256 * 256)
    picked = hidden.new_zeros(len(hidden), dtype=torch.float32)
    log_sums = []
    for start in range(0, len(weight), columns):
        span = slice(start, start + columns)
        logits = matmul(hidden, weight[span].T, None if bias is None else bias[span]).float()
        logit_transform.apply_(logits)
        column = (targets - start).clamp(0, logits.size(1) - 1)
        picked = torch.where(targets >= start, logits.gather(1, column[:, None])[:, 0], picked)
        peak = logits.amax(1)
        # torch's exp goes through MKL on a CPU, and is several times slower than its exp2.
        log_sums.append(logits.sub_(peak[:, None]).mul_(_LOG2_E).exp2_().sum(1).log_() + peak)
    return picked - torch.stack(log_sums).logsumexp(0)


def _logit_gradients(
    hidden: torch.Tensor,  # [tokens, width]
    weight: torch.Tensor,  # [vocabulary, width]
    bias: torch.Tensor | None,
    logit_transform: LogitTransform,
    columns: int,
    targets: torch.Tensor,  # [tokens]
) -> tuple[torch.Tensor, Iterator[tuple[slice, torch.Tensor]]]:
    """Returns the targets' log-probabilities, and the loss's gradient for the head's output.

    The gradient comes in blocks of `columns` of the vocabulary. Each block takes a softmax of its
    own, which is then multiplied by the block's share of the probability.
    """
    starts = range(0, len(weight), columns)
    home = (targets // columns)[:, None]  # the block that holds each target
    pending, statistics = [], []
    for index, start in enumerate(starts):
        block = slice(start, start + columns)
        logits = matmul(hidden, weight[block].T, None if bias is None else bias[block]).float()
        derivative = logit_transform.derivative(logit_transform.apply_(logits))
        place = (targets[:, None] - start).clamp(0, logits.size(1) - 1)
        at_target, peak = logits.gather(1, place), logits.amax(1, keepdim=True)
        likeliest = torch.softmax(logits, 1, out=logits).amax(1, keepdim=True)
        statistics.append(torch.cat([at_target, peak, likeliest], 1))
        pending.append((index, block, place, logits, derivative))

    at_target, peaks, likeliest = torch.stack(statistics, 2).unbind(1)  # each [tokens, blocks]
    log_shares = (peaks - peaks.amax(1, keepdim=True) - likeliest.log_()).log_softmax(1)
    # The target's probability may underflow, so its log is taken relative to the most likely
    # token's, which cannot.
    picked = (at_target - peaks + likeliest + log_shares).gather(1, home)
    shares, target_grad = log_shares.exp_(), picked.expm1()

    def gradients() -> Iterator[tuple[slice, torch.Tensor]]:
        while pending:  # from the last, which is still in the cache
            index, block, place, grad, derivative = pending.pop()
            if len(starts) > 1:
                grad.mul_(shares[:, index, None])
            grad.scatter_(1, place, target_grad.where(home == index, grad.gather(1, place)))
            yield block, grad if derivative is None else grad.mul_(derivative)

    return picked[:, 0], gradients()


def _fused_logit_gradients(
    hidden: torch.Tensor,
    weight: torch.Tensor,
    bias: torch.Tensor | None,
    logit_transform: LogitTransform,
    targets: torch.Tensor,
) -> tuple[torch.Tensor, Iterator[tuple[slice, torch.Tensor]]]:
    """Does what `_logit_gradients` does, in one block and in the head's dtype."""
    logits = matmul(hidden, weight.T, bias)
    losses = liger.cross_entropy_(logits, targets, logit_transform.softcap, leaves_gradient=True)
    return -losses, iter([(slice(None), logits)])


class WeightedLoss(torch.autograd.Function):
    """Returns Σ token_weight · cross-entropy, and each target's log-probability.

    The forward pass works through the tokens in slices, and computes the gradients while each
    slice's logits exist. The backward pass only rescales them, and can run only once.

    `tuned_rows` are the rows `tuned_ids` of a frozen `weight`, and get those rows' gradient.
    """

    @staticmethod
    def forward(
        ctx: Any,
        hidden: torch.Tensor,
        weight: torch.Tensor,
        bias: torch.Tensor | None,
        logit_transform: LogitTransform,
        targets: torch.Tensor,
        token_weights: torch.Tensor,
        tuned_rows: torch.Tensor | None = None,
        tuned_ids: torch.Tensor | None = None,
    ) -> tuple[torch.Tensor, torch.Tensor]:
        # The float16 loss scale arrives only in backward. Until then, scaling the token weights to
        # sum to about 16 keeps the head's gradient within float16's range.
        prescale = token_weights.new_ones(())
        if hidden.dtype == torch.float16:
            prescale = torch.exp2(torch.log2(16 / token_weights.sum().clamp_min(1e-12)).floor())
        # In bfloat16 the weights go in before the rounding, or equal tokens would all round alike.
        # Liger's kernel takes none, and so rounds as transformers does.
        fused = is_fused(hidden.device, hidden.dtype, len(weight), logit_transform)
        weights_first = hidden.dtype == torch.bfloat16 and not fused
        later_weights = torch.ones_like(token_weights) if weights_first else token_weights
        scaled_weights = (later_weights * prescale)[:, None]
        _, wants_weight, wants_bias, *_ = ctx.needs_input_grad
        grad_hidden, log_probs = torch.zeros_like(hidden), torch.empty_like(token_weights)
        grad_weight = torch.empty_like(weight) if wants_weight else None
        grad_bias = weight.new_zeros(len(weight)) if wants_bias else None
        grad_rows = None if tuned_rows is None else torch.zeros_like(tuned_rows)

        # Blocks pay only in oneDNN's gradient of the weight, and under MKL they cost time.
        in_blocks = wants_weight and hidden.is_cpu and hidden.dtype == torch.float32
        columns = _BLOCK_COLUMNS if in_blocks and prefers_onednn() else len(weight)
        differentiate: Any = partial(_logit_gradients, columns=columns)
        if fused:
            differentiate = _fused_logit_gradients
        tokens = _slice_tokens(
            len(hidden), len(weight), most_logits(hidden.device.type, True, fused)
        )
        for start in range(0, len(hidden), tokens):
            span = slice(start, start + tokens)
            log_probs[span], blocks = differentiate(
                hidden[span], weight, bias, logit_transform, targets=targets[span]
            )
            if wants_weight or grad_rows is not None:
                weighted = (hidden[span] * scaled_weights[span]).to(hidden.dtype)
            for block, grad_logits in blocks:
                if weights_first:
                    grad_logits.mul_(token_weights[span, None])
                grad_logits = grad_logits.to(hidden.dtype)
                grad_hidden[span].add_(matmul(grad_logits, weight[block]))
                if grad_weight is not None:
                    weight_grad(grad_logits, weighted, grad_weight[block], adds=start > 0)
                if grad_rows is not None:
                    grad_rows.addmm_(grad_logits[:, tuned_ids].T, weighted)
                if grad_bias is not None:
                    grad_bias[block].add_(scaled_weights[span, 0].to(hidden.dtype) @ grad_logits)
                del grad_logits  # free it before the next slice

        ctx.save_for_backward(grad_hidden, later_weights, prescale)
        # Backward pops these, because autograd copies a gradient that is referenced elsewhere.
        ctx.grads = grad_weight, grad_bias, grad_rows
        ctx.mark_non_differentiable(log_probs)
        return -log_probs @ token_weights, log_probs

    @staticmethod
    def backward(ctx: Any, grad_loss: torch.Tensor, _: object) -> tuple[torch.Tensor | None, ...]:
        grad_hidden, token_weights, prescale = ctx.saved_tensors
        grad_weight, grad_bias, grad_rows = vars(ctx).pop("grads")
        grad_hidden = (grad_hidden * (token_weights * grad_loss)[:, None]).to(grad_hidden.dtype)
        factor = grad_loss / prescale
        is_one = factor.is_cpu and factor == 1  # on a GPU, the comparison would force a sync
        for grad in (grad_weight, grad_bias, grad_rows):
            if grad is not None and not is_one:
                grad.mul_(factor)
        return grad_hidden, grad_weight, grad_bias, None, None, None, grad_rows, None
