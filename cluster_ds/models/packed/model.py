"""Wraps a transformers model in the forward pass that embeds, scores and trains."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch

from cluster_ds.distributed.zero import full_shape
from cluster_ds.models.packed.attention import PACKED_ATTENTION
from cluster_ds.models.packed.batch import PackedBatch
from cluster_ds.models.packed.chunked_loss import LogitTransform, WeightedLoss, target_log_probs
from cluster_ds.models.packed.patches import ModelPatches

# The tests show that under these architectures, a packed row has the same loss as it has alone.
# support_check.py checks any other architecture when the job starts.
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
    rows: torch.Tensor  # [rows], each row's mean loss, unweighted and detached


class PackedModel(torch.nn.Module):
    """A causal language model that takes `PackedBatch`es.

    Unless `uses_fast_path`, a batch must hold one row, which goes through the model's own forward.
    """

    def __init__(self, causal_lm: Any, may_pack: bool = True) -> None:
        super().__init__()
        self.causal_lm = causal_lm  # `add_lora` replaces this with peft's wrapper
        self.grew_vocabulary = False
        self.logit_transform = LogitTransform.of(causal_lm.config.get_text_config())
        self._original_attention = causal_lm.config._attn_implementation
        self._packs, self.patches = False, None
        if may_pack and causal_lm.config.model_type in TESTED_ARCHITECTURES:
            self.pack_rows(True)
            self.patches = ModelPatches(causal_lm)

    @property
    def transformer(self) -> Any:
        """The transformers model, without peft's wrapper. It still contains LoRA's layers."""
        unwrap = getattr(self.causal_lm, "get_base_model", None)
        return unwrap() if unwrap else self.causal_lm

    @property
    def uses_fast_path(self) -> bool:
        """Whether rows can be packed and the loss chunked, which needs a plain linear head."""
        return self._packs and type(self.transformer.get_output_embeddings()) is torch.nn.Linear

    @property
    def vocabulary(self) -> int:
        return full_shape(self.transformer.get_input_embeddings().weight)[0]

    @property
    def width(self) -> int:
        return full_shape(self.transformer.get_input_embeddings().weight)[1]

    def unpacked(self) -> Any:
        """Removes packing and the patches, and returns the plain model in eval mode.

        Other libraries can use the result. Do not pass this object a `PackedBatch` afterwards.
        """
        self.pack_rows(False)
        if self.patches:
            self.patches.remove()
        return self.transformer.eval()

    def pack_rows(self, packs: bool) -> None:
        """Switches between packed attention and the model's original attention."""
        self.transformer.set_attn_implementation(
            PACKED_ATTENTION if packs else self._original_attention
        )
        self._packs = packs

    def token_budget(self, requested: int) -> int:
        """Returns the token budget for `pack`. Off the fast path it is 1: one row per batch."""
        return requested if self.uses_fast_path else 1

    def forward(
        self, batch: PackedBatch, row_weights: torch.Tensor | float | None = None
    ) -> Scores | Loss:
        """Returns the batch's `Scores`, or its `Loss` if `row_weights` is given.

        `row_weights` is one number for all rows, or a tensor of shape [rows].
        """
        attention_kwargs = {"row_lengths": batch.lengths} if self._packs else {}
        if self.patches:
            attention_kwargs |= self.patches.set_batch(batch)
        if row_weights is None:
            if not self.uses_fast_path:
                return self._original_forward(batch, attention_kwargs)
            hidden = self._hidden_states(batch, attention_kwargs)
            return Scores(self._run_as_head(target_log_probs, hidden, batch.targets), hidden)

        per_token = row_weights[batch.row_index] if torch.is_tensor(row_weights) else row_weights
        token_weights = per_token * batch.mean_weights
        if self.uses_fast_path:
            weight = self.patches.enable_sparse_embedding_grad() if self.patches else None
            inputs = (self._hidden_states(batch, attention_kwargs), batch.targets, token_weights)
            total, log_probs = self._run_as_head(WeightedLoss.apply, *inputs, weight=weight)
        else:
            log_probs = self._original_forward(batch, attention_kwargs).log_probs
            total = -log_probs @ token_weights
        return Loss(total, -batch.row_means(log_probs.detach()))

    def _hidden_states(self, batch: PackedBatch, attention_kwargs: dict[str, Any]) -> torch.Tensor:
        output = self.transformer.base_model(
            input_ids=batch.input_ids,
            position_ids=batch.position_ids,
            use_cache=False,
            **attention_kwargs,
        )
        return output.last_hidden_state.squeeze(0).index_select(0, batch.loss_positions)

    def _run_as_head(
        self,
        function: Callable[..., Any],
        hidden: torch.Tensor,
        *rest: torch.Tensor,
        weight: torch.Tensor | None = None,
    ) -> Any:
        """Runs `function` in place of the head's forward.

        ZeRO-3 then gathers the head's weight once, however many slices use it. Calling the head
        once per slice would hang when ranks have different slice counts (huggingface/trl#6696).
        """
        head = self.transformer.get_output_embeddings()
        head.forward = lambda h: function(
            h, head.weight if weight is None else weight, head.bias, self.logit_transform, *rest
        )
        try:
            return head(hidden)
        finally:
            del head.forward

    def _original_forward(self, batch: PackedBatch, attention_kwargs: dict[str, Any]) -> Scores:
        assert len(batch.lengths) == 1
        head_inputs: list[torch.Tensor] = []
        head = self.transformer.get_output_embeddings()
        with head.register_forward_pre_hook(lambda _, inputs: head_inputs.append(inputs[0])):
            logits = self.transformer(
                input_ids=batch.input_ids, use_cache=False, **attention_kwargs
            ).logits
        log_probs = logits[0, batch.loss_positions].float().log_softmax(-1)
        picked = log_probs.gather(1, batch.targets[:, None])[:, 0]
        return Scores(picked, head_inputs[-1][0, batch.loss_positions])
