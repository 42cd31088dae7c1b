"""Builds DeepSpeed's configuration, and gives access to weights that ZeRO-3 has sharded.

The patches that DeepSpeed makes or needs, and that outlive a call, are undone here too.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from transformers.integrations import deepspeed as hf_deepspeed

from cluster_ds.config import Config
from cluster_ds.config.fields import dotted, nested
from cluster_ds.console import log

# DeepSpeed's default of 5e8 allocates 2 GB whatever the model's size.
_BUCKET_ELEMENTS = 50_000_000


def deepspeed_config(config: Config) -> dict[str, Any]:
    """Returns the part of DeepSpeed's configuration that loading, embedding and training share."""
    zero: dict[str, Any] = {
        "stage": config.zero.stage,
        # A bucket is reduced while the backward pass goes on. The weight hook has scaled a gradient
        # before DeepSpeed sees it. Stages 0 and 1 reduce only once, when the step ends.
        "overlap_comm": config.zero.stage == 3 or (config.zero.stage == 2 and config.workers != 1),
        "reduce_bucket_size": _BUCKET_ELEMENTS,
        "allgather_bucket_size": _BUCKET_ELEMENTS,
        "stage3_prefetch_bucket_size": _BUCKET_ELEMENTS,
        # Prefetching runs ahead until it meets this limit, which is otherwise a billion weights.
        # Up to half a billion stay whole for the backward pass, and fill a lower limit alone.
        "stage3_max_live_parameters": 10 * _BUCKET_ELEMENTS,
    }
    if config.zero.offload == "cpu":
        offload = {"device": "cpu", "pin_memory": torch.cuda.is_available()}
        zero["offload_optimizer"] = offload
        if config.zero.stage == 3:
            zero["offload_param"] = offload
    # DeepSpeed keeps float32 master weights only if its own bf16 mode is enabled.
    keeps_master_weights = config.optimizer.master_weights or config.zero.stage > 0
    ours: dict[str, Any] = {
        # The sampler decides what a batch is. These only satisfy DeepSpeed's bookkeeping.
        "train_micro_batch_size_per_gpu": 1,
        "gradient_accumulation_steps": 1,
        "zero_optimization": zero,
        # This timer waits for the device twice a step, for a figure that is never shown.
        "timers": {"throughput": {"enabled": False}},
        "bf16": {"enabled": config.model.dtype == "bfloat16" and keeps_master_weights},
        "fp16": {"enabled": config.model.dtype == "float16"},
    }
    settings = nested(dotted(ours) | dotted(config.zero.options))
    # The user's options were checked before `auto` became a stage, or a warm-up chose its own.
    zero = settings["zero_optimization"]
    zero["overlap_comm"] &= config.zero.stage >= 2
    for name in ("offload_optimizer", "offload_param"):
        if name not in ours["zero_optimization"] or zero[name]["device"] == "none":
            zero.pop(name, None)
    return settings


@contextmanager
def zero3_init(config: Config) -> Iterator[None]:
    """Under ZeRO-3, makes transformers and peft shard and gather weights inside the block."""
    # The calling program may have a configuration of its own, which must not apply in the block.
    callers = hf_deepspeed._hf_deepspeed_config_weak_ref
    hf_deepspeed.unset_hf_deepspeed_config()
    if config.zero.stage == 3:
        # transformers keeps only a weak reference, so this variable keeps the object alive.
        _held = hf_deepspeed.HfDeepSpeedConfig(deepspeed_config(config))
    try:
        yield
    finally:
        hf_deepspeed._hf_deepspeed_config_weak_ref = callers


@contextmanager
def deepspeed_patches_undone() -> Iterator[None]:
    """Undoes the two patches that must last for a whole job, once the job in the block has ended.

    ZeRO-3 replaces torch's `linear` with one that does not keep a gathered weight for the backward
    pass, and never puts it back. The other patch is that of `allow_slow_float16`.
    """
    from deepspeed.accelerator import get_accelerator

    linear = torch.nn.functional.linear
    try:
        yield
    finally:
        torch.nn.functional.linear = linear
        vars(get_accelerator()).pop("is_fp16_supported", None)


def allow_slow_float16() -> None:
    """Makes DeepSpeed accept float16 on a CPU without fast kernels, where torch emulates it."""
    from deepspeed.accelerator import get_accelerator

    accelerator: Any = get_accelerator()
    if accelerator.device_name() == "cpu" and not accelerator.is_fp16_supported():
        log.warning("This CPU emulates float16, slowly. model.dtype=float32 is much faster.")
        accelerator.is_fp16_supported = lambda: True


def is_sharded(model: torch.nn.Module) -> bool:
    return any(hasattr(parameter, "ds_id") for parameter in model.parameters())


def full_shape(parameter: torch.Tensor) -> torch.Size:
    """Returns the parameter's unsharded shape, even while ZeRO-3 has freed its data."""
    return getattr(parameter, "ds_shape", parameter.shape)


def ungathered_weight(layer: Any) -> torch.nn.Parameter:
    """Returns `layer.weight` for its identity, dtype or gradient, but not for its values.

    During a forward pass, ZeRO-3 gathers a weight that is read as an attribute, and from then on
    holds it for as long as the reading module runs. Too many held weights stop its prefetching.
    """
    own = dict(layer.named_parameters(recurse=False))
    if "weight" in own:
        return own["weight"]
    return layer.weight  # a wrapper of peft's `modules_to_save`, which ZeRO-3 jobs refuse


@contextmanager
def gather_parameter(parameter: torch.nn.Parameter) -> Iterator[torch.Tensor]:
    """Yields the parameter's unsharded value. Under ZeRO-3, every worker must call this."""
    context: Any = nullcontext()
    if hasattr(parameter, "ds_id"):
        import deepspeed

        context = deepspeed.zero.GatheredParameters([parameter])
    with context:
        yield parameter.detach()


@contextmanager
def modify_parameters(parameters: Iterable[torch.nn.Parameter]) -> Iterator[None]:
    """Gathers any sharded parameters for the block, and then shards rank 0's new values."""
    context: Any = nullcontext()
    if sharded := [parameter for parameter in parameters if hasattr(parameter, "ds_id")]:
        import deepspeed

        context = deepspeed.zero.GatheredParameters(sharded, modifier_rank=0)
    with context, torch.no_grad():
        yield


@contextmanager
def inference_engine(model: torch.nn.Module, config: Config) -> Iterator[Any]:
    """Yields the module to call for forward passes before training.

    That is the model itself, or under ZeRO-3 a DeepSpeed engine without an optimiser.
    """
    if not is_sharded(model):
        yield model
        return
    import deepspeed

    engine, *_ = deepspeed.initialize(model=model, config=deepspeed_config(config))
    yield engine
    engine.empty_partition_cache()
    destroy_engine(engine)


def finish_prefetches(engine: Any) -> None:
    """Call this after forward passes that have no backward pass. Every worker must call it.

    ZeRO-3 has begun to gather that pass's weights, and nothing may gather or change them meanwhile.
    """
    if is_sharded(engine):
        engine.optimizer.empty_partition_cache()  # the engine's own method also collects garbage


def destroy_engine(engine: Any) -> None:
    """Leaves the engine's model ready for another engine.

    ZeRO-3 keeps its backward functions on the modules, and a later engine would reuse them. The
    backward pass would then gather through the destroyed engine, which prefetches nothing.
    """
    modules = list(engine.modules())
    engine.destroy()
    for module in modules:
        for name in "pre_bwd_fn", "post_bwd_fn", "applied_pre_backward_ref_cnt":
            vars(module).pop(name, None)
