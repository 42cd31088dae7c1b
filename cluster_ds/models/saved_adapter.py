"""Reads a LoRA adapter from its folder, and puts it on its base model."""

from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
import xxhash
from safetensors import SafetensorError
from transformers import GenerationConfig

from cluster_ds.config import PeftConfig
from cluster_ds.distributed.zero import full_shape, gather_parameter, is_sharded
from cluster_ds.errors import UserError, first_line
from cluster_ds.models.lora import speed_up_adapters
from cluster_ds.models.packed.model import PackedModel
from cluster_ds.models.qlora import import_bitsandbytes
from cluster_ds.models.token_rows import embedding_and_head, peft_key, write_rows

_PREFIX = "base_model.model."
_MERGE_FIRST = "Merge it into its base with peft's merge_and_unload, and give that model."


@dataclass(frozen=True)
class SavedAdapter:
    folder: Path
    settings: Any  # peft's LoraConfig
    tensors: dict[str, torch.Tensor]

    @classmethod
    def read(cls, folder: Path) -> "SavedAdapter":
        import_bitsandbytes()
        import peft

        # Without this check, peft would look for the folder's name on the hub.
        if not any(folder.glob("adapter_model.*")):
            raise UserError(f"The adapter in {folder} has no weights. Copy its folder again.")
        try:
            settings = peft.PeftConfig.from_pretrained(str(folder))
            tensors = peft.load_peft_weights(str(folder), "cpu")
        except (OSError, ValueError, TypeError, KeyError, RuntimeError, SafetensorError) as error:
            raise UserError(
                f"The adapter in {folder} cannot be read: {first_line(error).rstrip('.')}. "
                "Copy its folder again."
            ) from None
        if not isinstance(settings, peft.LoraConfig):
            raise UserError(f"The adapter in {folder} is not a LoRA adapter. {_MERGE_FIRST}")
        return cls(folder, settings, tensors)

    def content_hash(self) -> str:
        hasher = xxhash.xxh3_128(f"{self.settings.lora_alpha} {self.settings.use_rslora}".encode())
        for name, tensor in sorted(self.tensors.items()):
            hasher.update(name.encode())
            hasher.update(tensor.reshape(-1).view(torch.uint8).numpy().data)
        return hasher.hexdigest()

    def vocabulary(self, transformer: Any) -> int:
        """Returns the rows of the embeddings that were saved with the adapter, or else 0."""
        names = (key for name in embedding_and_head(transformer) for key in _weight_keys(name))
        return max((len(self.tensors[name]) for name in names if name in self.tensors), default=0)

    def continued(self, requested: PeftConfig, written: Collection[str] = ()) -> PeftConfig:
        """Returns the settings for tuning this adapter further, or raises if they conflict."""
        saved, defaults = self.settings, PeftConfig()
        if saved.use_dora != (requested.method == "dora"):
            raise UserError(
                f"peft={requested.method} cannot go on from the adapter in {self.folder}. Set "
                f"peft={'dora' if saved.use_dora else 'lora'}, or peft=none to tune all weights."
            )
        targets = saved.target_modules
        own = {
            "r": saved.r,
            "alpha": float(saved.lora_alpha),
            "target_modules": [targets] if isinstance(targets, str) else sorted(targets or ()),
        }
        for key, value in own.items():
            given = getattr(requested, key)
            is_same = given == value or (isinstance(given, list) and self._is_on_only(given))
            if given != getattr(defaults, key) and not is_same:
                raise UserError(
                    f"peft.{key}={given}, but the adapter in {self.folder} has {value}. Leave the "
                    "key out, or export the earlier run and give model.name that folder."
                )
        return PeftConfig(
            method=requested.method,
            r=saved.r,
            alpha=float(saved.lora_alpha),
            dropout=requested.dropout or saved.lora_dropout,
            target_modules=requested.target_modules,
            tune_untrained_tokens=requested.tune_untrained_tokens,
        )

    def attach(self, model: PackedModel) -> None:
        """Adds the adapter, trainable. Under ZeRO-3 every rank must call this."""
        from peft import set_peft_model_state_dict

        settings, tensors = self.settings, dict(self.tensors)
        token_ids, settings.trainable_token_indices = settings.trainable_token_indices, None
        settings.inference_mode = False
        was_fast = model.uses_fast_path
        try:
            tuned_tokens, has_new_embeddings = self._load_embeddings(model, tensors, token_ids)
            if is_sharded(model) and not all("lora_" in name for name in tensors):
                raise UserError(
                    f"The adapter in {self.folder} holds whole layers too, which zero.stage=3 "
                    f"cannot load. Set zero.stage=2. Or: {_MERGE_FIRST}"
                )
            model.attach_adapter(settings, tuned_tokens, has_new_embeddings)
            report = set_peft_model_state_dict(model.causal_lm, tensors)
        except UserError:
            raise
        except (ValueError, RuntimeError, LookupError) as error:
            raise self._misfit(" ".join(str(error).split())[:200]) from None
        missing = [name for name in report.missing_keys if ".lora_" in name]
        if unmatched := [*missing, *report.unexpected_keys]:
            raise self._misfit(f"only one of the two has {unmatched[0]}")
        layers = embedding_and_head(model.transformer).values()
        if tuned_tokens and any(hasattr(layer, "base_layer") for layer in layers):
            raise UserError(
                f"The adapter in {self.folder} both adapts the embeddings or the head, and holds "
                f"rows of them. {_MERGE_FIRST}"
            )
        speed_up_adapters(model, was_fast)
        if (self.folder / "generation_config.json").exists():  # it has the tokens that end a turn
            model.transformer.generation_config = GenerationConfig.from_pretrained(self.folder)

    def _load_embeddings(
        self, model: PackedModel, tensors: dict[str, torch.Tensor], token_ids: Any
    ) -> tuple[list[int], bool]:
        """Moves any rows of the embedding and the head from `tensors` into the model's weights.

        Returns the tokens that had rows of their own, and whether a whole matrix was replaced.
        """
        tuned_tokens, has_new_embeddings = set(), False
        wrapped = self.settings.modules_to_save or ()  # peft loads these itself
        for name, layer in embedding_and_head(model.transformer).items():
            if (rows := tensors.pop(peft_key(name), None)) is not None:
                ids = token_ids
                if isinstance(token_ids, dict):
                    ids = token_ids[max(filter(name.endswith, token_ids), key=len)]
                write_rows(layer.weight, ids, rows)
                tuned_tokens.update(ids)
            if name.endswith(tuple(wrapped)):
                continue
            for key in _weight_keys(name):
                if (whole := tensors.pop(key, None)) is None:
                    continue
                with gather_parameter(layer.weight) as weight:
                    is_same = torch.equal(weight, whole.to(weight.device, weight.dtype))
                if not is_same:  # peft also saves an unchanged head, if the head has an adapter
                    size = min(len(whole), full_shape(layer.weight)[0])
                    write_rows(layer.weight, slice(size), whole[:size])
                    has_new_embeddings = True
        return sorted(tuned_tokens), has_new_embeddings

    def _is_on_only(self, targets: list[str]) -> bool:
        """Whether the adapted layers are those that `targets` name, under any spelling."""
        layers = {f".{name.partition('.lora_')[0]}" for name in self.tensors if ".lora_" in name}
        endings = tuple(f".{target}" for target in targets)
        return all(layer.endswith(endings) for layer in layers) and all(
            any(layer.endswith(ending) for layer in layers) for ending in endings
        )

    def _misfit(self, cause: str) -> UserError:
        return UserError(
            f"The adapter in {self.folder} does not fit its base model: {cause.rstrip('.')}. "
            "Check base_model_name_or_path in its adapter_config.json."
        )


def _weight_keys(layer: str) -> tuple[str, str]:
    return f"{_PREFIX}{layer}.weight", f"{_PREFIX}{layer}.base_layer.weight"
