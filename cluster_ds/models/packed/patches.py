"""Cheaper ways to the same result, fitted to a model in place. None changes what is saved."""

import math
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from transformers.activations import NewGELUActivation

from cluster_ds.models.cpu_kernels import onednn_matmul
from cluster_ds.models.cpu_kernels.dropout import dropout
from cluster_ds.models.packed import liger
from cluster_ds.models.packed.batch import PackedBatch

# Within a layer, in every tested architecture: what acts on each token alone, and makes no key.
_PER_TOKEN = (
    *("mlp", "self_attn.q_proj"),
    *("self_attn.o_proj", "self_attn.dense", "attn.c_proj", "attention.dense"),
)


class ModelPatches:
    """No later layer reads the last one's output, so it is computed only where it predicts."""

    def __init__(self, model: Any) -> None:
        # Set before each forward, and kept for a checkpointed layer to recompute with.
        self._batch: PackedBatch | None = None
        *_, last_mlp = (name for name, _ in model.named_modules() if name.endswith(".mlp"))
        self._last = model.get_submodule(last_mlp.removesuffix(".mlp"))
        self._last_index = model.config.num_hidden_layers - 1
        self._narrowed: list[Any] = []
        self.narrow_last_layer()

        self._replaced: set[torch.nn.Module] = set()
        self.replace(onednn_matmul.onednn_forwards(model))
        if liger.uses_liger(model.device):
            self.replace(liger.fused_forwards(model))
        for module in model.modules():
            if type(module) is NewGELUActivation:
                self.replace({module: _gelu})
            elif type(module) is torch.nn.Dropout:
                self.replace({module: partial(dropout, module)})
        self._ends = model.get_input_embeddings(), model.get_output_embeddings()

    def replace(self, forwards: dict[torch.nn.Module, Any]) -> None:
        for module, forward in forwards.items():
            module.forward = forward
            self._replaced.add(module)

    def set_batch(self, batch: PackedBatch) -> dict[str, Any]:
        """Returns what the attention is to be told."""
        self._batch = batch
        return {"last_layer": self._last_index, "skipped_queries": batch.first_loss_positions}

    def enable_sparse_embedding_grad(self) -> torch.Tensor | None:
        """Has its gradient added by rows wherever there is a full matrix to add it to.

        For a tied head, this returns the weight to use. Autograd adds a full gradient to a sparse
        one in place, but copies it if it came first; an alias made now holds the head's back.
        """
        embedding, head = self._ends
        weight = embedding.weight
        embedding.sparse = weight is head.weight or weight.grad is not None
        is_whole = not hasattr(weight, "ds_id")  # ZeRO-3 gathers it only inside the head
        return torch.ops.aten.alias(weight) if weight is head.weight and is_whole else None

    def narrow_last_layer(self) -> None:
        """Call it again once adapters have wrapped the projections."""
        self._widen_last_layer()
        for name, module in self._last.named_modules():
            if name in _PER_TOKEN:
                self._narrowed.append(module.register_forward_pre_hook(self._narrow))
                self._narrowed.append(module.register_forward_hook(self._widen))

    def remove(self) -> None:
        """The model then takes any input, and rounds as it does elsewhere."""
        self._widen_last_layer()
        self._ends[0].sparse = False
        while self._replaced:
            del self._replaced.pop().forward

    def _widen_last_layer(self) -> None:
        while self._narrowed:
            self._narrowed.pop().remove()

    def _narrow(self, module: torch.nn.Module, inputs: tuple[torch.Tensor]) -> tuple[torch.Tensor]:
        assert self._batch
        return (inputs[0].squeeze(0).index_select(0, self._batch.loss_positions)[None],)

    def _widen(self, module: torch.nn.Module, inputs: object, output: torch.Tensor) -> torch.Tensor:
        assert self._batch
        widened = output.new_zeros(sum(self._batch.lengths), output.size(2))
        return widened.index_copy_(0, self._batch.loss_positions, output.squeeze(0))[None]


def _gelu(states: torch.Tensor) -> torch.Tensor:
    """GPT-2 takes eight operations, and torch one. On a CPU, a sigmoid beats even that."""
    if torch.is_grad_enabled() or not (states.is_cpu and states.dtype == torch.float32):
        return F.gelu(states, approximate="tanh")
    slope = math.sqrt(8 / math.pi)
    inner = torch.addcmul(torch.tensor(slope), states, states, value=0.044715 * slope)
    return inner.mul_(states).sigmoid_().mul_(states)
