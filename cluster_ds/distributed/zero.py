"""DeepSpeed's configuration, and reaching weights that ZeRO-3 has spread over the workers."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from transformers.integrations.deepspeed import HfDeepSpeedConfig, unset_hf_deepspeed_config

from cluster_ds.config import Config
from cluster_ds.console import log

# DeepSpeed's default of 5e8 allocates 2 GB whatever the model's size.
_BUCKET_ELEMENTS = 50_000_000


def deepspeed_config(config: Config) -> dict[str, Any]:
    """The part that loading, embedding and training share."""
    zero: dict[str, Any] = {
        "stage": config.zero.stage,
        "reduce_bucket_size": _BUCKET_ELEMENTS,
        "allgather_bucket_size": _BUCKET_ELEMENTS,
        "stage3_prefetch_bucket_size": _BUCKET_ELEMENTS,
        # Prefetching runs ahead until it meets this limit, which is otherwise a billion weights.
        "stage3_max_live_parameters": 4 * _BUCKET_ELEMENTS,
    }
    if config.zero.offload == "cpu":
        offload = {"device": "cpu", "pin_memory": torch.cuda.is_available()}
        zero["offload_optimizer"] = offload
        if config.zero.stage == 3:
            zero["offload_param"] = offload
    # DeepSpeed keeps float32 copies of the weights only if it is told of their precision.
    copies = config.optimizer.master_weights or config.zero.stage > 0
    return {
        # The sampler decides what a batch is. These only satisfy DeepSpeed's bookkeeping.
        "train_micro_batch_size_per_gpu": 1,
        "gradient_accumulation_steps": 1,
        "zero_optimization": zero,
        "bf16": {"enabled": config.model.dtype == "bfloat16" and copies},
        "fp16": {"enabled": config.model.dtype == "float16"},
    }


@contextmanager
def zero3_init(config: Config) -> Iterator[None]:
    """Tells transformers and peft of ZeRO-3, so that they shard and gather weights."""
    # transformers holds it weakly.
    _held = HfDeepSpeedConfig(deepspeed_config(config)) if config.zero.stage == 3 else None
    try:
        yield
    finally:
        unset_hf_deepspeed_config()


def allow_slow_float16() -> None:
    """DeepSpeed takes float16 only on CPUs with fast kernels for it; torch computes it on all."""
    from deepspeed.accelerator import get_accelerator

    accelerator: Any = get_accelerator()
    if accelerator.device_name() == "cpu" and not accelerator.is_fp16_supported():
        log.warning("This CPU emulates float16, slowly. model.dtype=float32 is much faster.")
        accelerator.is_fp16_supported = lambda: True


def is_sharded(model: torch.nn.Module) -> bool:
    return any(hasattr(parameter, "ds_id") for parameter in model.parameters())


def full_shape(parameter: torch.Tensor) -> torch.Size:
    """Its whole shape, also while ZeRO-3 has emptied it."""
    return getattr(parameter, "ds_shape", parameter.shape)


@contextmanager
def gather_parameter(parameter: torch.nn.Parameter) -> Iterator[torch.Tensor]:
    """The parameter's whole value. Under ZeRO-3, every worker must ask for it."""
    context: Any = nullcontext()
    if hasattr(parameter, "ds_id"):
        import deepspeed

        context = deepspeed.zero.GatheredParameters([parameter])
    with context:
        yield parameter.detach()


@contextmanager
def inference_engine(model: torch.nn.Module, config: Config) -> Iterator[Any]:
    """The model to call before training: under ZeRO-3, an engine without an optimiser."""
    if not is_sharded(model):
        yield model
        return
    import deepspeed

    engine, *_ = deepspeed.initialize(model=model, config=deepspeed_config(config))
    yield engine
    engine.empty_partition_cache()
    engine.destroy()
