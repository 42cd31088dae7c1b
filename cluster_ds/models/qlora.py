"""Loads 4-bit weights for QLoRA, using bitsandbytes."""

import importlib
import importlib.util
import sys
from typing import Any

import torch
from transformers import BitsAndBytesConfig

from cluster_ds.errors import UserError


def import_bitsandbytes() -> bool:
    """Imports bitsandbytes, and returns whether it is installed.

    On some CPUs, the import fetches an inference kernel from the hub and runs it. Training does not
    need that kernel, so the `kernels` package is hidden during the import. Call this before
    importing peft, which also imports bitsandbytes.
    """
    if importlib.util.find_spec("bitsandbytes") is None:
        return False
    modules: dict[str, Any] = sys.modules
    kernels = modules.get("kernels")
    modules["kernels"] = None
    try:
        importlib.import_module("bitsandbytes")
    finally:
        del modules["kernels"]
        if kernels:
            modules["kernels"] = kernels
    return True


def loading_options(dtype: torch.dtype, device: torch.device) -> dict[str, Any]:
    """Returns the arguments that make `from_pretrained` quantise the weights to NF4."""
    if not import_bitsandbytes():
        raise UserError(
            "peft=qlora needs bitsandbytes. Run pip install '.[qlora]' in the checkout."
        )
    quantisation = BitsAndBytesConfig(
        load_in_4bit=True, bnb_4bit_quant_type="nf4", bnb_4bit_compute_dtype=dtype
    )
    return {"quantization_config": quantisation, "device_map": {"": device}}


def disable_inference_repacking(model: torch.nn.Module) -> None:
    """Stops bitsandbytes from irreversibly repacking weights for inference on AVX512-BF16 CPUs."""
    module: Any
    for module in model.modules():
        if hasattr(module, "support_avx512bf16_for_cpu"):
            module.support_avx512bf16_for_cpu = False
