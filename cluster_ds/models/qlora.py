"""QLoRA's 4-bit weights, through bitsandbytes."""

import importlib
import importlib.util
import sys
from typing import Any

import torch
from transformers import BitsAndBytesConfig

from cluster_ds.errors import UserError


def import_bitsandbytes() -> bool:
    """Whether it is installed. Call this before importing peft, which imports it too.

    On some CPUs, its import fetches an inference kernel from the hub and runs it. Training has no
    use for that kernel, so the package that would fetch it is hidden meanwhile.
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
    if not import_bitsandbytes():
        raise UserError(
            "peft=qlora needs bitsandbytes. Run pip install '.[qlora]' in the checkout."
        )
    quantisation = BitsAndBytesConfig(
        load_in_4bit=True, bnb_4bit_quant_type="nf4", bnb_4bit_compute_dtype=dtype
    )
    return {"quantization_config": quantisation, "device_map": {"": device}}


def disable_inference_repacking(model: torch.nn.Module) -> None:
    """On those CPUs it would also repack the weights for inference, with no way back."""
    module: Any
    for module in model.modules():
        if hasattr(module, "support_avx512bf16_for_cpu"):
            module.support_avx512bf16_for_cpu = False
