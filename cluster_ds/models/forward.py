"""The one forward pass that embeds, scores and trains."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch

from cluster_ds.models import shortcuts
from cluster_ds.models.attention import PACKED_ATTENTION
from cluster_ds.models.head import LogitMap, WeightedLoss, target_log_probs
from cluster_ds.models.packing import PackedBatch
from cluster_ds.models.sharding import shape_of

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


class PackedModel(torch.nn.Module):
    """A causal language model that takes `PackedBatch`es.

    Where it is not `fast`, a batch must hold one row, which goes through the model's own forward.
    """

    def __init__(self, causal_lm: Any, may_pack: bool = True) -> None:
        super().__init__()
        self.causal_lm = causal_lm  # LoRA puts its wrapper here
        self.grew_vocabulary = False
        self.logit_map = LogitMap.of(causal_lm.config.get_text_config())
        self._own_attention = causal_lm.config._attn_implementation
        self._packs, self._last_mlp = False, None
        self._replaced: dict[str, torch.nn.Module] = {}
        if may_pack and causal_lm.config.model_type in TESTED_ARCHITECTURES:
            self.pack_rows(True)
            self._replaced = shortcuts.swap_slow_modules(causal_lm)
            shortcuts.sparsen_tied_embedding(causal_lm)
            self._last_mlp = shortcuts.LastMlpSkipsPrompts(causal_lm)

    @property
    def transformer(self) -> Any:
        """The transformers model. LoRA's layers sit inside it, so its wrapper can be skipped."""
        unwrap = getattr(self.causal_lm, "get_base_model", None)
        return unwrap() if unwrap else self.causal_lm

    @property
    def fast(self) -> bool:
        return self._packs and type(self.transformer.get_output_embeddings()) is torch.nn.Linear

    @property
    def vocabulary(self) -> int:
        return shape_of(self.transformer.get_input_embeddings().weight)[0]

    @property
    def width(self) -> int:
        return shape_of(self.transformer.get_input_embeddings().weight)[1]

    def unpacked(self) -> Any:
        """The model as other libraries expect it. It takes no `PackedBatch` after this."""
        self.pack_rows(False)
        for name, module in self._replaced.items():
            self.transformer.set_submodule(name, module)
        if self._last_mlp:
            self._last_mlp.positions = None
        return self.transformer.eval()

    def pack_rows(self, packs: bool) -> None:
        self.transformer.set_attn_implementation(PACKED_ATTENTION if packs else self._own_attention)
        self._packs = packs

    def token_budget(self, asked: int) -> int:
        return asked if self.fast else 1

    def forward(self, batch: PackedBatch, row_weight: float | None = None) -> Scores | torch.Tensor:
        """The batch's `Scores`; or, to train on, `row_weight` times the sum of its rows' losses."""
        if self._last_mlp:
            self._last_mlp.positions = batch.predictors
        if not self.fast:
            scores = self._own_forward(batch)
            if row_weight is None:
                return scores
            return -row_weight * (scores.log_probs @ batch.shares)

        hidden = self.transformer.base_model(
            input_ids=batch.input_ids,
            position_ids=batch.position_ids,
            row_lengths=batch.lengths,
            use_cache=False,
        ).last_hidden_state[0, batch.predictors]
        if row_weight is None:
            return Scores(self._in_head(target_log_probs, hidden, batch.targets), hidden)
        return self._in_head(WeightedLoss.apply, hidden, batch.targets, row_weight * batch.shares)

    def _in_head(
        self, function: Callable[..., torch.Tensor], hidden: torch.Tensor, *rest: torch.Tensor
    ) -> torch.Tensor:
        """Runs `function` as the head's forward.

        ZeRO-3 then gathers the head once, however many slices it is used in. A call per slice
        would hang workers whose counts differ (huggingface/trl#6696).
        """
        head = self.transformer.get_output_embeddings()
        head.forward = lambda h: function(h, head.weight, head.bias, self.logit_map, *rest)
        try:
            return head(hidden)
        finally:
            del head.forward

    def _own_forward(self, batch: PackedBatch) -> Scores:
        assert len(batch.lengths) == 1
        head_inputs: list[torch.Tensor] = []
        head = self.transformer.get_output_embeddings()
        extra = {"row_lengths": batch.lengths} if self._packs else {}
        with head.register_forward_pre_hook(lambda _, inputs: head_inputs.append(inputs[0])):
            logits = self.transformer(input_ids=batch.input_ids, use_cache=False, **extra).logits
        log_probs = logits[0, batch.predictors].float().log_softmax(-1)
        picked = log_probs.gather(1, batch.targets[:, None])[:, 0]
        return Scores(picked, head_inputs[-1][0, batch.predictors])
