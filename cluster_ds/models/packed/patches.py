"""Speeds up a model in place, without changing what it computes or what is saved."""

import math
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from transformers.activations import NewGELUActivation

from cluster_ds.distributed.zero import ungathered_weight
from cluster_ds.models.cpu_kernels import onednn_matmul
from cluster_ds.models.cpu_kernels.dropout import dropout
from cluster_ds.models.packed import liger
from cluster_ds.models.packed.batch import PackedBatch

# The modules of a layer that act on each token separately and produce no keys or values, under
# their names in all the tested architectures.
_PER_TOKEN_MODULES = (
    *("mlp", "feed_forward", "shared_mlp", "block_sparse_moe", "self_attn.q_proj"),
    *("self_attn.o_proj", "self_attn.out_proj", "self_attn.dense"),
    *("attn.c_proj", "attention.dense"),
)


class ModelPatches:
    """The speed-ups applied to one text decoder, which `remove` undoes.

    They install faster forwards for linear layers, norms, activations and dropout. They also run
    most of the last layer only at the loss positions, since nothing reads its other outputs.
    Nothing is compiled: on a CPU, torch.compile takes half a minute and gains less than the noise.
    """

    def __init__(self, decoder: Any, head: torch.nn.Module) -> None:
        # The batch is kept after the forward pass, for activation checkpointing to recompute with.
        self._batch: PackedBatch | None = None
        layers = next(m for m in decoder.children() if isinstance(m, torch.nn.ModuleList))
        self._last_layer, self._last_index = layers[-1], len(layers) - 1
        self._narrowing_hooks: list[Any] = []
        self.narrow_last_layer()

        self._replaced: set[torch.nn.Module] = set()
        self.replace(onednn_matmul.onednn_forwards(decoder))
        if liger.uses_liger(decoder.device):
            self.replace(liger.fused_forwards(decoder))
        for module in decoder.modules():
            if type(module) is NewGELUActivation:
                self.replace({module: _gelu})
            elif type(module) is torch.nn.Dropout:
                self.replace({module: partial(dropout, module)})
        self._decoder = decoder
        self._embedding_and_head = decoder.get_input_embeddings(), head

    def replace(self, forwards: dict[torch.nn.Module, Any]) -> None:
        for module, forward in forwards.items():
            module.forward = forward
            self._replaced.add(module)

    def set_batch(self, batch: PackedBatch) -> dict[str, Any]:
        """Sets the next forward pass's batch, and returns arguments for `packed_attention`."""
        self._batch = batch
        if not self._narrowing_hooks:
            return {}
        return {"last_layer": self._last_index, "skipped_queries": batch.first_loss_positions}

    def enable_sparse_embedding_grad(self) -> torch.Tensor | None:
        """Makes the embedding's gradient sparse whenever there is a dense one to add it to.

        If the head is tied and not sharded, this returns an alias of the weight for the head to
        use. Autograd adds a dense gradient to a sparse one in place, but copies the dense one if it
        arrives first. An alias made before the forward pass makes the head's dense gradient arrive
        last.
        """
        embedding, head = self._embedding_and_head
        # An adapter on the embedding would take over `sparse`, for weights that cannot have it.
        if hasattr(self._decoder.get_input_embeddings(), "base_layer"):
            return None
        weight = ungathered_weight(embedding)
        is_tied = weight is ungathered_weight(head)
        embedding.sparse = is_tied or weight.grad is not None
        is_unsharded = not hasattr(weight, "ds_id")  # ZeRO-3 gathers it only inside the head
        return torch.ops.aten.alias(weight) if is_tied and is_unsharded else None

    def narrow_last_layer(self) -> None:
        """Restricts the last layer's per-token modules to the loss positions.

        Call this again after adapters have wrapped the projections.
        """
        self.widen_last_layer()
        for name, module in self._last_layer.named_modules():
            if name in _PER_TOKEN_MODULES:
                self._narrowing_hooks.append(
                    module.register_forward_pre_hook(self._select_loss_positions)
                )
                self._narrowing_hooks.append(
                    module.register_forward_hook(self._scatter_to_all_positions)
                )

    def remove(self) -> None:
        """Undoes every patch, so the model takes any input and rounds as the original does."""
        self.widen_last_layer()
        self._embedding_and_head[0].sparse = False
        while self._replaced:
            del self._replaced.pop().forward

    def widen_last_layer(self) -> None:
        """Runs the last layer at every position again."""
        while self._narrowing_hooks:
            self._narrowing_hooks.pop().remove()

    def _select_loss_positions(
        self, module: torch.nn.Module, inputs: tuple[torch.Tensor]
    ) -> tuple[torch.Tensor]:
        assert self._batch
        return (inputs[0].squeeze(0).index_select(0, self._batch.read_positions)[None],)

    def _scatter_to_all_positions(
        self, module: torch.nn.Module, inputs: object, output: Any
    ) -> Any:
        assert self._batch
        if isinstance(output, tuple):  # gpt-oss's MLP also returns its router's scores
            return self._scatter_to_all_positions(module, inputs, output[0]), *output[1:]
        widened = output.new_zeros(self._batch.input_ids.size(1), output.size(2))
        return widened.index_copy_(0, self._batch.read_positions, output.squeeze(0))[None]


def _gelu(states: torch.Tensor) -> torch.Tensor:
    """Computes GPT-2's GELU in one operation, where transformers takes eight.

    For float32 inference on a CPU, the equivalent form with a sigmoid is faster still.
    """
    if torch.is_grad_enabled() or not (states.is_cpu and states.dtype == torch.float32):
        return F.gelu(states, approximate="tanh")
    slope = math.sqrt(8 / math.pi)
    inner = torch.addcmul(torch.tensor(slope), states, states, value=0.044715 * slope)
    return inner.mul_(states).sigmoid_().mul_(states)
