"""Times the matmuls of a forward or backward pass alone, as a lower bound on the pass's time.

Hooks record the matmuls as the model runs. They are then replayed back to back, with the same
shapes, weights and kernels. Work that the pass skips is left out of the replay too.
"""

from functools import partial
from typing import Any

import torch
from transformers.pytorch_utils import Conv1D

from benchmarks.support.harness import now
from cluster_ds.models.cpu_kernels.onednn_matmul import linear_layers, matmul, weight_grad
from cluster_ds.models.packed.batch import PackedBatch
from cluster_ds.models.packed.model import PackedModel

_HEAD_COLUMNS = 2048  # on a CPU the head runs in chunks, so that the logits stay in the cache


class Matmuls:
    def __init__(self, model: PackedModel) -> None:
        self._config = model.transformer.config
        self._linear: list[tuple[torch.Tensor, int, bool, bool]] = []
        self._batches: list[tuple[PackedBatch, bool]] = []
        self._head = model.transformer.get_output_embeddings()
        for layer in (*linear_layers(model.transformer), self._head):
            layer.register_forward_pre_hook(self._record)
        model.register_forward_pre_hook(
            lambda _, inputs: self._batches.append((inputs[0], torch.is_grad_enabled()))
        )

    @torch.no_grad()
    def repeat(self) -> float:
        """Replays the matmuls recorded since the last call, and returns their time in seconds."""
        seconds = sum(_time_linear(*recorded) for recorded in self._linear)
        for batch, trains in self._batches:
            assert batch.tree is None, "attention over a tree is not replayed"
            for length, skipped in zip(batch.lengths, batch.first_loss_positions, strict=True):
                attend = partial(self._time_attention, length=length, trains=trains)
                seconds += attend(0) * (self._config.num_hidden_layers - 1) + attend(skipped)
        self._linear.clear()
        self._batches.clear()
        return seconds

    def _record(self, layer: Any, inputs: tuple[torch.Tensor, ...]) -> None:
        weight = layer.weight.detach() if type(layer) is Conv1D else layer.weight.detach().T
        rows, trains = inputs[0].shape[:-1].numel(), torch.is_grad_enabled()
        wanted = (trains and inputs[0].requires_grad, trains and layer.weight.requires_grad)
        is_split = layer is self._head and weight.is_cpu
        parts = weight.split(_HEAD_COLUMNS, 1) if is_split else [weight]
        self._linear += [(part, rows, *wanted) for part in parts]

    def _time_attention(self, skipped: int, length: int, trains: bool) -> float:
        """Times full attention matmuls, and counts only the share that a causal mask needs.

        The first `skipped` positions have no queries, as in the last layer, where no loss reads
        them.
        """
        config, queries = self._config, length - skipped
        heads = config.num_attention_heads
        width = getattr(config, "head_dim", None) or config.hidden_size // heads
        query, key = (self._head.weight.new_ones(heads, n, width) for n in (queries, length))
        start = now()
        for _ in range(3 if trains else 1):
            _ = (query @ key.mT) @ key
        return (now() - start) * (length + skipped + 1) / (2 * length)


def _time_linear(weight: torch.Tensor, rows: int, wants_input: bool, wants_weight: bool) -> float:
    """Times a linear layer's forward and backward matmuls. `weight` is [inputs, outputs]."""
    states = weight.new_ones(rows, len(weight))
    start = now()
    output = matmul(states, weight)
    if wants_input:
        matmul(output, weight.T)
    if wants_weight:
        weight_grad(*((states, output) if weight.is_contiguous() else (output, states)))
    return now() - start
