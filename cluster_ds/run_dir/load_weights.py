"""Loads a run's model, whole and in one process: as it was before training, or after."""

import copy
from dataclasses import dataclass, field, replace

import torch
from transformers import AutoTokenizer

from cluster_ds.config import Config
from cluster_ds.data.tokenizer import Tokenizer
from cluster_ds.distributed.workers import Workers
from cluster_ds.errors import UserError
from cluster_ds.models.hub import hub_errors_as_user_errors, load_tokenizer
from cluster_ds.models.loading import DataRequirements, hash_weights, load_model
from cluster_ds.models.lora import add_lora
from cluster_ds.models.packed.model import PackedModel
from cluster_ds.run_dir.find_weights import SavedWeights

_MOVED = "\nIf the base model has moved, give it with base=FOLDER."


@dataclass(frozen=True)
class WeightsLoader:
    source: SavedWeights
    config: Config  # from `SavedWeights.local_config`
    workers: Workers = field(default_factory=Workers)

    def tokenizer(self) -> Tokenizer:
        if not self.source.tokenizer_folder.is_dir():  # nothing is trained yet
            return load_tokenizer(self.config.model)
        if self.source.is_whole_model:
            return load_tokenizer(self._of_saved_model().model)
        try:
            tokenizer = load_tokenizer(self.config.model)
        except UserError as error:
            raise UserError(f"{error}{_MOVED}") from None
        saved = replace(self.config.model, name=str(self.source.tokenizer_folder))
        with hub_errors_as_user_errors(saved):
            trust = saved.trust_remote_code
            backend = AutoTokenizer.from_pretrained(saved.name, trust_remote_code=trust)
        return replace(tokenizer, backend=backend)

    def base(self, longest_row: int = 0, verified: bool = True) -> PackedModel:
        config, summary = self.config, self.source.summary
        size = summary["vocabulary"]
        try:
            model = load_model(config, self.workers, DataRequirements(longest_row, size - 1, size))
        except UserError as error:
            raise UserError(f"{error}{_MOVED}") from None
        # Random rows for added tokens, and the rounding to 4 bits, depend on the device.
        can_tell = config.peft.method != "qlora" and not model.grew_vocabulary
        can_tell &= config.model.dtype == self.source.config.model.dtype
        if verified and can_tell and hash_weights(model, Workers()) != summary["inputs"]["model"]:
            raise UserError(
                f"{config.model.name} no longer has the weights that the run was trained on. "
                "Give the original with base=FOLDER."
            )
        return model

    def tuned(self, longest_row: int = 0, dequantised: bool = False) -> PackedModel:
        """An adapter stays unmerged."""
        source, peft = self.source, self.config.peft
        if source.is_whole_model:
            return load_model(self._of_saved_model(), self.workers, DataRequirements(longest_row))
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

    def _of_saved_model(self) -> Config:
        config = copy.deepcopy(self.config)
        config.model.name = str(self.source.folder.model)
        return config


def _load_trained(model: PackedModel, weights: dict[str, torch.Tensor]) -> None:
    for name, parameter in model.named_parameters():
        if parameter.requires_grad:
            if name not in weights or weights[name].shape != parameter.shape:
                raise UserError(
                    f"The checkpoint does not fit the base model, at {name}. "
                    "Give the original with base=FOLDER."
                )
            parameter.data.copy_(weights[name])
