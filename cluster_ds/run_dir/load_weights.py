"""Loads a run's base model or its tuned model, unsharded and in a single process."""

import copy
from dataclasses import dataclass, field, replace

import torch
from transformers import AutoTokenizer

from cluster_ds.config import Config
from cluster_ds.data.tokenizer import Tokenizer
from cluster_ds.distributed.workers import Workers
from cluster_ds.errors import UserError
from cluster_ds.models.hub import hub_errors_as_user_errors, load_tokenizer
from cluster_ds.models.loading import DataRequirements, froze_towers, hash_weights, load_model
from cluster_ds.models.lora import add_lora
from cluster_ds.models.packed.model import PackedModel
from cluster_ds.run_dir.find_weights import SavedWeights

_MOVED_HINT = "\nIf the base model has moved, give it with base=FOLDER."


@dataclass(frozen=True)
class WeightsLoader:
    source: SavedWeights
    config: Config  # from `SavedWeights.local_config`
    workers: Workers = field(default_factory=Workers)

    def tokenizer(self) -> Tokenizer:
        """Loads the tokenizer that the run saved, or the base model's if it saved none."""
        if not self.source.tokenizer_folder.is_dir():  # nothing is trained yet
            return load_tokenizer(self.config.model)
        if self.source.is_plain_model:
            return load_tokenizer(self._saved_model_config().model)
        try:
            tokenizer = load_tokenizer(self.config.model)
        except UserError as error:
            raise UserError(f"{error}{_MOVED_HINT}") from None
        saved = replace(self.config.model, name=str(self.source.tokenizer_folder))
        with hub_errors_as_user_errors(saved):
            trust = saved.trust_remote_code
            backend = AutoTokenizer.from_pretrained(saved.name, trust_remote_code=trust)
        return replace(tokenizer, backend=backend)

    def base(self, longest_row: int = 0, verified: bool = True) -> PackedModel:
        """Loads the model that the run started from.

        With `verified`, it raises if the hash of the weights differs from the one that the run
        stored.
        """
        config, summary = self.config, self.source.summary
        size, stored_hash = summary["vocabulary"], summary["inputs"]["model"]
        requirements = DataRequirements(longest_row, size - 1, size)
        try:
            model = load_model(config, self.workers, requirements, froze_towers(stored_hash))
        except UserError as error:
            raise UserError(f"{error}{_MOVED_HINT}") from None
        # The hash cannot be compared after 4-bit rounding or with random embeddings for added
        # tokens, which both depend on the device, nor in another dtype.
        can_compare = config.peft.method != "qlora" and not model.grew_vocabulary
        can_compare &= config.model.dtype == self.source.config.model.dtype
        if verified and can_compare and hash_weights(model, Workers()) != stored_hash:
            raise UserError(
                f"{config.model.name} no longer has the weights that the run was trained on. "
                "Give the original with base=FOLDER."
            )
        return model

    def tuned(self, longest_row: int = 0, dequantised: bool = False) -> PackedModel:
        """Loads the trained model. An adapter is attached, but not merged."""
        source, peft = self.source, self.config.peft
        if source.is_plain_model:
            return load_model(
                self._saved_model_config(), self.workers, DataRequirements(longest_row)
            )
        model = self.base(longest_row, verified=peft.method != "none")
        if dequantised and getattr(model.transformer, "is_quantized", False):
            model.transformer.dequantize()
        if peft.method != "none":
            add_lora(model, peft, self.config.seed)
        if source.checkpoint:
            from cluster_ds.training.checkpoint.deepspeed_state import read_weights

            _load_trained(model, read_weights(source.checkpoint.path, source.config.zero.stage))
        else:
            folder = source.folder.model
            model.causal_lm.load_adapter(folder, "default", autocast_adapter_dtype=False)
        return model

    def _saved_model_config(self) -> Config:
        config = copy.deepcopy(self.config)
        config.model.name = str(self.source.folder.model)
        return config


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
