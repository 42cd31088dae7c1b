"""Counts the tokens that each expert gets in training, and adds the load-balancing loss.

transformers defines that loss on all of a batch's tokens and layers together, as E · Σ_e f_e · P_e.
f_e is how often a token chooses expert e, and P_e is the router's mean probability for it. Here
each sequence has a loss of its own, so that it does not depend on what the sequence is packed with.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import torch

from cluster_ds.models.packed.architectures import ROUTED_DECODERS, architecture
from cluster_ds.models.packed.batch import PackedBatch, send
from cluster_ds.models.packed.model import PackedModel


def find_routers(decoder: Any) -> list[torch.nn.Module]:
    """Returns the routers of a known family. Each returns its logits, weights and choices."""
    if architecture(decoder) not in ROUTED_DECODERS:
        return []
    return [m for m in decoder.modules() if type(m).__name__.endswith("TopKRouter")]


class Routing:
    """Watches a model's routers until `remove`. Without any, its methods do nothing.

    The loss's gradient needs every layer's choices, and under checkpointing a forward pass keeps no
    graph. So the gradient is worked out after that pass, and each router adds it on the way back.
    """

    def __init__(self, model: PackedModel, coefficient: float, device: torch.device) -> None:
        self._model, self._coefficient, self._device = model, coefficient, device
        routers = find_routers(model.decoder)
        self._hooks = [
            r.register_forward_hook(partial(self._see, n)) for n, r in enumerate(routers)
        ]
        self.layers = len(routers)
        self._experts = getattr(routers[0], "num_experts", 0) if routers else 0
        # These are of the forward pass that runs now.
        self._uses: torch.Tensor | None = None  # [tokens], by how many sequences
        self._sums = torch.zeros(0)  # [tokens, 2, experts], the layers' choices and probabilities
        self.gradient = torch.zeros(0)  # [tokens, experts], for any layer's probabilities
        self.reset()
        if routers:
            model.compute_every_token(True)

    def reset(self) -> None:
        self._load = torch.zeros(self.layers, self._experts, device=self._device)
        self._loss = torch.zeros(1, device=self._device)

    def totals(self) -> torch.Tensor:
        """Returns this worker's part of the loss since `reset`, then of each layer's load."""
        return torch.cat([self._loss, self._load.flatten()])

    @contextmanager
    def watching(self, batch: PackedBatch) -> Iterator[None]:
        """Counts the forward pass in the block, and not its recomputation."""
        if self.layers:
            uses = np.bincount(batch.sequences.places) * (not batch.is_filler)
            self._uses = batch.own_tokens(self._send(uses).float())
            self._sums = self._uses.new_zeros(len(self._uses), 2, self._experts)
        try:
            yield
        finally:
            self._uses = None

    def add_loss(
        self, batch: PackedBatch, row_weights: torch.Tensor, factor: float, total: torch.Tensor
    ) -> None:
        """Makes the backward pass from `total` include the loss of the batch that was watched.

        `factor` is what the caller will multiply the gradient by. It counts only in `totals`.
        """
        if not (self.layers and self._coefficient):
            return
        sequences, group = batch.sequences, batch.group
        sums = group.all_tokens(self._sums, sum(batch.lengths)) if group else self._sums
        places, lengths = self._send(sequences.places), self._send(sequences.lengths)
        owners = self._send(np.repeat(np.arange(len(sequences.lengths)), sequences.lengths))
        by_sequence = sums.new_zeros(len(lengths), 2, self._experts)
        by_sequence.index_add_(0, owners, sums[places])
        routed = self.layers * lengths[:, None]
        chosen, probabilities = (by_sequence / routed[:, None]).unbind(1)
        weights = row_weights[self._send(sequences.rows)] * self._send(sequences.shares).float()
        slopes = self._experts * weights[:, None] * chosen
        self._loss += (slopes * probabilities).sum() * factor / (group.size if group else 1)

        gradient = sums.new_zeros(len(sums), self._experts)
        gradient.index_add_(0, places, (self._coefficient * slopes / routed)[owners])
        gradient = batch.own_tokens(gradient)

        def scale(grad: torch.Tensor) -> None:  # by float16's loss scale, if there is one
            self.gradient = gradient * grad

        total.register_hook(scale)

    def remove(self) -> None:
        if self._hooks:
            self._model.compute_every_token(False)
        while self._hooks:
            self._hooks.pop().remove()

    def _send(self, values: np.ndarray) -> torch.Tensor:
        return send(torch.from_numpy(values), self._device)

    def _see(self, layer: int, router: object, inputs: object, output: Any) -> Any:
        logits, weights, choices = output
        if self._uses is not None:
            with torch.no_grad():
                chosen = torch.zeros_like(logits, dtype=torch.float32).scatter_(1, choices, 1.0)
                self._load[layer] += self._uses @ chosen
                if self._coefficient:
                    self._sums[:, 0] += chosen
                    self._sums[:, 1] += logits.softmax(1, dtype=torch.float32)
        if self._coefficient and logits.requires_grad:
            weights = _WithBalancing.apply(weights, logits, self)
        return logits, weights, choices


class _WithBalancing(torch.autograd.Function):
    """Passes a router's weights on, and gives its logits the load-balancing loss's gradient."""

    @staticmethod
    def forward(
        ctx: Any, weights: torch.Tensor, logits: torch.Tensor, routing: Routing
    ) -> torch.Tensor:
        ctx.save_for_backward(logits)
        ctx.routing = routing
        return weights.clone()

    @staticmethod
    def backward(ctx: Any, grad: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        (logits,), slopes = ctx.saved_tensors, ctx.routing.gradient
        probabilities = logits.softmax(1, dtype=torch.float32)
        grad_logits = probabilities * (slopes - (slopes * probabilities).sum(1, keepdim=True))
        return grad, grad_logits.to(logits.dtype), None
