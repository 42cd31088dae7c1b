"""Loads a run's base model or its tuned model, unsharded and in a single process."""

import copy
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from transformers import AutoTokenizer

from cluster_ds.config import Config, with_overrides
from cluster_ds.data.serving import served_tokenizer
from cluster_ds.data.tokenizer import Tokenizer
from cluster_ds.distributed.workers import Workers, local_device
from cluster_ds.errors import UserError
from cluster_ds.models.generation import own_stop_ids
from cluster_ds.models.hub import fetched_commit, hub_errors_as_user_errors, load_tokenizer
from cluster_ds.models.loading import DataRequirements, hash_weights, load_model
from cluster_ds.models.location import locate
from cluster_ds.models.lora import add_adapter
from cluster_ds.models.packed.model import PackedModel
from cluster_ds.models.saved_adapter import SavedAdapter
from cluster_ds.run_dir.run import Run

_MOVED_HINT = "\nIf the base model has moved, give it with base=FOLDER."


@dataclass(frozen=True)
class WeightsLoader:
    source: Run
    config: Config  # from `Run.local_config`
    workers: Workers = field(default_factory=Workers)

    def tokenizer(self) -> Tokenizer:
        """Loads the tokenizer that the run saved, or the base model's if it saved none.

        It has the trained prompt and stop tokens, also if an earlier release saved it without.
        """
        source, summary = self.source, self.source.summary
        if not source.tokenizer_folder.is_dir():  # nothing is trained yet
            return load_tokenizer(self.config.model)
        settings = source.local_config(base=None).data
        if summary.has_stop_tokens or source.config.data.template == "auto":
            settings.template = "auto"
        return served_tokenizer(self._saved_tokenizer(), settings, summary.data)

    def base(self, longest_row: int = 0, verified: bool = True) -> PackedModel:
        """Loads the model that the run started from, with any adapter that it went on from.

        With `verified`, it raises if the hash of the weights differs from the one that the run
        stored.
        """
        return self._load(self.config, self.source.summary.inputs["model"], longest_row, verified)

    def tuned(
        self, longest_row: int = 0, dequantised: bool = False, dtype: str | None = None
    ) -> PackedModel:
        """Loads the trained model. An adapter is attached, but not merged.

        If the result is bound for another `dtype` than the run's, the base is widened to float32
        first, so that a merge does not round it to the run's.
        """
        source, summary, peft = self.source, self.source.summary, self.config.peft
        if source.is_plain_model:
            return load_model(
                self._saved_model_config(), self.workers, DataRequirements(longest_row)
            )
        if source.checkpoint:
            from cluster_ds.training.checkpoint.deepspeed_state import read_weights

            model = self.base(longest_row, verified=peft.method != "none")
            _widen(model, dequantised, dtype)
            add_adapter(model, self.config, summary.tuned_tokens, summary.has_earlier_adapter_rules)
            _load_trained(model, read_weights(source.checkpoint.path, source.config.zero.stage))
        else:
            model = self._load(self._config_without_adapter(), summary.base_hash, longest_row, True)
            _widen(model, dequantised, dtype)
            strict = not summary.has_earlier_adapter_rules
            SavedAdapter.read(source.folder.model, strict).attach(model)
        return model

    def _load(
        self, config: Config, stored_hash: str, longest_row: int, verified: bool
    ) -> PackedModel:
        # A run of an earlier release has stored no commit, and the hub may have moved on since.
        with suppress(UserError):
            if commit := fetched_commit(config.model):
                fetched = with_overrides(config, {"model.revision": commit})
                return self._load(fetched, stored_hash, longest_row, verified)
        summary = self.source.summary
        requirements = DataRequirements(longest_row, summary.vocabulary - 1, summary.vocabulary)
        strict = not summary.has_earlier_adapter_rules
        try:
            model = load_model(
                config, self.workers, requirements, summary.froze_towers, strict_adapter=strict
            )
        except UserError as error:
            raise UserError(f"{error}{_MOVED_HINT}") from None
        # The hash cannot be compared after 4-bit rounding or with random embeddings for added
        # tokens, which both depend on the device, nor in another dtype.
        can_compare = config.peft.method != "qlora" and not model.has_new_embeddings
        can_compare &= config.model.dtype == self.source.config.model.dtype
        if verified and can_compare and hash_weights(model, Workers()) != stored_hash:
            raise UserError(
                f"{config.model.name} no longer has the weights that the run was trained on. "
                "Give the original with base=FOLDER."
            )
        return model

    def _config_without_adapter(self) -> Config:
        """A run that went on from an adapter has saved all of it, and needs only its base."""
        name, source = self.config.model.name, self.source
        has_whole_adapter = source.summary.continued_adapter and not source.checkpoint
        if not has_whole_adapter:
            return self.config
        if name == source.config.model.name:
            name = str(source.folder.model)
        try:
            base = locate(name, revision=self.config.model.revision)
        except UserError as error:
            raise UserError(f"{error}{_MOVED_HINT}") from None
        return with_overrides(
            self.config, {"model.name": base.weights, "model.revision": base.revision}
        )

    def _saved_tokenizer(self) -> Tokenizer:
        if self.source.is_plain_model:
            return load_tokenizer(self._saved_model_config().model)
        base = self._config_without_adapter().model
        try:
            tokenizer = load_tokenizer(base)
        except UserError as error:
            raise UserError(f"{error}{_MOVED_HINT}") from None
        saved = replace(self.config.model, name=str(self.source.tokenizer_folder))
        with hub_errors_as_user_errors(saved):
            trust = saved.trust_remote_code
            backend = AutoTokenizer.from_pretrained(saved.name, trust_remote_code=trust)
        return replace(tokenizer, backend=backend)

    def _saved_model_config(self) -> Config:
        config = copy.deepcopy(self.config)
        config.model.name = str(self.source.folder.model)
        return config


def load_for_user(run: Run, config: Config) -> tuple[Any, Any]:
    """Returns the run's tuned model without our speed-ups, and with its trained stop tokens."""
    weights = WeightsLoader(run, config, Workers(device=local_device()))
    with torch.random.fork_rng(range(torch.cuda.device_count())):
        tokenizer, model = weights.tokenizer(), weights.tuned()
    plain = model.unpacked()
    if stop_ids := list(dict.fromkeys([*own_stop_ids(plain), *tokenizer.stop_ids])):
        plain.generation_config.eos_token_id = stop_ids
    return model.causal_lm.eval(), tokenizer.backend


def _widen(model: PackedModel, dequantised: bool, dtype: str | None) -> None:
    if dequantised and getattr(model.transformer, "is_quantized", False):
        model.transformer.dequantize()
    if dtype and getattr(torch, dtype) != model.transformer.dtype:
        for parameter in model.parameters():
            if parameter.is_floating_point():
                parameter.data = parameter.data.float()


def _load_trained(model: PackedModel, weights: dict[str, torch.Tensor]) -> None:
    """Copies a checkpoint's weights into the model's trainable parameters."""
    for name, parameter in model.named_parameters():
        if parameter.requires_grad:
            if name not in weights or weights[name].shape != parameter.shape:
                raise UserError(
                    f"The checkpoint does not fit the base model, at {name}. "
                    "Give the original with base=FOLDER."
                )
            parameter.data.copy_(weights[name])
