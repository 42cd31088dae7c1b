"""Keeps packed sequences apart in the convolutions and recurrences of hybrid models.

transformers hands the keyword arguments of a forward pass down to the functions that carry state
from token to token. This module wraps those functions so that they act on `row_lengths`, as packed
attention does. A wrapper gives the sequences' bounds to a kernel that is seen to honour them, as
those of flash-linear-attention, causal-conv1d and mamba-ssm should. It calls any other kernel once
for each sequence, and transformers' own PyTorch code is of that kind.

The functions call no module, so ZeRO-3 gathers the same weights however many sequences a rank has.
"""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import torch

from cluster_ds.errors import UserError, first_line
from cluster_ds.models.packed.batch import send, sequence_bounds

# The bounds fall inside a kernel's chunks, and one sequence is shorter than a convolution.
_PROBE_LENGTHS = (37, 2, 70, 19)
# In the probe, a leak changes some token's output by about its own size, and rounding in bfloat16
# by about a hundredth of that.
_PROBE_TOLERANCE = 0.1


@lru_cache(maxsize=1)
def _sequence_index(lengths: tuple[int, ...], device: torch.device) -> dict[str, torch.Tensor]:
    return {"seq_idx": send(torch.repeat_interleave(torch.tensor(lengths))[None].int(), device)}


def _cumulative_lengths(lengths: tuple[int, ...], device: torch.device) -> dict[str, torch.Tensor]:
    return {"cu_seqlens": sequence_bounds(lengths, device)}


@dataclass(frozen=True)
class _Signature:
    """How transformers calls one of the functions."""

    package: str  # which has a GPU kernel for it
    positional: tuple[str, ...]
    per_token: tuple[str, ...]
    token_dim: int
    bounds: Callable[[tuple[int, ...], torch.device], dict[str, torch.Tensor]]
    # The values under which the function forgets nothing, so that a leak is as large as it can be.
    longest_memory: dict[str, float]


_SIGNATURES = {
    "causal_conv1d_fn": _Signature(
        package="causal-conv1d",
        positional=("states", "weight", "bias"),
        per_token=("states",),
        token_dim=2,
        bounds=_sequence_index,
        longest_memory={"weight": 1, "bias": 0},
    ),
    "torch_chunk_gated_delta_rule": _Signature(
        package="flash-linear-attention",
        positional=("query", "key", "value"),
        per_token=("query", "key", "value", "g", "beta"),
        token_dim=1,
        bounds=_cumulative_lengths,
        longest_memory={"g": 0, "beta": 0.5},
    ),
    "mamba2_chunk_scan": _Signature(
        package="mamba-ssm",
        positional=("states", "dt", "A", "B", "C"),
        per_token=("states", "dt", "B", "C"),
        token_dim=1,
        bounds=_sequence_index,
        longest_memory={"A": -1e-4, "D": 0, "dt_bias": 0},
    ),
}
_FUSED_MAMBA = "mamba2_split_conv1d_scan_combined"


def packed_kernels(namespace: dict[str, Any]) -> dict[str, Any]:
    """Returns a wrapper for each of the functions among a module's globals that has none yet."""
    wrappers: dict[str, Any] = {
        name: _PackedKernel(namespace[name], signature)
        for name, signature in _SIGNATURES.items()
        if name in namespace and not isinstance(namespace[name], _PackedKernel)
    }
    if _FUSED_MAMBA in namespace and not isinstance(namespace[_FUSED_MAMBA], _Unfused):
        wrappers[_FUSED_MAMBA] = _Unfused(namespace[_FUSED_MAMBA])
    return wrappers


def missing_packages(decoder: Any) -> list[str]:
    """Returns the packages for lack of which the decoder's layers run once for each row."""
    return [probed.package for probed in _probed(decoder) if not probed.honours_bounds]


@torch.enable_grad()
def require_backward(decoder: Any) -> None:
    """Runs each kernel's backward pass, which it compiles only then, and raises if one fails."""
    for probed in _probed(decoder):
        try:
            probed.run_backward()
        except Exception as error:
            raise UserError(
                f"The backward pass of {probed.package} fails on this machine: "
                f"{first_line(error)}\nInstall the versions that it asks for, or uninstall it to "
                "train with transformers' own code, which is slower."
            ) from None


class _Probed(NamedTuple):
    package: str
    honours_bounds: bool
    run_backward: Callable[[], None]


def _probed(decoder: Any) -> list[_Probed]:
    """Returns what the start-up check has found of each kernel that the decoder calls."""
    namespace, key = vars(sys.modules[type(decoder).__module__]), (decoder.device, decoder.dtype)
    kernels = [namespace.get(name) for name in _SIGNATURES]
    return [k.probed[key] for k in kernels if isinstance(k, _PackedKernel) and key in k.probed]


@dataclass(frozen=True)
class _Unfused:
    """Declines Mamba's all-in-one kernel, so that the layer calls its convolution and its scan.

    That kernel runs only in training, where the start-up check does not see it. It also reads the
    output projection's weight directly, which would bypass an adapter.
    """

    kernel: Callable[..., Any]

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return None if "row_lengths" in kwargs else self.kernel(*args, **kwargs)


class _PackedKernel:
    def __init__(self, kernel: Callable[..., Any], signature: _Signature) -> None:
        self._kernel, self._signature = kernel, signature
        self.probed: dict[tuple[torch.device, torch.dtype], _Probed] = {}

    def __call__(
        self,
        *args: Any,
        row_lengths: tuple[int, ...] = (),
        may_pass_bounds: bool = True,
        **kwargs: Any,
    ) -> Any:
        if len(row_lengths) < 2:
            return self._kernel(*args, **kwargs)
        arguments = dict(zip(self._signature.positional, args, strict=True)) | kwargs
        key = args[0].device, args[0].dtype
        if key not in self.probed:
            self.probed[key] = self._probe(arguments)
        run = self._together if may_pass_bounds and self.probed[key].honours_bounds else self._apart
        output, *final_state = run(arguments, row_lengths)
        return (output, *final_state) if final_state else output

    def _run(self, arguments: dict[str, Any]) -> tuple[Any, ...]:
        """Returns the output, followed by a final state of None if the kernel returns one."""
        keywords = dict(arguments)
        positional = [keywords.pop(name) for name in self._signature.positional]
        result = self._kernel(*positional, **keywords)
        return result if isinstance(result, tuple) else (result,)

    def _apart(self, arguments: dict[str, Any], lengths: tuple[int, ...]) -> tuple[Any, ...]:
        names, dim = self._signature.per_token, self._signature.token_dim
        sequences = zip(*(arguments[name].split(lengths, dim) for name in names), strict=True)
        results = [self._run(arguments | dict(zip(names, s, strict=True))) for s in sequences]
        return torch.cat([result[0] for result in results], dim), *results[0][1:]

    def _together(self, arguments: dict[str, Any], lengths: tuple[int, ...]) -> tuple[Any, ...]:
        name, dim = self._signature.per_token[0], self._signature.token_dim
        # causal-conv1d takes bounds only if each token's channels are adjacent in memory.
        states = arguments[name].movedim(dim, 1).contiguous().movedim(1, dim)
        bounds = self._signature.bounds(lengths, states.device)
        return self._run(arguments | {name: states} | bounds)

    @torch.inference_mode(False)
    def _probe(self, arguments: dict[str, Any]) -> _Probed:
        """Tries the kernel on random values in the shapes of `arguments` alone.

        Some kernels accept the bounds and ignore them, which a model's own weights could hide.
        """
        signature, dim = self._signature, self._signature.token_dim
        probe = {k: v.detach().clone() if torch.is_tensor(v) else v for k, v in arguments.items()}
        generator = torch.Generator().manual_seed(0)
        for name in signature.per_token:
            shape = list(arguments[name].shape)
            shape[dim] = sum(_PROBE_LENGTHS)
            probe[name] = torch.randn(shape, generator=generator).to(arguments[name])
        for name, value in signature.longest_memory.items():
            if probe.get(name) is not None:
                probe[name] = torch.full_like(probe[name], value)
        honours_bounds = self._honours_bounds(probe)
        run = self._together if honours_bounds else self._apart

        def run_backward() -> None:
            inputs = {name: probe[name].clone().requires_grad_() for name in signature.per_token}
            run(probe | inputs, _PROBE_LENGTHS)[0].sum().backward()

        return _Probed(signature.package, honours_bounds, run_backward)

    @torch.no_grad()
    def _honours_bounds(self, probe: dict[str, Any]) -> bool:
        """Whether the kernel, given the bounds, treats each sequence as if it were alone."""
        dim = self._signature.token_dim
        try:
            together = self._together(probe, _PROBE_LENGTHS)[0]
        except Exception:  # each kernel refuses the bounds in a way of its own
            return False
        apart = self._apart(probe, _PROBE_LENGTHS)[0].float()
        errors, sizes = (
            states.movedim(dim, 0).flatten(1).norm(dim=1) for states in (together - apart, apart)
        )
        return bool((errors < _PROBE_TOLERANCE * sizes).all())
