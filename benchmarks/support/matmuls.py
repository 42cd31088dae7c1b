"""The time of a pass's matrix products alone.

The products are noted as the model runs, and then repeated with nothing between them: the same
shapes, weights and kernels. Work that the pass skips is left out here too.
"""

from functools import partial
from typing import Any

import torch
from transformers.pytorch_utils import Conv1D

from benchmarks.support.harness import now
from cluster_ds.models.cpu_kernels.onednn_matmul import linear_layers, matmul, weight_grad
from cluster_ds.models.packed.batch import PackedBatch
from cluster_ds.models.packed.model import PackedModel

_HEAD_COLUMNS = 2048  # on a CPU, so that the logits stay in the cache


class Matmuls:
    def __init__(self, model: PackedModel) -> None:
        self._config = model.transformer.config
        self._linear: list[tuple[torch.Tensor, int, bool, bool]] = []
        self._batches: list[tuple[PackedBatch, bool]] = []
        self._head = model.transformer.get_output_embeddings()
        for layer in (*linear_layers(model.transformer), self._head):
            layer.register_forward_pre_hook(self._note)
        model.register_forward_pre_hook(
            lambda _, inputs: self._batches.append((inputs[0], torch.is_grad_enabled()))
        )

    @torch.no_grad()
    def repeat(self) -> float:
        """The seconds of all those noted since the last call."""
        seconds = sum(_time_linear(*noted) for noted in self._linear)
        for batch, trains in self._batches:
            for length, unread in zip(batch.lengths, batch.first_loss_positions, strict=True):
                attend = partial(self._time_attention, length=length, trains=trains)
                seconds += attend(0) * (self._config.num_hidden_layers - 1) + attend(unread)
        self._linear.clear()
        self._batches.clear()
        return seconds

    def _note(self, layer: Any, inputs: tuple[torch.Tensor, ...]) -> None:
        weight = layer.weight.detach() if type(layer) is Conv1D else layer.weight.detach().T
        rows, trains = inputs[0].shape[:-1].numel(), torch.is_grad_enabled()
        wanted = (trains and inputs[0].requires_grad, trains and layer.weight.requires_grad)
        is_split = layer is self._head and weight.is_cpu
        parts = weight.split(_HEAD_COLUMNS, 1) if is_split else [weight]
        self._linear += [(part, rows, *wanted) for part in parts]

    def _time_attention(self, unread: int, length: int, trains: bool) -> float:
        """Whole squares of scores, of which only the share that a causal row needs is counted."""
        config, queries = self._config, length - unread
        heads = config.num_attention_heads
        width = getattr(config, "head_dim", None) or config.hidden_size // heads
        query, key = (self._head.weight.new_ones(heads, n, width) for n in (queries, length))
        start = now()
        for _ in range(3 if trains else 1):
            _ = (query @ key.mT) @ key
        return (now() - start) * (length + unread + 1) / (2 * length)


def _time_linear(weight: torch.Tensor, rows: int, wants_input: bool, wants_weight: bool) -> float:
    """`weight` is [inputs, outputs]."""
    states = weight.new_ones(rows, len(weight))
    start = now()
    output = matmul(states, weight)
    if wants_input:
        matmul(output, weight.T)
    if wants_weight:
        weight_grad(*((states, output) if weight.is_contiguous() else (output, states)))
    return now() - start
