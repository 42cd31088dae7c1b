"""Estimates the tensors of a forward and a backward pass, which grow with its tokens.

Packed attention holds at most a block of scores, so nothing here grows with a row's square.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import torch

from cluster_ds.config import Config
from cluster_ds.memory.model_size import Matrix, ModelSize
from cluster_ds.memory.recurrences import recurrent_bytes
from cluster_ds.models.packed.attention import attention_kernel
from cluster_ds.models.packed.chunked_loss import LogitTransform, most_logits
from cluster_ds.models.packed.liger import liger_obstacle
from cluster_ds.models.packed.row_attention import BLOCK_QUERIES, MOST_SCORES
from cluster_ds.models.packed.tiled_mlp import TILES
from cluster_ds.models.packed.varlen import FLASH_ATTN, VARLEN

_FLOAT32 = 4
_SCORE_BYTES = 12  # a score, its weight and their gradients


class _Kernels(NamedTuple):
    fused: frozenset[str]  # the parts that Liger computes, with "loss" among them
    takes_all_rows: bool  # in one call of attention


@lru_cache(maxsize=8)  # advice takes thousands of estimates
def _kernels(size: ModelSize, device_kind: str, dtype: str) -> _Kernels:
    fused: frozenset[str] = frozenset()
    if device_kind == "cuda" and not liger_obstacle():
        fused = size.fused | ({"loss"} if LogitTransform.of(size.settings).scale == 1 else set())
    attention = attention_kernel(torch.device(device_kind), getattr(torch, dtype), size.settings)
    return _Kernels(fused, attention in (VARLEN, FLASH_ATTN))


@dataclass(frozen=True)
class Activations:
    config: Config
    size: ModelSize
    device_kind: str
    element_bytes: int
    longest_row: int

    def without_gradients(self, tokens: int, tiles_mlp: bool = False) -> float:
        """One layer's tensors exist at a time, and then the head's."""
        size, tiles = self.size, TILES if tiles_mlp else 1
        inner = max(self._inner_width(False), self._inner_width(True) / tiles + self._dispatched)
        layer = self.element_bytes * (inner + 4 * size.width) + _FLOAT32 * size.width
        logits = min(tokens * size.vocabulary, self._most_logits(trains=False))
        return tokens * layer + self._logit_bytes * logits + self._unpacked_weight + self._scores

    def with_gradients(self, tokens: int) -> float:
        """The backward pass is fullest at the head, in the last layer, or in a recomputed one."""
        size, layer, train = self.size, self._kept_by_layer, self.config.train
        stream = self.element_bytes * size.width
        recomputed = math.ceil(train.gradient_checkpointing * size.layers)
        whole = size.layers - recomputed
        flowing = self.element_bytes * (self._inner_width(True) + 3 * self._dispatched) / 2
        if train.tile_mlp:
            flowing = (flowing + self._kept_by_mlp) / TILES + stream
        logits = tokens * size.vocabulary
        slices = max(1, math.ceil(logits / self._most_logits(trains=True)))
        kept, stacks = tokens * layer + self._merged_experts, self._merged_experts
        at_head = whole * kept + self._logit_bytes * logits / slices
        in_mlp = tokens * flowing + stacks + self._unpacked_weight
        in_attention = self._scores - (0 if train.tile_mlp else tokens * self._kept_by_mlp)
        in_layer = max(whole, 1) * kept + max(in_mlp, in_attention)
        around = (recomputed + 4) * stream + _FLOAT32 * size.width
        return tokens * around + max(at_head, in_layer)

    @property
    def _merged_experts(self) -> float:
        """peft adds an adapter to a copy of a layer's experts, which the backward pass needs."""
        stacks = sum(m.size for m in self.size.adapted(self.config.peft) if not m.is_linear)
        return self.element_bytes * stacks / self.size.layers

    @cached_property
    def _kernels(self) -> _Kernels:
        return _kernels(self.size, self.device_kind, self.config.model.dtype)

    def _most_logits(self, trains: bool) -> int:
        return most_logits(self.device_kind, trains, "loss" in self._kernels.fused)

    @property
    def _logit_bytes(self) -> int:
        if "loss" in self._kernels.fused:
            return self.element_bytes
        return _FLOAT32 + (self.element_bytes if self.element_bytes < _FLOAT32 else 0)

    @property
    def _scores(self) -> float:
        """Where no kernel takes a soft cap or sinks, one block of scores exists at a time."""
        settings = self.size.settings
        has_softcap = getattr(settings, "attn_logit_softcapping", None)
        if self._kernels.takes_all_rows or not (has_softcap or settings.model_type == "gpt_oss"):
            return 0
        block = min(self.longest_row, BLOCK_QUERIES) * self.longest_row
        return _SCORE_BYTES * min(settings.num_attention_heads * block, MOST_SCORES)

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

    def _width_of(self, ending: str) -> float:
        return sum(self._inner_side(m) for m in self.size.matrices if m.name.endswith(ending))

    @cached_property
    def _dispatched(self) -> float:
        """An expert has its own copies of its tokens and of its results."""
        stacks = (m for m in self.size.matrices if not m.is_linear)
        return sum(m.uses * self.size.width for m in stacks) / self.size.layers

    @cached_property
    def _kept_by_mlp(self) -> float:
        feed_forward = [m for m in self.size.matrices if m.is_feed_forward]
        contracting = [m for m in feed_forward if m.outputs == self.size.width]
        elements = self._inner_width(feed_forward=True)
        if elements > 2.5 * sum(map(self._inner_side, contracting)):  # it is gated
            # It also keeps the activation's output, and gpt-oss three more steps on the way there.
            steps = 4 if self.size.settings.model_type == "gpt_oss" else 1
            plain = (m for m in contracting if not (m.is_linear and "mlp" in self._kernels.fused))
            elements += steps * sum(map(self._inner_side, plain))
        return self.element_bytes * (elements + self._dispatched)

    @property
    def _kept_by_attention(self) -> float:
        elements, output = self._inner_width(feed_forward=False), self._width_of(".o_proj")
        if not self._kernels.takes_all_rows:
            # SDPA keeps the rows' outputs beside their joined copy. Each head gets its own keys.
            keys = self._width_of(".k_proj")
            elements += 0 if self._scores else output or self.size.width
            elements += 2 * (output - keys) if 0 < keys < output else 0
        elif self.config.train.sequence_parallel > 1:
            elements += output  # before and after the exchange
        return self.element_bytes * elements

    @property
    def _kept_by_norms(self) -> float:
        size, element = self.size, self.element_bytes
        each = element
        if size.has_rms_norms and "norm" not in self._kernels.fused:
            # It keeps its input in float32, and for its weight's gradient the normed one too.
            normed = _FLOAT32 if size.norms_round_last else element
            each = _FLOAT32 + normed * (self.config.peft.method == "none")
        # A projection keeps a norm's output, and the residual stream does not.
        outputs = element * min(size.norms, 2) * size.width
        return outputs + each * (size.norms * size.width + size.normed_heads)

    @cached_property
    def _kept_by_layer(self) -> float:
        """Returns the bytes that a layer keeps of each token for the backward pass."""
        size, peft = self.size, self.config.peft
        elements = 2.0 * size.width * size.has_dropout
        for matrix in size.adapted(peft):
            own = peft.r + 2 * matrix.inputs * (peft.dropout > 0)
            own += 2 * matrix.outputs * (peft.method == "dora")
            elements += matrix.is_linear * matrix.uses * own / size.layers
        kept = self.element_bytes * elements + self._kept_by_attention + self._kept_by_norms
        kept += recurrent_bytes(
            size.settings, self.device_kind, self.element_bytes, self.longest_row
        )
        return kept + (0 if self.config.train.tile_mlp else self._kept_by_mlp)
