"""Uses Liger's fused RMSNorm and SwiGLU kernels on a GPU, if the liger extra is installed."""

import importlib.util
import os
import shutil
import sysconfig
from functools import cache, partial
from pathlib import Path
from typing import Any

import torch

from cluster_ds.console import log

# The model families whose RMSNorm and MLP are the same as Llama's.
_FAMILIES = ("Llama", "Mistral", "Qwen2", "Qwen3")


@cache
def uses_liger(device: torch.device) -> bool:
    """Returns whether Liger is installed and can run. Warns once if it lacks only a build tool."""
    if device.type != "cuda" or importlib.util.find_spec("liger_kernel") is None:
        return False
    if missing := _missing_build_tool():
        log.warning(
            f"Liger is installed but not used, because Triton needs {missing} to launch its "
            "kernels. The job is exact without Liger, but slower."
        )
    return missing is None


def _missing_build_tool() -> str | None:
    """Names what Triton lacks to compile its small C module at run time, if anything."""
    compilers = [os.environ["CC"]] if os.environ.get("CC") else ["gcc", "clang"]
    if not any(map(shutil.which, compilers)):
        return "a C compiler (install one, as with `apt-get install gcc`, or point CC at yours)"
    if not Path(sysconfig.get_path("include"), "Python.h").exists():
        return "Python's headers (install them, as with `apt-get install python3-dev`)"
    return None


def fused_forwards(model: Any) -> dict[torch.nn.Module, Any]:
    """Returns a Liger forward for each of the model's modules that has one."""
    forwards: dict[str, Any] = {f"{family}RMSNorm": _norm for family in _FAMILIES}
    if getattr(model.config, "hidden_act", None) == "silu":
        forwards |= {f"{family}MLP": _mlp for family in _FAMILIES}
    # A model's own code may use the same class names for other functions.
    known = (m for m in model.modules() if type(m).__module__.startswith("transformers."))
    named = ((module, type(module).__name__) for module in known)
    return {module: partial(forwards[name], module) for module, name in named if name in forwards}


def _norm(norm: Any, states: torch.Tensor) -> torch.Tensor:
    from liger_kernel.ops.rms_norm import LigerRMSNormFunction

    offset, in_place = 0.0, False  # another branch may share the incoming gradient
    arguments = (norm.weight, norm.variance_epsilon, offset, "llama", in_place)
    return LigerRMSNormFunction.apply(states, *arguments)


def _mlp(mlp: Any, states: torch.Tensor) -> torch.Tensor:
    from liger_kernel.ops.swiglu import LigerSiLUMulFunction

    return mlp.down_proj(LigerSiLUMulFunction.apply(mlp.gate_proj(states), mlp.up_proj(states)))
