"""Builds the DeepSpeed engine for training."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import deepspeed
import torch

from cluster_ds.config import Config
from cluster_ds.distributed.zero import deepspeed_config
from cluster_ds.models.packed.model import Loss
from cluster_ds.training.optimizer import build_optimizer, build_schedule


def build_engine(
    model: torch.nn.Module,
    config: Config,
    steps: int,
    loads_universal: bool = False,
    decays_all_matrices: bool = False,
) -> tuple[Any, Callable[[], torch.Tensor | float]]:
    """Returns the engine, and a function that gives the last step's unclipped gradient norm."""
    optimizer = build_optimizer(model, config.optimizer, decays_all_matrices)
    partitioned, max_norm = config.zero.stage > 0, config.train.max_grad_norm
    schedule = build_schedule(optimizer, config.schedule, steps)
    settings = {
        **deepspeed_config(config),
        # A step ends when step() is called, however many micro-batches it had.
        "managed_gradient_accumulation": False,
        # DeepSpeed's default is 1. At stage 0, `_clip_before_step` clips instead.
        "gradient_clipping": max_norm if partitioned else 0.0,
        "checkpoint": {"load_universal": loads_universal},
        "zero_allow_untested_optimizer": True,
        # torch's fused AdamW runs on offloaded states too, and needs no compiler.
        "zero_force_ds_cpu_optimizer": False,
    }
    with nullcontext() if partitioned else optimizer.register_step_pre_hook(_drop_gradients):
        engine, *_ = deepspeed.initialize(
            model=model, optimizer=optimizer, lr_scheduler=schedule, config=settings
        )
    if partitioned:
        return engine, engine.get_global_grad_norm
    if engine.dp_world_size == 1:
        engine.enable_backward_allreduce = False  # it would only copy every gradient twice
    if engine.fp16_enabled():
        _apply_loss_scale(engine)
    return engine, _clip_before_step(optimizer, max_norm)


def attempts_per_step(config: Config) -> int:
    """Returns how many overflows take float16's loss scale from its start down to 2."""
    fp16 = deepspeed_config(config)["fp16"]
    if not fp16["enabled"] or fp16.get("loss_scale"):  # a fixed scale would overflow again
        return 1
    # DeepSpeed ignores the first overflows, one fewer than its hysteresis.
    return max(1, fp16.get("initial_scale_power", 16) + fp16.get("hysteresis", 2) - 1)


def _drop_gradients(optimizer: torch.optim.Optimizer, *_: Any) -> None:
    """Makes a step do nothing, because an optimiser skips the weights that have no gradient.

    In 16 bits, stage 0 takes a step on zero gradients as it starts. That step would decay the
    weights, and count towards AdamW's bias correction and Adafactor's decay rate.
    """
    optimizer.zero_grad(set_to_none=True)


def _apply_loss_scale(engine: Any) -> None:
    """Applies float16's loss scale at stage 0, where DeepSpeed divides by it but never multiplies.

    See deepspeedai/DeepSpeed#8393. The hook sets the loss's gradient rather than multiplying it, so
    it stays correct once that bug is fixed.
    """

    def scale(module: torch.nn.Module, inputs: object, loss: object) -> None:
        if isinstance(loss, Loss):
            loss.total.register_hook(
                lambda grad: torch.full_like(grad, engine.optimizer.loss_scale)
            )

    engine.register_forward_hook(scale)


def _clip_before_step(
    optimizer: torch.optim.Optimizer, max_norm: float
) -> Callable[[], torch.Tensor]:
    """Clips the gradients before each step, and returns a function that gives their norm.

    This is for stage 0, where DeepSpeed reports no norm in float32, and a loss-scaled one in
    float16.
    """
    norm = torch.tensor(torch.nan)

    def clip(optimizer: torch.optim.Optimizer, *_: Any) -> None:
        nonlocal norm
        parameters = [p for group in optimizer.param_groups for p in group["params"]]
        norm = torch.nn.utils.get_total_norm([p.grad for p in parameters if p.grad is not None])
        # On a GPU the comparison would wait for the device, and a factor of 1 costs less.
        if max_norm > 0 and (not norm.is_cpu or norm > max_norm):
            torch.nn.utils.clip_grads_with_norm_(parameters, max_norm, norm)

    optimizer.register_step_pre_hook(clip)
    return lambda: norm
