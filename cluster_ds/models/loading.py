"""Loads a model's weights onto the workers."""

from dataclasses import dataclass
from typing import Any

import torch
from transformers import AutoModelForCausalLM

from cluster_ds.config import Config
from cluster_ds.console import log
from cluster_ds.data.loading import Data
from cluster_ds.data.tokenizer import Tokenizer
from cluster_ds.errors import UserError
from cluster_ds.models import four_bits
from cluster_ds.models.attention import uses_flash_attention
from cluster_ds.models.forward import PackedModel
from cluster_ds.models.liger import fused_forwards, uses_liger
from cluster_ds.models.pretrained import explained, location
from cluster_ds.models.probe import length_dependent_positions, try_packing
from cluster_ds.models.sharding import allow_slow_float16, announced, shape_of
from cluster_ds.workers import Workers


@dataclass(frozen=True)
class Demands:
    """What the data asks of the model."""

    longest_row: int = 0
    largest_token: int = 0
    vocabulary: int = 0  # the tokenizer's

    @classmethod
    def of(cls, data: Data, tokenizer: Tokenizer) -> "Demands":
        return cls(data.longest_row, data.largest_token, len(tokenizer.backend))


def choose_dtype(asked: str, device: torch.device) -> str:
    if asked != "auto":
        return asked
    if device.type == "cpu":
        return "float32"
    return "bfloat16" if torch.cuda.is_bf16_supported(including_emulation=False) else "float16"


def load_model(config: Config, workers: Workers, demands: Demands | None = None) -> PackedModel:
    """Under ZeRO-3 the weights are sharded as they load, so no device holds them all."""
    demands = demands or Demands()
    dtype = getattr(torch, config.model.dtype)
    if dtype == torch.float16:
        allow_slow_float16()
    with announced(config):
        causal_lm = _from_pretrained(config, dtype, workers.device)
        grew = _fit_vocabulary(causal_lm, demands)
    if config.zero.stage < 3:
        causal_lm.to(workers.device)
    _require_same_path_on_all_workers(causal_lm, config)

    slow = length_dependent_positions(causal_lm.config, demands.longest_row)
    model = PackedModel(causal_lm, may_pack=not slow)
    model.grew_vocabulary = grew
    if not (slow or model.fast):
        slow = try_packing(model, config, workers, demands.longest_row)

    kernels = {
        "FlashAttention": uses_flash_attention(workers.device, dtype),
        "Liger": uses_liger(workers.device) and bool(fused_forwards(causal_lm)),
    }
    extras = "".join(f", {name}" for name, is_used in kernels.items() if is_used)
    log.info(
        f"Loaded {config.model.name}: {_count_parameters(causal_lm):,} parameters, "
        f"{config.model.dtype}, {workers.count} × {workers.device.type}, ZeRO-{config.zero.stage}"
        + ("." if slow else f", packed rows{extras}.")
    )
    if slow:
        log.warning(
            f"This {causal_lm.config.model_type} model cannot take packed rows: {slow}. Rows go "
            "one at a time through its own forward, which is exact but slower."
        )
    return model


def _count_parameters(causal_lm: Any) -> int:
    """transformers counts two in each byte of 4-bit weights, and none that ZeRO-3 has sharded."""
    sharded = (p.ds_numel - p.numel() for p in causal_lm.parameters() if hasattr(p, "ds_numel"))
    return causal_lm.num_parameters() + sum(sharded)


def _from_pretrained(config: Config, dtype: torch.dtype, device: torch.device) -> Any:
    options = four_bits.loading_options(dtype, device) if config.peft.method == "qlora" else {}
    with explained(config.model):
        causal_lm, report = AutoModelForCausalLM.from_pretrained(
            location(config.model),
            dtype=dtype,
            trust_remote_code=config.model.trust_remote_code,
            output_loading_info=True,
            # By default it would fetch code from the hub, and undo our own on every train().
            use_kernels=False,
            **options,
        )
    four_bits.keep_trainable(causal_lm)
    if missing := sorted(report["missing_keys"]):
        raise UserError(
            f"model.name={config.model.name} lacks {len(missing)} of a causal language model's "
            f"weights, such as {missing[0]}. Choose a checkpoint that has them all."
        )
    if getattr(causal_lm, "is_quantized", False) and config.peft.method == "none":
        raise UserError(
            f"model.name={config.model.name} is quantised, so its weights cannot be tuned. "
            "Set peft=lora, or choose the unquantised model."
        )
    return causal_lm


def _fit_vocabulary(causal_lm: Any, demands: Demands) -> bool:
    """Gives tokens that were added to the tokenizer alone an embedding, if the data uses any."""
    rows = shape_of(causal_lm.get_input_embeddings().weight)[0]
    if demands.largest_token < rows:
        return False
    size = max(demands.vocabulary, demands.largest_token + 1)
    log.warning(f"The data uses added tokens, so the embeddings grow from {rows:,} to {size:,}.")
    torch.manual_seed(0)  # not the job's seed, which must not change the cached embeddings
    causal_lm.resize_token_embeddings(size)
    return True


def _require_same_path_on_all_workers(causal_lm: Any, config: Config) -> None:
    """transformers holds all experts in one tensor. A model's own code may call each by itself."""
    separate = any(
        name.endswith("experts") and isinstance(module, torch.nn.ModuleList | torch.nn.ModuleDict)
        for name, module in causal_lm.named_modules()
    )
    if separate and config.zero.stage >= 2:
        raise UserError(
            f"model.name={config.model.name} has a module for each expert. Workers would call "
            f"different ones and hang under zero.stage={config.zero.stage}. Set zero.stage=1."
        )
