"""Names the settings that `accelerate launch` hands to a job, none of which the job takes over.

accelerate passes them in environment variables, for an `Accelerator` that no job here builds.
"""

import os
import shlex
from collections.abc import Iterator

from cluster_ds.config.fields import flatten, format_value
from cluster_ds.config.overrides import as_override
from cluster_ds.config.schema import Config

_DTYPES = {"bf16": "bfloat16", "fp16": "float16"}
_OTHER_ENGINES = {
    "USE_FSDP": "FSDP",
    "USE_MEGATRON_LM": "Megatron-LM",
    "USE_PARALLELISM_CONFIG": "its parallelism_config",
}


def accelerate_problems() -> Iterator[str]:
    """Under FSDP's variables, transformers would load the weights on one rank of each node only."""
    for variable, engine in _OTHER_ENGINES.items():
        if _setting(variable):
            yield (
                f"accelerate is set up for {engine}, but cluster_ds trains on DeepSpeed. Start the "
                "job with `deepspeed --module cluster_ds.train`, and shard it with zero.stage."
            )


def accelerate_warnings(config: Config) -> Iterator[str]:
    values = flatten(config)
    missing = [
        shlex.quote(f"{key}={as_override(value) if key == 'zero.config' else value}")
        for key, value in _as_our_keys().items()
        if format_value(values[key]) != format_value(value)
    ]
    if missing:
        yield (
            "The settings of accelerate's config file have no effect on this job. To apply them, "
            f"add {' '.join(missing)}"
        )
    if (steps := _setting("GRADIENT_ACCUMULATION_STEPS")) not in (None, "1"):
        yield (
            f"accelerate's gradient_accumulation_steps={steps} has no effect on this job. A step "
            f"has train.global_batch={config.train.global_batch} rows, over all workers."
        )
    if backend := _setting("DYNAMO_BACKEND"):
        yield f"accelerate's dynamo_backend={backend} has no effect, since no job is compiled."
    if _setting("MIXED_PRECISION") == "fp8":
        yield "accelerate's mixed_precision=fp8 has no effect. model.dtype sets the precision."


def _as_our_keys() -> dict[str, object]:
    keys: dict[str, object] = {}
    if stage := _setting("DEEPSPEED_ZERO_STAGE"):
        keys["zero.stage"] = stage
    if _setting("DEEPSPEED_OFFLOAD_OPTIMIZER_DEVICE") or _setting("DEEPSPEED_OFFLOAD_PARAM_DEVICE"):
        keys["zero.offload"] = "cpu"
    if path := _setting("DEEPSPEED_CONFIG_FILE"):
        keys["zero.config"] = path
    if dtype := _DTYPES.get(_setting("MIXED_PRECISION") or ""):
        keys["model.dtype"] = dtype
    if norm := _setting("GRADIENT_CLIPPING"):
        keys["train.max_grad_norm"] = float(norm)
    return keys


def _setting(name: str) -> str | None:
    """Returns None for a setting that is off, or is left to the program."""
    value = os.environ.get(f"ACCELERATE_{name}", "")
    return None if value.lower() in ("", "no", "none", "false", "auto") else value
