"""Cheaper ways to the same result, fitted to a model in place. None changes what is saved."""

from typing import Any

import torch
from transformers.activations import NewGELUActivation


def swap_slow_modules(model: torch.nn.Module) -> dict[str, torch.nn.Module]:
    """Returns the activations that were replaced, which round a little differently."""
    replaced: dict[str, torch.nn.Module] = {}
    for name, module in list(model.named_modules()):
        if type(module) is NewGELUActivation:  # eight operations, where torch has one
            replaced[name] = module
            model.set_submodule(name, torch.nn.GELU(approximate="tanh"))
        elif type(module) is torch.nn.Dropout:
            model.set_submodule(name, _Dropout(module.p).train(module.training))
    return replaced


def sparsen_tied_embedding(model: Any) -> None:
    """Adds a tied embedding's gradient to the head's by rows, not as a second full matrix."""
    embedding, head = model.get_input_embeddings(), model.get_output_embeddings()
    if isinstance(embedding, torch.nn.Embedding) and embedding.weight is head.weight:
        embedding.sparse = True


class LastMlpSkipsPrompts:
    """No later layer reads the last MLP's output, so it runs only where a token is predicted."""

    def __init__(self, model: torch.nn.Module) -> None:
        # Set before each forward, and kept for a checkpointed layer to recompute with.
        self.positions: torch.Tensor | None = None
        self._tokens = 0
        *_, mlp = (module for name, module in model.named_modules() if name.endswith(".mlp"))
        mlp.register_forward_pre_hook(self._narrow)
        mlp.register_forward_hook(self._widen)

    def _narrow(self, mlp: torch.nn.Module, inputs: tuple[torch.Tensor]) -> tuple[torch.Tensor]:
        (hidden,) = inputs
        self._tokens = hidden.size(1)
        return inputs if self.positions is None else (hidden.index_select(1, self.positions),)

    def _widen(self, mlp: torch.nn.Module, inputs: object, output: torch.Tensor) -> torch.Tensor:
        if self.positions is None:
            return output
        widened = output.new_zeros(1, self._tokens, output.size(2))
        return widened.index_copy(1, self.positions, output)


class _Dropout(torch.nn.Dropout):
    """On a CPU, cutting 64-bit draws in two is over twice as fast as torch's Bernoulli sampler."""

    def forward(self, states: torch.Tensor) -> torch.Tensor:
        if not (self.training and states.is_cpu and 0 < self.p < 1):
            return super().forward(states)
        draws = torch.empty((states.numel() + 1) // 2, dtype=torch.int64).random_(-(2**63), None)
        uniform = draws.view(torch.int32)[: states.numel()].view(states.shape)
        return (states * (uniform >= int(self.p * 2**32) - 2**31)).div_(1 - self.p)
