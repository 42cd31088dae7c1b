"""Liger's fused norm and gated activation, on a GPU that has the liger extra."""

import importlib.util
from functools import partial
from typing import Any

import torch

# Those whose norm and MLP are Llama's in all but name.
_FAMILIES = ("Llama", "Mistral", "Qwen2", "Qwen3")


def uses_liger(device: torch.device) -> bool:
    return device.type == "cuda" and importlib.util.find_spec("liger_kernel") is not None


def fused_forwards(model: Any) -> dict[torch.nn.Module, Any]:
    forwards: dict[str, Any] = {f"{family}RMSNorm": _norm for family in _FAMILIES}
    if getattr(model.config, "hidden_act", None) == "silu":
        forwards |= {f"{family}MLP": _mlp for family in _FAMILIES}
    named = ((module, type(module).__name__) for module in model.modules())
    return {module: partial(forwards[name], module) for module, name in named if name in forwards}


def _norm(norm: Any, states: torch.Tensor) -> torch.Tensor:
    from liger_kernel.ops.rms_norm import LigerRMSNormFunction

    offset, in_place = 0.0, False  # the gradient that arrives may be shared with another branch
    arguments = (norm.weight, norm.variance_epsilon, offset, "llama", in_place)
    return LigerRMSNormFunction.apply(states, *arguments)


def _mlp(mlp: Any, states: torch.Tensor) -> torch.Tensor:
    from liger_kernel.ops.swiglu import LigerSiLUMulFunction

    return mlp.down_proj(LigerSiLUMulFunction.apply(mlp.gate_proj(states), mlp.up_proj(states)))
