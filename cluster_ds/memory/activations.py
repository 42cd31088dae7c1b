"""Estimates the tensors of a forward and a backward pass, which grow with its tokens.

Packed attention never holds a matrix of scores, so nothing here grows with a row's square.
"""

import math
from dataclasses import dataclass
from functools import cached_property

from cluster_ds.config import Config
from cluster_ds.memory.model_size import Matrix, ModelSize
from cluster_ds.models.packed.chunked_loss import most_logits

_FLOAT32 = 4


@dataclass(frozen=True)
class Activations:
    config: Config
    size: ModelSize
    device_kind: str
    element_bytes: int

    def without_gradients(self, tokens: int) -> float:
        """One layer's tensors exist at a time, and then the head's."""
        size = self.size
        inner = max(self._inner_width(feed_forward) for feed_forward in (False, True))
        layer = self.element_bytes * (inner + 4 * size.width) + _FLOAT32 * size.width
        logits = min(tokens * size.vocabulary, most_logits(self.device_kind, trains=False))
        return tokens * layer + self._logit_bytes * logits + self._unpacked_weight

    def with_gradients(self, tokens: int) -> float:
        """The backward pass is fullest at the head, or in the first layer that it goes through."""
        size, layer = self.size, self._kept_by_layer
        stream = self.element_bytes * size.width
        flowing = self.element_bytes * self._inner_width(feed_forward=True) / 2
        kept = size.layers * layer
        if self.config.train.gradient_checkpointing:
            kept, flowing = size.layers * stream, flowing + layer
        logits = tokens * size.vocabulary
        slices = math.ceil(logits / most_logits(self.device_kind, trains=True))
        at_head = self._logit_bytes * logits / max(slices, 1)
        passing = max(at_head, tokens * flowing + self._unpacked_weight)
        return tokens * (kept + 4 * stream + _FLOAT32 * size.width) + passing + self._merged_experts

    @property
    def _merged_experts(self) -> float:
        """peft adds an adapter to a copy of its stack of experts, which the backward pass needs."""
        stacks = sum(m.size for m in self.size.adapted(self.config.peft) if not m.is_linear)
        kept = 1 if self.config.train.gradient_checkpointing else self.size.layers
        return self.element_bytes * stacks * (kept + 1) / self.size.layers

    @property
    def _logit_bytes(self) -> int:
        return _FLOAT32 + (self.element_bytes if self.element_bytes < _FLOAT32 else 0)

    @property
    def _unpacked_weight(self) -> float:
        """QLoRA expands each matrix to use it, and DoRA builds the adapted one to take its norm."""
        copies = {"qlora": 2, "dora": 3}.get(self.config.peft.method, 0)
        largest = max((m.inputs * m.outputs for m in self.size.matrices if m.is_linear), default=0)
        return copies * self.element_bytes * largest

    def _inner_side(self, matrix: Matrix) -> float:
        """Nearly every matrix reads or writes the residual stream. This is its other side."""
        sides = matrix.inputs, matrix.outputs
        inner = sum(sides) - self.size.width if self.size.width in sides else matrix.outputs
        return matrix.uses * inner / self.size.layers

    def _inner_width(self, feed_forward: bool) -> float:
        matrices = (m for m in self.size.matrices if m.is_feed_forward == feed_forward)
        return sum(map(self._inner_side, matrices))

    @cached_property
    def _kept_by_layer(self) -> float:
        """Returns the bytes that a layer keeps of each token for the backward pass."""
        size, peft, width = self.size, self.config.peft, self.size.width
        feed_forward = [m for m in size.matrices if m.is_feed_forward]
        contracted = sum(self._inner_side(m) for m in feed_forward if m.outputs == width)
        inner = self._inner_width(feed_forward=True)
        is_gated = inner > 2.5 * contracted > 0  # it also keeps the activation's output
        # Attention keeps its output as well as the copy that the next projection reads.
        elements = self._inner_width(feed_forward=False) + width + inner + contracted * is_gated
        # An expert has its own copies of its tokens and of its results.
        elements += sum(m.uses * width for m in feed_forward if not m.is_linear) / size.layers
        elements += size.norms * width  # their outputs
        # An RMS norm keeps its input in float32, and for its weight's gradient the normed one too.
        copies = _FLOAT32 / self.element_bytes + (peft.method == "none")
        elements += (size.norms * width + size.normed_heads) * (copies if size.has_rms_norms else 1)
        elements += 2 * width * size.has_dropout
        for matrix in size.adapted(peft):
            own = peft.r + 2 * matrix.inputs * (peft.dropout > 0)
            own += 2 * matrix.outputs * (peft.method == "dora")
            elements += matrix.is_linear * matrix.uses * own / size.layers
        return self.element_bytes * elements
