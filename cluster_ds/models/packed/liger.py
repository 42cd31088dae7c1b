"""Uses Liger's fused kernels on a GPU: norms, rotary embeddings, gated MLPs and the loss.

A kernel replaces only code that it is known to compute, and only after `disagreement` has compared
the two at the model's widths.
"""

import copy
import importlib.util
import os
import shutil
import sys
import sysconfig
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F

from cluster_ds.console import log
from cluster_ds.distributed.zero import full_shape, ungathered_weight
from cluster_ds.models.packed.kernel_check import disagreement

# The families, by the start of their classes' names. All have Llama's rotary embeddings.
_LLAMA_NORMS = (
    *("FalconH1", "Granite", "GraniteMoeHybrid", "Lfm2", "Lfm2Moe", "Llama", "Mistral"),
    *("Mixtral", "Phi3", "Qwen2", "Qwen3", "Qwen3Moe"),
)
_GEMMA_NORMS = ("Gemma2", "Gemma3", "Qwen3Next", "Qwen3_5", "Qwen3_5Moe")  # they add 1 to a weight
_LLAMA_MLPS = (
    *("Cohere", "Granite", "Llama", "Mistral", "Qwen2", "Qwen3", "Qwen3Moe"),
    *_GEMMA_NORMS,
)
_PARTS = {
    **{f"{family}RMSNorm": "norm" for family in (*_LLAMA_NORMS, *_GEMMA_NORMS, "GptOss")},
    **{f"{family}Attention": "attention" for family in (*_LLAMA_NORMS, *_GEMMA_NORMS)},
    **{f"{family}MLP": "mlp" for family in _LLAMA_MLPS},
}
_ROTARY = "apply_rotary_pos_emb"  # a global of each family's module
_TOKENS = 16  # of a check
_LOSS_BLOCK = 32768  # Liger's own choice


@cache
def uses_liger(device: torch.device) -> bool:
    """Returns whether Liger is installed and can run. On a GPU, it warns once if not."""
    if device.type != "cuda":
        return False
    if obstacle := liger_obstacle():
        log.warning(f"{obstacle} The job is exact without Liger, but slower and larger.")
    return obstacle is None


def liger_obstacle() -> str | None:
    """Says why a GPU of this machine could not use Liger, or returns None."""
    if importlib.util.find_spec("liger_kernel") is None:
        return "Liger is not installed: run `pip install '.[liger]'` in the checkout."
    if missing := _missing_build_tool():
        return f"Liger is not used, because Triton needs {missing} to launch its kernels."
    return None


def _missing_build_tool() -> str | None:
    """Names what Triton lacks to compile its small C module at run time, if anything."""
    compilers = [os.environ["CC"]] if os.environ.get("CC") else ["gcc", "clang"]
    if not any(map(shutil.which, compilers)):
        return "a C compiler (install one, as with `apt-get install gcc`, or point CC at yours)"
    if not Path(sysconfig.get_path("include"), "Python.h").exists():
        return "Python's headers (install them, as with `apt-get install python3-dev`)"
    return None


def fused_forwards(decoder: Any) -> dict[torch.nn.Module, Any]:
    """Returns a Liger forward for each of the decoder's modules that has one that passes."""
    builders = {"norm": _norm_forward, "mlp": _mlp_forward, "attention": _attention_forward}
    forwards, device, dtype = {}, decoder.device, decoder.dtype
    for module in decoder.modules():
        part = _part_of(module)
        if part and (forward := builders[part](module, device, dtype)):
            forwards[module] = partial(forward, module)
    return forwards


def fusable_parts(decoder: Any) -> frozenset[str]:
    """Returns which of "norm", "mlp" and "attention" Liger would speed up. It runs no kernel."""
    return frozenset(filter(None, map(_part_of, decoder.modules())))


def _part_of(module: torch.nn.Module) -> str | None:
    # A model's own code may use the same class names for other functions.
    is_known = type(module).__module__.startswith("transformers.")
    return _PARTS.get(type(module).__name__) if is_known else None


_verdicts: dict[tuple[Any, ...], bool] = {}


def _passes(
    name: str,
    variant: object,
    fused: Callable[..., Any],
    plain: Callable[..., Any],
    shapes: tuple[tuple[int, ...], ...],
    device: torch.device,
    dtype: torch.dtype,
) -> bool:
    """Checks a kernel once for each variant and shape, and warns if it is not to be used."""
    key = (name, variant, shapes, device, dtype)
    if key not in _verdicts:
        fault = disagreement(fused, plain, shapes, device, dtype)
        if fault:
            log.warning(f"Liger's {name} {fault}, so the job goes without it: exact, but slower.")
        _verdicts[key] = fault is None
    return _verdicts[key]


def _norm_forward(norm: Any, device: torch.device, dtype: torch.dtype) -> Any:
    def with_weight(forward: Callable[..., Any], states: torch.Tensor, weight: Any) -> Any:
        twin = copy.copy(norm)  # the norm's own weight may be sharded, or hide a fault by being 1
        twin._parameters = {"weight": weight}
        return forward(twin, states)

    width = full_shape(ungathered_weight(norm))[0]
    fused, plain = partial(with_weight, _norm), partial(with_weight, type(norm).forward)
    if _passes("norm", type(norm), fused, plain, ((1, _TOKENS, width), (width,)), device, dtype):
        return _norm
    return None


def _norm(norm: Any, states: torch.Tensor) -> torch.Tensor:
    from liger_kernel.ops.rms_norm import LigerRMSNormFunction

    in_place = False  # another branch may share the incoming gradient
    family = type(norm).__name__.removesuffix("RMSNorm")
    if family in _GEMMA_NORMS:
        return LigerRMSNormFunction.apply(states, norm.weight, norm.eps, 1.0, "gemma", in_place)
    # As Gemma does, gpt-oss multiplies by its weight before it rounds.
    epsilon, rounding = norm.variance_epsilon, "gemma" if family == "GptOss" else "llama"
    return LigerRMSNormFunction.apply(states, norm.weight, epsilon, 0.0, rounding, in_place)


def _mlp_forward(mlp: Any, device: torch.device, dtype: torch.dtype) -> Any:
    activation = mlp.act_fn
    gated = {"SiLUActivation": _swiglu, "GELUTanh": _geglu}.get(type(activation).__name__)
    if not gated:
        return None

    def plain(gate: torch.Tensor, up: torch.Tensor) -> torch.Tensor:
        return activation.forward(gate) * up

    shapes = ((1, _TOKENS, mlp.gate_proj.out_features),) * 2
    if _passes("gated activation", gated, gated, plain, shapes, device, dtype):
        return partial(_mlp, gated)
    return None


def _mlp(gated: Callable[..., torch.Tensor], mlp: Any, states: torch.Tensor) -> torch.Tensor:
    return mlp.down_proj(gated(mlp.gate_proj(states), mlp.up_proj(states)))


def _swiglu(gate: torch.Tensor, up: torch.Tensor) -> torch.Tensor:
    from liger_kernel.ops.swiglu import LigerSiLUMulFunction

    return LigerSiLUMulFunction.apply(gate, up)


def _geglu(gate: torch.Tensor, up: torch.Tensor) -> torch.Tensor:
    from liger_kernel.ops.geglu import LigerGELUMulFunction

    return LigerGELUMulFunction.apply(gate, up)


def _attention_forward(attention: Any, device: torch.device, dtype: torch.dtype) -> Any:
    settings, width = attention.config, attention.head_dim
    rope = getattr(settings, "rope_parameters", None) or {}
    frequencies = int(width * rope.get("partial_rotary_factor", 1)) // 2
    angles = torch.arange(_TOKENS * frequencies).view(1, _TOKENS, -1).repeat(1, 1, 2)
    cos, sin = angles.cos().to(device, dtype), angles.sin().to(device, dtype)
    heads = settings.num_attention_heads, settings.num_key_value_heads
    shapes = tuple((1, count, _TOKENS, width) for count in heads)
    own = getattr(sys.modules[type(attention).__module__], _ROTARY)
    fused, plain = partial(_rotate, cos=cos, sin=sin), partial(own, cos=cos, sin=sin)
    if _passes("rotary embedding", (own, frequencies), fused, plain, shapes, device, dtype):
        return _attention
    return None


def _attention(attention: Any, *args: Any, **kwargs: Any) -> Any:
    """Runs the layer's own forward, with Liger's rotary embedding for the length of the call."""
    namespace = vars(sys.modules[type(attention).__module__])
    own, namespace[_ROTARY] = namespace[_ROTARY], _rotate
    try:
        return type(attention).forward(attention, *args, **kwargs)
    finally:
        namespace[_ROTARY] = own


def _rotate(
    query: torch.Tensor, key: torch.Tensor, cos: torch.Tensor, sin: torch.Tensor
) -> tuple[torch.Tensor, torch.Tensor]:
    from liger_kernel.ops.rope import LigerRopeFunction

    return LigerRopeFunction.apply(query, key, cos, sin)


def fuses_loss(
    device: torch.device, dtype: torch.dtype, vocabulary: int, softcap: float | None
) -> bool:
    """Returns whether `cross_entropy_` may be called on such logits."""
    if not uses_liger(device):
        return False

    def targets() -> torch.Tensor:
        return torch.arange(_TOKENS, device=device) * (vocabulary - 1) // (_TOKENS - 1)

    def fused(logits: torch.Tensor) -> torch.Tensor:
        gradient = logits.detach().clone()
        losses = cross_entropy_(gradient, targets(), softcap, leaves_gradient=True)
        linear = (logits.float() * gradient).sum(1)  # its gradient is the kernel's
        return losses + (linear - linear.detach())

    def plain(logits: torch.Tensor) -> torch.Tensor:
        capped = (logits.float() / softcap).tanh() * softcap if softcap else logits.float()
        return F.cross_entropy(capped, targets(), reduction="none")

    return _passes("loss", softcap, fused, plain, ((_TOKENS, vocabulary),), device, dtype)


def cross_entropy_(
    logits: torch.Tensor,  # [tokens, vocabulary], contiguous
    targets: torch.Tensor,  # [tokens]
    softcap: float | None,
    leaves_gradient: bool,
) -> torch.Tensor:
    """Returns each token's loss in float32. It may overwrite the logits with that loss's gradient.

    This launches the kernel itself, because Liger's function around it waits for the GPU thrice.
    """
    from liger_kernel.ops.cross_entropy import liger_cross_entropy_kernel

    tokens, vocabulary = logits.shape
    losses = logits.new_empty(tokens, dtype=torch.float32)
    liger_cross_entropy_kernel[(tokens,)](
        X_ptr=logits,
        X_stride=logits.stride(0),
        Y_ptr=targets,
        Y_stride=targets.stride(0),
        loss_ptr=losses,
        loss_stride=1,
        n_cols=vocabulary,
        reduction="none",
        softcap=softcap,
        HAS_SOFTCAPPING=softcap is not None,
        HAS_GRADIENTS=leaves_gradient,
        BLOCK_SIZE=min(_LOSS_BLOCK, 1 << (vocabulary - 1).bit_length()),
        num_warps=16 if torch.version.hip else 32,
        **_UNUSED_LOSS_OPTIONS,
    )
    return losses


_UNUSED_LOSS_OPTIONS = {
    "ignore_index": -100,
    **dict.fromkeys(("weight_ptr", "z_loss_ptr", "token_accuracy_ptr", "predicted_tokens_ptr")),
    **dict.fromkeys(("token_accuracy_stride", "predicted_tokens_stride", "n_non_ignore"), 0),
    **dict.fromkeys(("sum_non_ignore_weight", "weight_sum"), 0.0),
    **dict.fromkeys(("lse_square_scale", "label_smoothing"), 0.0),
    **dict.fromkeys(("RETURN_Z_LOSS", "RETURN_TOKEN_ACCURACY", "RETURN_PREDICTED_TOKENS"), False),
    "HAS_WEIGHT": False,
}
