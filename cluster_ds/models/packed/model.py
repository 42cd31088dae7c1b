"""Wraps a transformers model in the forward pass that embeds, scores and trains."""

import gc
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any, NamedTuple

import torch

from cluster_ds.console import log
from cluster_ds.distributed.zero import full_shape, ungathered_weight
from cluster_ds.models.base_checkpoint import BaseCheckpoint
from cluster_ds.models.packed.architectures import (
    HYBRID_DECODERS,
    PATCHED_ARCHITECTURES,
    body_and_decoder_names,
    needs_no_check,
)
from cluster_ds.models.packed.attention import PACKED_ATTENTION, set_attention
from cluster_ds.models.packed.batch import PackedBatch
from cluster_ds.models.packed.chunked_loss import LogitTransform, WeightedLoss, target_log_probs
from cluster_ds.models.packed.float32_sums import float32_forwards
from cluster_ds.models.packed.patches import ModelPatches
from cluster_ds.models.packed.transformers_patches import prepare_transformers
from cluster_ds.models.token_rows import TokenRows, embedding_and_head


class Scores(NamedTuple):
    log_probs: torch.Tensor  # [targets]
    hidden: torch.Tensor  # [targets, width], the head's input


class Loss(NamedTuple):
    total: torch.Tensor  # the weighted sum of the rows' losses
    rows: torch.Tensor  # [rows], each row's mean loss, unweighted and detached


class PackedModel(torch.nn.Module):
    """A causal language model that takes `PackedBatch`es.

    Unless `uses_fast_path`, a batch must hold one sequence. Unless `chunks_loss`, that sequence
    goes through the model's own forward, with its full logits.

    Other modules may read its attributes, but change it only through its methods.
    """

    def __init__(
        self,
        causal_lm: Any,
        may_pack: bool = True,
        may_share_prefixes: bool = True,
        *,
        base_checkpoint: BaseCheckpoint | None = None,
        frozen_towers: Sequence[str] = (),
        has_new_embeddings: bool = False,
        loaded_hash: str | None = None,
    ) -> None:
        super().__init__()
        # `causal_lm` and `token_rows` begin the names of the parameters in checkpoints.
        self.causal_lm = causal_lm  # with an adapter, peft's wrapper
        self.token_rows: TokenRows | None = None
        self.base_checkpoint = base_checkpoint  # only on rank 0, which saves
        self.frozen_towers = list(frozen_towers)
        # Whether the embeddings or the head differ from the base's, so an adapter must save them.
        self.has_new_embeddings = has_new_embeddings
        self.loaded_hash = loaded_hash  # set if the weights include an earlier adapter
        self.adapter_rows: dict[str, list[int]] = {}  # the tokens of a loaded adapter, by layer
        # The options that `loaded_hash` leaves out, since stored runs are compared by that hash.
        self.unhashed_options: list[object] = []
        self.patches: ModelPatches | None = None
        # These are names, because a module held here would be registered a second time.
        self._body_name, self._decoder_name = body_and_decoder_names(causal_lm)
        self._original_attention = self.decoder.config._attn_implementation
        self._packs = False
        self._may_share_prefixes = may_share_prefixes
        self._skips_head = False
        self._float32_forwards: dict[torch.nn.Module, Any] = {}
        self._logit_transform: LogitTransform | None = None
        if needs_no_check(causal_lm):
            self.chunk_loss(LogitTransform.of(causal_lm.config))
            if may_pack:
                self.pack_rows(True)

    @property
    def transformer(self) -> Any:
        """The transformers model, without peft's wrapper. It still contains LoRA's layers."""
        unwrap = getattr(self.causal_lm, "get_base_model", None)
        return unwrap() if unwrap else self.causal_lm

    @property
    def decoder(self) -> Any:
        """The text decoder: the model without its head, and without any vision or audio tower."""
        return self.transformer.get_submodule(self._decoder_name)

    @property
    def chunks_loss(self) -> bool:
        """Whether the loss is computed in chunks, which needs a plain linear head."""
        head = self.transformer.get_output_embeddings()
        if hasattr(head, "original_module"):  # peft tunes a copy of it, and passes its weight on
            head = head.modules_to_save["default"]
        return self._logit_transform is not None and type(head) is torch.nn.Linear

    @property
    def uses_fast_path(self) -> bool:
        """Whether rows are packed and the loss is chunked."""
        return self._packs and self.chunks_loss

    @property
    def shares_prefixes(self) -> bool:
        """Whether a batch may be a tree. A recurrence's state could not follow its forks."""
        has_state = self.decoder.config.model_type in HYBRID_DECODERS
        return self._may_share_prefixes and self.uses_fast_path and not has_state

    @property
    def head_cost(self) -> float:
        """The head's multiplications for a response token, over the layers' for any token."""
        embeddings = [m for m in self.decoder.modules() if isinstance(m, torch.nn.Embedding)]
        tables = {id(module.weight) for module in embeddings}
        shapes = [full_shape(p) for p in self.decoder.parameters() if id(p) not in tables]
        settings = self.decoder.config
        used = getattr(settings, "num_experts_per_tok", None)
        # A stack of experts has three dimensions, and a token meets only a few of them.
        layers = sum(used * math.prod(s[1:]) if used and len(s) == 3 else s.numel() for s in shapes)
        return 0 if self._skips_head else self.vocabulary * self.width / layers

    @property
    def layers(self) -> torch.nn.ModuleList:
        """The decoder's layers: its outermost list of modules that holds the most weights."""
        lists = (m for m in self.decoder.modules() if isinstance(m, torch.nn.ModuleList))
        return max(
            lists,
            key=lambda modules: sum(full_shape(p).numel() for p in modules.parameters()),
            default=torch.nn.ModuleList(),
        )

    @contextmanager
    def first_layers(self, count: int | None) -> Iterator[None]:
        """Runs only `count` layers and the final norm inside the block. None changes nothing.

        The head cannot read such early states, so every token's probability counts as 0.
        """
        layers = self.layers
        later = list(layers)[count:] if count else []
        del layers[len(layers) - len(later) :]
        self._skips_head = count is not None
        try:
            yield
        finally:
            layers.extend(later)
            self._skips_head = False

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
        return self.transformer.eval()

    @contextmanager
    def temporarily_unpacked(self) -> Iterator[Any]:
        """Yields the plain model, and then packs rows again. Adapters lose their speed-ups."""
        packs = self._packs
        try:
            yield self.unpacked()
        finally:
            self.pack_rows(packs)

    @property
    def has_adapter(self) -> bool:
        return self.causal_lm is not self.transformer

    @property
    def tuned_tokens(self) -> list[int]:
        """The tokens whose rows an earlier adapter has tuned, in the embedding or the head."""
        return sorted({token for ids in self.adapter_rows.values() for token in ids})

    def attach_adapter(
        self,
        settings: Any,
        rows: dict[str, list[int]] | None = None,
        has_new_embeddings: bool = False,
    ) -> None:
        """Adds peft's layers. The last two arguments say what a saved adapter has overwritten."""
        from peft import get_peft_model

        # peft copies `modules_to_save` deeply, and would copy our hooks with them.
        with self.temporarily_unpacked() if settings.modules_to_save else nullcontext():
            # Keep the adapter in the model's dtype. DeepSpeed holds float32 master weights anyway,
            # and ZeRO-3 cannot gather two dtypes at once.
            self.causal_lm = get_peft_model(self.causal_lm, settings, autocast_adapter_dtype=False)
            _share_configs(self.causal_lm)
        self.adapter_rows = rows or {}
        if self.loaded_hash:
            self.unhashed_options = [settings.alpha_pattern, settings.init_lora_weights, rows]
        self.has_new_embeddings |= has_new_embeddings

    def unload_adapter(self, merge: bool) -> None:
        """Removes peft's layers. With `merge`, they are first added to the weights."""
        self.causal_lm = self.causal_lm.merge_and_unload() if merge else self.causal_lm.unload()
        self.adapter_rows, self.token_rows = {}, None

    def train_embeddings(self) -> None:
        """Unfreezes the whole of the embeddings and the head, beside an adapter."""
        for layer in embedding_and_head(self.transformer).values():
            layer.weight.requires_grad_(True)
        self.has_new_embeddings = True

    def use_adapter_rows_in_both_layers(self) -> None:
        """Counts each token of a loaded adapter as tuned in the embedding and in the head."""
        self.adapter_rows = dict.fromkeys(embedding_and_head(self.transformer), self.tuned_tokens)

    def train_token_rows(self, tokens: Sequence[int]) -> None:
        """Makes only these tokens' rows of the embeddings and the head trainable.

        The tokens of a loaded adapter are trained only in the layers where it has them.
        """
        new = set(tokens) - set(self.tuned_tokens)
        layers = embedding_and_head(self.transformer)
        ids = {name: sorted({*new, *self.adapter_rows.get(name, ())}) for name in layers}
        self.token_rows = TokenRows(self.transformer, ids)

    def free(self) -> None:
        """Frees the weights, although DeepSpeed's hooks and callers still refer to this object."""
        for parameter in self.parameters():
            parameter.grad, parameter.data = None, parameter.new_empty(0)
            vars(parameter).pop("ds_tensor", None)  # ZeRO-3's shard
        self.causal_lm = self.patches = self.token_rows = self.base_checkpoint = None
        gc.collect()
        torch.cuda.empty_cache()

    def chunk_loss(self, logit_transform: LogitTransform | None) -> None:
        """Chunks the loss, given what turns the head's output into logits. None turns that off."""
        self._logit_transform = logit_transform

    def stop_sharing_prefixes(self) -> None:
        self._may_share_prefixes = False

    def pack_rows(self, packs: bool) -> None:
        """Switches between packed rows, with any patches, and the model's original attention."""
        causal_lm, decoder = self.transformer, self.decoder
        if packs:
            prepare_transformers(decoder)
        set_attention(decoder, PACKED_ATTENTION if packs else self._original_attention)
        if self.patches:
            self.patches.remove()
        for module in self._float32_forwards:
            del module.forward
        self._float32_forwards = float32_forwards(decoder) if packs else {}
        for module, forward in self._float32_forwards.items():
            module.forward = forward
        self._packs, self.patches = packs, None
        if packs and causal_lm.config.model_type in PATCHED_ARCHITECTURES:
            self.patches = ModelPatches(decoder, causal_lm.get_output_embeddings())

    def compute_every_token(self, every: bool) -> None:
        """Says whether the last layer must run also where the loss does not read it."""
        if self.patches and every:
            self.patches.widen_last_layer()
        elif self.patches:
            self.patches.narrow_last_layer()

    def checkpoint_activations(self, reentrant: bool, share: float = 1) -> None:
        """Makes the backward pass recompute the activations of this share of the layers.

        They are the first ones, because the backward pass has freed the others when it gets there.

        The reentrant kind follows only a layer's arguments and results. It would silently lose the
        gradient of the keys and values that Gemma's layers share, so those layers are left out.
        """
        self.transformer.gradient_checkpointing_enable({"use_reentrant": reentrant})
        for layer in list(self.layers)[math.ceil(share * len(self.layers)) :]:
            layer.gradient_checkpointing = False  # type: ignore[assignment]
        if not (reentrant and getattr(self.decoder.config, "num_kv_shared_layers", None)):
            return
        layers = self.decoder.layers
        sharing = [
            layer
            for layer in layers
            if layer.self_attn.is_kv_shared_layer or layer.self_attn.store_full_length_kv
        ]
        for layer in sharing:
            layer.gradient_checkpointing = False
        log.warning(
            f"{len(sharing)} of the {len(layers)} layers share keys and values, so under ZeRO-3 "
            "or an old torch they keep their activations. With zero.stage=2 and a current torch, "
            "every layer is checkpointed."
        )

    def token_budget(self, requested: int) -> int:
        """Returns the token budget of a batch. Off the fast path it is 1: a sequence a batch."""
        return requested if self.uses_fast_path else 1

    def forward(
        self, batch: PackedBatch, row_weights: torch.Tensor | float | None = None
    ) -> Scores | Loss:
        """Returns the batch's `Scores`, or its `Loss` if `row_weights` is given.

        `row_weights` is one number for all rows, or a tensor of shape [rows].
        """
        assert self._packs or len(batch.lengths) == 1
        # A sequence on its own is left to the model's numbering, which need not start at 0.
        attention_kwargs: dict[str, Any] = {}
        if self._packs:
            attention_kwargs = {"row_lengths": batch.lengths, "position_ids": batch.position_ids}
        if batch.tree:
            attention_kwargs["tree"] = batch.tree
        if batch.group:
            attention_kwargs["sequence_group"] = batch.group
        if self.patches:
            attention_kwargs |= self.patches.set_batch(batch)
        if self._skips_head:
            hidden = (
                self._hidden_states(batch, attention_kwargs)
                if self.chunks_loss
                else self._original_forward(batch, attention_kwargs).hidden
            )
            return Scores(torch.full_like(batch.targets, -torch.inf, dtype=torch.float32), hidden)
        if row_weights is None:
            if not self.chunks_loss:
                return self._original_forward(batch, attention_kwargs)
            hidden = self._hidden_states(batch, attention_kwargs)
            return Scores(self._run_as_head(target_log_probs, hidden, batch.targets), hidden)

        per_token = row_weights[batch.row_index] if torch.is_tensor(row_weights) else row_weights
        token_weights = batch.by_target(per_token * batch.mean_weights)
        if self.chunks_loss:
            weight = self.patches.enable_sparse_embedding_grad() if self.patches else None
            inputs = (self._hidden_states(batch, attention_kwargs), batch.targets, token_weights)
            total, log_probs = self._run_as_head(WeightedLoss.apply, *inputs, weight=weight)
        else:
            log_probs = self._original_forward(batch, attention_kwargs).log_probs
            total = -log_probs @ token_weights
        return Loss(total, -batch.row_means(log_probs.detach()))

    def _hidden_states(self, batch: PackedBatch, attention_kwargs: dict[str, Any]) -> torch.Tensor:
        body = self.transformer.get_submodule(self._body_name)
        output = body(input_ids=batch.input_ids, use_cache=False, **attention_kwargs)
        hidden = output.last_hidden_state.squeeze(0).index_select(0, batch.loss_positions)
        # Mamba keeps its hidden states in float32, whatever the head's dtype.
        return hidden.to(ungathered_weight(self.transformer.get_output_embeddings()).dtype)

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
        tuned = self.token_rows
        rows = tuned.head_rows() if tuned else None

        def forward(states: torch.Tensor) -> Any:
            matrix = head.weight if weight is None else weight
            arguments = [matrix, head.bias, self._logit_transform]
            if tuned is None or rows is None:
                return function(states, *arguments, *rest)
            head.weight.data[tuned.head_ids] = rows.detach()  # nothing reads the frozen rows now
            trained = (rows, tuned.head_ids) if function is not target_log_probs else ()
            return function(states, *arguments, *rest, *trained)

        head.forward = forward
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


def _share_configs(peft_model: torch.nn.Module) -> None:
    """Gives peft's copies of modules the config of their originals, in place of a copy of it.

    An attention layer reads its kernel from the config, so a copy would attend across packed rows.
    """
    from peft.utils import ModulesToSaveWrapper

    for wrapper in peft_model.modules():
        if isinstance(wrapper, ModulesToSaveWrapper):
            copies = dict(wrapper.modules_to_save["default"].named_modules())
            for name, original in wrapper.original_module.named_modules():
                if "config" in vars(original):
                    copies[name].config = original.config
