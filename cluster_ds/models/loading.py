"""Loads a model's weights onto the workers."""

import torch
from transformers import AutoModelForCausalLM
from transformers.integrations.deepspeed import HfDeepSpeedConfig, unset_hf_deepspeed_config

from cluster_ds.config import Config
from cluster_ds.console import log
from cluster_ds.errors import UserError
from cluster_ds.models.attention import uses_flash_attention
from cluster_ds.models.forward import PackedModel
from cluster_ds.models.pretrained import explained, location
from cluster_ds.models.sharding import allow_slow_float16, deepspeed_config
from cluster_ds.workers import Workers


def choose_dtype(asked: str, device: torch.device) -> str:
    if asked != "auto":
        return asked
    if device.type == "cpu":
        return "float32"
    return "bfloat16" if torch.cuda.is_bf16_supported(including_emulation=False) else "float16"


def load_model(config: Config, workers: Workers) -> PackedModel:
    """Under ZeRO-3 the weights are sharded as they load, so no device holds them all."""
    dtype = getattr(torch, config.model.dtype)
    if dtype == torch.float16:
        allow_slow_float16()
    sharding = HfDeepSpeedConfig(deepspeed_config(config)) if config.zero.stage == 3 else None
    try:
        with explained(config.model):
            causal_lm, report = AutoModelForCausalLM.from_pretrained(
                location(config.model),
                dtype=dtype,
                trust_remote_code=config.model.trust_remote_code,
                output_loading_info=True,
            )
    finally:
        unset_hf_deepspeed_config()
    if missing := sorted(report["missing_keys"]):
        raise UserError(
            f"model.name={config.model.name} lacks {len(missing)} of a causal language model's "
            f"weights, such as {missing[0]}. Choose a checkpoint that has them all."
        )
    model = PackedModel(causal_lm if sharding else causal_lm.to(workers.device))

    attention = "FlashAttention" if uses_flash_attention(workers.device, dtype) else "SDPA"
    log.info(
        f"Loaded {config.model.name}: {causal_lm.num_parameters():,} parameters, "
        f"{config.model.dtype}, {workers.count} × {workers.device.type}, ZeRO-{config.zero.stage}"
        + (f", packed rows with {attention}." if model.fast else ".")
    )
    if not model.fast:
        log.warning(
            f"Packing is not tested on {causal_lm.config.model_type} models, so rows go one at a "
            "time through the model's own forward. That is exact, but slower."
        )
    return model
