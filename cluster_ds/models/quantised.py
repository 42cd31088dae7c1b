"""Decides how a checkpoint that is published quantised is loaded, and whether it can be tuned."""

import copy
from typing import Any

from cluster_ds.config import Config
from cluster_ds.errors import UserError

# transformers can dequantise these as it loads them, but not afterwards, as an export would need.
DEQUANTISED_ON_LOAD = ("fp8", "mxfp8", "mxfp4", "compressed-tensors")
# This one stays quantised under an adapter, and is dequantised for the export.
BITSANDBYTES = "bitsandbytes"


def quantisation_of(hf_config: Any) -> dict[str, Any]:
    """Returns the `quantization_config` of config.json, which is empty for most models."""
    parts = hf_config, hf_config.get_text_config()
    return next(filter(None, (getattr(part, "quantization_config", None) for part in parts)), {})


def quantisation_method(hf_config: Any) -> str | None:
    settings = quantisation_of(hf_config)
    if not settings:
        return None
    if settings.get("load_in_4bit") or settings.get("load_in_8bit"):  # old files name no method
        return BITSANDBYTES
    return str(settings.get("quant_method") or "an unnamed method")


def dequantising(hf_config: Any) -> Any:
    """Returns the configuration that makes transformers dequantise the weights as they load."""
    changed = copy.deepcopy(hf_config)
    quantisation_of(changed)["dequantize"] = True
    return changed


def require_tunable(config: Config, hf_config: Any) -> None:
    """Refuses a quantised model that the job could not both train and export."""
    method = quantisation_method(hf_config)
    if method is None:
        return
    subject = f"model.name={config.model.name} is quantised with {method}"
    if method not in (BITSANDBYTES, *DEQUANTISED_ON_LOAD):
        raise UserError(
            f"{subject}, which transformers cannot undo, so the tuned model could not be exported. "
            "Set model.name to the unquantised model that it was made from. peft=qlora "
            "tunes that in 4 bits."
        )
    if method == BITSANDBYTES and config.peft.method == "none":
        raise UserError(
            f"{subject}, so its weights cannot be tuned. Set peft=lora, or choose the unquantised "
            "model."
        )
    if method in DEQUANTISED_ON_LOAD and config.peft.method == "qlora":
        raise UserError(
            f"{subject}, so peft=qlora cannot quantise it again. Set peft=lora, or choose the "
            "unquantised model."
        )
