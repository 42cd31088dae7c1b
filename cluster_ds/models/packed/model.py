"""The one forward pass that embeds, scores and trains."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch

from cluster_ds.distributed.zero import full_shape
from cluster_ds.models.packed.attention import PACKED_ATTENTION
from cluster_ds.models.packed.batch import PackedBatch
from cluster_ds.models.packed.chunked_loss import LogitTransform, WeightedLoss, target_log_probs
from cluster_ds.models.packed.patches import ModelPatches

# The tests show that these give a packed row the loss that it has alone. Any other architecture
# is checked as the job starts; see probe.py.
TESTED_ARCHITECTURES = frozenset(
    """
    cohere gemma2 gemma3_text gpt2 gpt_neox granite llama mistral mixtral phi phi3 qwen2 qwen3
    qwen3_moe
    """.split()  # noqa: SIM905
)


class Scores(NamedTuple):
    log_probs: torch.Tensor  # [responses]
    hidden: torch.Tensor  # [responses, width], the head's input


class Loss(NamedTuple):
    total: torch.Tensor  # the weighted sum of the rows' losses
    rows: torch.Tensor  # [rows], without weights or a gradient


class PackedModel(torch.nn.Module):
    """A causal language model that takes `PackedBatch`es.

    Unless `uses_fast_path`, a batch must hold one row, which goes through the model's own forward.
    """

    def __init__(self, causal_lm: Any, may_pack: bool = True) -> None:
        super().__init__()
        self.causal_lm = causal_lm  # LoRA puts its wrapper here
        self.grew_vocabulary = False
        self.logit_transform = LogitTransform.of(causal_lm.config.get_text_config())
        self._own_attention = causal_lm.config._attn_implementation
        self._packs, self.patches = False, None
        if may_pack and causal_lm.config.model_type in TESTED_ARCHITECTURES:
            self.pack_rows(True)
            self.patches = ModelPatches(causal_lm)

    @property
    def transformer(self) -> Any:
        """The transformers model. LoRA's layers sit inside it, so its wrapper can be skipped."""
        unwrap = getattr(self.causal_lm, "get_base_model", None)
        return unwrap() if unwrap else self.causal_lm

    @property
    def uses_fast_path(self) -> bool:
        return self._packs and type(self.transformer.get_output_embeddings()) is torch.nn.Linear

    @property
    def vocabulary(self) -> int:
        return full_shape(self.transformer.get_input_embeddings().weight)[0]

    @property
    def width(self) -> int:
        return full_shape(self.transformer.get_input_embeddings().weight)[1]

    def unpacked(self) -> Any:
        """The model as other libraries expect it. It takes no `PackedBatch` after this."""
        self.pack_rows(False)
        if self.patches:
            self.patches.remove()
        return self.transformer.eval()

    def pack_rows(self, packs: bool) -> None:
        self.transformer.set_attn_implementation(PACKED_ATTENTION if packs else self._own_attention)
        self._packs = packs

    def token_budget(self, asked: int) -> int:
        return asked if self.uses_fast_path else 1

    def forward(
        self, batch: PackedBatch, row_weights: torch.Tensor | float | None = None
    ) -> Scores | Loss:
        """The batch's `Scores`; or, given a weight for all rows or for each, its `Loss`."""
        extra = {"row_lengths": batch.lengths} if self._packs else {}
        if self.patches:
            extra |= self.patches.set_batch(batch)
        if row_weights is None:
            if not self.uses_fast_path:
                return self._own_forward(batch, extra)
            hidden = self._hidden(batch, extra)
            return Scores(self._in_head(target_log_probs, hidden, batch.targets), hidden)

        each = row_weights[batch.row_index] if torch.is_tensor(row_weights) else row_weights
        token_weights = each * batch.shares
        if self.uses_fast_path:
            weight = self.patches.enable_sparse_embedding_grad() if self.patches else None
            inputs = (self._hidden(batch, extra), batch.targets, token_weights)
            total, log_probs = self._in_head(WeightedLoss.apply, *inputs, weight=weight)
        else:
            log_probs = self._own_forward(batch, extra).log_probs
            total = -log_probs @ token_weights
        return Loss(total, -batch.row_means(log_probs.detach()))

    def _hidden(self, batch: PackedBatch, extra: dict[str, Any]) -> torch.Tensor:
        output = self.transformer.base_model(
            input_ids=batch.input_ids, position_ids=batch.position_ids, use_cache=False, **extra
        )
        return output.last_hidden_state.squeeze(0).index_select(0, batch.loss_positions)

    def _in_head(
        self,
        function: Callable[..., Any],
        hidden: torch.Tensor,
        *rest: torch.Tensor,
        weight: torch.Tensor | None = None,
    ) -> Any:
        """Runs `function` as the head's forward.

        ZeRO-3 then gathers the head once, however many slices it is used in. A call per slice
        would hang workers whose counts differ (huggingface/trl#6696).
        """
        head = self.transformer.get_output_embeddings()
        head.forward = lambda h: function(
            h, head.weight if weight is None else weight, head.bias, self.logit_transform, *rest
        )
        try:
            return head(hidden)
        finally:
            del head.forward

    def _own_forward(self, batch: PackedBatch, extra: dict[str, Any]) -> Scores:
        assert len(batch.lengths) == 1
        head_inputs: list[torch.Tensor] = []
        head = self.transformer.get_output_embeddings()
        with head.register_forward_pre_hook(lambda _, inputs: head_inputs.append(inputs[0])):
            logits = self.transformer(input_ids=batch.input_ids, use_cache=False, **extra).logits
        log_probs = logits[0, batch.loss_positions].float().log_softmax(-1)
        picked = log_probs.gather(1, batch.targets[:, None])[:, 0]
        return Scores(picked, head_inputs[-1][0, batch.loss_positions])
