"""Reads a LoRA adapter from its folder, and puts it on its base model."""

import json
from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
import xxhash
from safetensors import SafetensorError
from transformers import GenerationConfig

from cluster_ds.config import PeftConfig
from cluster_ds.distributed.zero import full_shape, gather_parameter, is_sharded
from cluster_ds.errors import UserError, first_line
from cluster_ds.models.adapter_options import (
    MERGE_FIRST,
    reject_option,
    reject_unknown_options,
    reject_untrainable_options,
)
from cluster_ds.models.lora import speed_up_adapters
from cluster_ds.models.lora_targets import matches_any
from cluster_ds.models.packed.model import PackedModel
from cluster_ds.models.qlora import import_bitsandbytes
from cluster_ds.models.token_rows import embedding_and_head, peft_key, write_rows

_PREFIX = "base_model.model."
# What peft makes of the names that a mixture's layers had before transformers fused them.
_FUSED_NAMES = {
    **dict.fromkeys(("gate_proj", "up_proj", "w1", "w3"), "gate_up_proj"),
    "w2": "down_proj",
    "gate": "gate.weight",
}
_FUSED_MODULES = ("experts", ".gate", ".base_layer")


@dataclass(frozen=True)
class SavedAdapter:
    folder: Path
    settings: Any  # peft's LoraConfig
    tensors: dict[str, torch.Tensor]
    strict: bool = True

    @classmethod
    def read(cls, folder: Path, strict: bool = True) -> "SavedAdapter":
        """Without `strict`, an option that is not known to load rightly gives only a warning."""
        import_bitsandbytes()
        import peft

        # Without this check, peft would look for the folder's name on the hub.
        if not any(folder.glob("adapter_model.*")):
            raise UserError(f"The adapter in {folder} has no weights. Copy its folder again.")
        try:
            options = json.loads((folder / "adapter_config.json").read_bytes())
            reject_unknown_options(options, folder, strict)
            settings = peft.PeftConfig.from_pretrained(str(folder))
            tensors = peft.load_peft_weights(str(folder), "cpu")
        except UserError:
            raise
        except (OSError, ValueError, TypeError, KeyError, RuntimeError, SafetensorError) as error:
            raise UserError(
                f"The adapter in {folder} cannot be read: {first_line(error).rstrip('.')}. "
                "Copy its folder again."
            ) from None
        return cls(folder, settings, tensors, strict)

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
        """Returns the settings for tuning this adapter further, or raises if they conflict.

        `written` has the dotted keys that the user set. The others take the adapter's values.
        """
        saved, defaults = self.settings, PeftConfig()
        if self.strict:
            reject_untrainable_options(saved, self.folder)
        # A run's config.yaml has null for the targets of an adapter that it went on from.
        chosen = {
            key
            for key, value in vars(requested).items()
            if value != getattr(defaults, key) or (f"peft.{key}" in written and value is not None)
        }
        if saved.use_dora != (requested.method == "dora"):
            raise UserError(
                f"peft={requested.method} cannot go on from the adapter in {self.folder}. Set "
                f"peft={'dora' if saved.use_dora else 'lora'}, or peft=none to tune all weights."
            )
        targets = saved.target_modules
        targets = [targets] if isinstance(targets, str) else sorted(targets or ())
        own = {
            "r": saved.r,
            "alpha": float(saved.lora_alpha),
            "target_modules": targets + sorted(saved.target_parameters or ()),
            "use_rslora": saved.use_rslora,
            "modules_to_save": saved.modules_to_save,
        }
        for key, value in own.items():
            given = getattr(requested, key)
            is_same = given == value
            if key == "target_modules" and given:
                is_same |= self._is_on_only(given)
            elif key == "modules_to_save":
                is_same = set(given or ()) == set(value or ())
            if key in chosen and not is_same:
                raise UserError(
                    f"peft.{key}={given}, but the adapter in {self.folder} has {value}. Leave the "
                    "key out, or export the earlier run and give model.name that folder."
                )
        dropout = requested.dropout if "dropout" in chosen else saved.lora_dropout
        return replace(requested, r=saved.r, alpha=float(saved.lora_alpha), dropout=dropout)

    def attach(self, model: PackedModel, to_merge: bool = False) -> None:
        """Adds the adapter, trainable. Under ZeRO-3 every rank must call this."""
        from peft import set_peft_model_state_dict

        settings, tensors = self.settings, dict(self.tensors)
        token_ids, settings.trainable_token_indices = settings.trainable_token_indices, None
        settings.inference_mode = False
        was_fast = model.uses_fast_path
        try:
            has_new_embeddings = self._load_embeddings(model, tensors)
            rows = self._load_token_rows(model, tensors, token_ids)
            if is_sharded(model) and not all("lora_" in name for name in tensors):
                raise UserError(
                    f"The adapter in {self.folder} holds whole layers too, or their biases, which "
                    f"zero.stage=3 cannot load. Set zero.stage=2. Or: {MERGE_FIRST}"
                )
            model.attach_adapter(settings, rows, has_new_embeddings)
            self._reject_shared_weights(model, rows, to_merge)
            report = set_peft_model_state_dict(model.causal_lm, tensors)
        except UserError:
            raise
        except (ValueError, RuntimeError, LookupError) as error:
            raise self._misfit(" ".join(str(error).split())[:200]) from None
        missing = [name for name in report.missing_keys if ".lora_" in name]
        if unmatched := [*missing, *report.unexpected_keys]:
            raise self._misfit(f"only one of the two has {unmatched[0]}")
        speed_up_adapters(model, was_fast)
        if (self.folder / "generation_config.json").exists():  # it has the tokens that end a turn
            model.transformer.generation_config = GenerationConfig.from_pretrained(self.folder)

    def _reject_shared_weights(
        self, model: PackedModel, rows: Collection[str], to_merge: bool
    ) -> None:
        """Raises if two parts of the attached adapter act on one weight."""
        if getattr(self.settings, "target_modules_to_tie", None) and not to_merge:
            cause = (
                "So its parts on the embedding and the head share their memory, which DeepSpeed "
                "would separate. Set peft=none to merge it into its base and tune all weights."
            )
            reject_option(self.folder, "ensure_weight_tying=True", cause, self.strict)
        layers = embedding_and_head(model.transformer)
        for name, layer in layers.items():
            is_wrapped = hasattr(layer, "base_layer") or hasattr(layer, "original_module")
            if is_wrapped and (name in rows or (rows and _is_tied(model))):
                raise UserError(
                    f"The adapter in {self.folder} both adapts the embeddings or the head, and "
                    f"holds rows of them in trainable_token_indices. {MERGE_FIRST}"
                )

    def _load_token_rows(
        self, model: PackedModel, tensors: dict[str, torch.Tensor], token_ids: Any
    ) -> dict[str, list[int]]:
        """Moves single rows of the embedding and the head from `tensors` into the model's weights.

        Returns their tokens, by the name of their layer.
        """
        found: dict[str, list[int]] = {}
        layers = embedding_and_head(model.transformer)
        embedding, head = layers
        ids_by_ending = token_ids if isinstance(token_ids, dict) else {embedding: token_ids}
        for name, layer in layers.items():
            rows = tensors.pop(peft_key(name), None)
            endings = [ending for ending in ids_by_ending if name.endswith(ending)]
            if rows is not None and endings:  # a tied head may repeat the embedding's rows
                found[name] = ids_by_ending[max(endings, key=len)]
                write_rows(layer.weight, found[name], rows)
        if head in found and _is_tied(model) and found[head] != found.get(embedding):
            cause = "other rows for the head than for the embedding, which the base ties to it"
        elif other := next((name for name in tensors if ".token_adapter." in name), None):
            cause = f"weights other than rows of the embedding and the head, such as {other}"
        else:
            return found
        raise UserError(
            f"The adapter in {self.folder} has trainable_token_indices with {cause}. Only peft "
            "itself can tune it further."
        )

    def _load_embeddings(self, model: PackedModel, tensors: dict[str, torch.Tensor]) -> bool:
        """Moves a whole embedding or head from `tensors` into the model. Returns if one differs."""
        has_new_embeddings, layers = False, embedding_and_head(model.transformer)
        # Beside a grown embedding, peft saves its copy a second time, and ignores that one.
        for name in layers:
            for part in "weight", "bias":
                tensors.pop(f"{_PREFIX}{name}.modules_to_save.{part}", None)
        wrapped = tuple(self.settings.modules_to_save or ())  # peft loads these itself
        unwrapped = {name: layer for name, layer in layers.items() if not name.endswith(wrapped)}
        if self.settings.ensure_weight_tying and _is_tied(model) and unwrapped != layers:
            return False  # peft then wraps both
        # peft also saves an unchanged head, with its bias, if the head has an adapter.
        for name, layer in unwrapped.items():
            bias = f"{_PREFIX}{name}.base_layer.bias"
            if bias in tensors and layer.bias is not None and _equals(layer.bias, tensors[bias]):
                del tensors[bias]
            for key in _weight_keys(name):
                if (whole := tensors.pop(key, None)) is None:
                    continue
                if not _equals(layer.weight, whole):
                    size = min(len(whole), full_shape(layer.weight)[0])
                    write_rows(layer.weight, slice(size), whole[:size])
                    has_new_embeddings = True
        return has_new_embeddings

    def _is_on_only(self, targets: list[str]) -> bool:
        """Whether the adapted layers are those that `targets` name, under any spelling."""
        layers = {name.partition(".lora_")[0] for name in self.tensors if ".lora_" in name}
        if weights := self.settings.target_parameters:
            # Their tensors are named after the module that holds them.
            layers = {name for name in layers if not name.endswith(_FUSED_MODULES)} | set(weights)
        matched = set()
        for target in targets:
            spellings = target, _FUSED_NAMES.get(target, target) if weights else target
            own = {name for name in layers for each in spellings if matches_any(each, [name])}
            if not own:
                return False
            matched |= own
        return matched == layers

    def _misfit(self, cause: str) -> UserError:
        return UserError(
            f"The adapter in {self.folder} does not fit its base model: {cause.rstrip('.')}. "
            "Check base_model_name_or_path in its adapter_config.json."
        )


def _equals(parameter: torch.nn.Parameter, saved: torch.Tensor) -> bool:
    with gather_parameter(parameter) as value:
        return torch.equal(value, saved.to(value.device, value.dtype))


def _is_tied(model: PackedModel) -> bool:
    """Whether the base's head is its embedding, whatever copies an adapter has made of them."""
    layers = embedding_and_head(model.transformer).values()
    embedding, head = (getattr(layer, "original_module", layer) for layer in layers)
    return embedding.weight is head.weight


def _weight_keys(layer: str) -> list[str]:
    wrappers = "", ".base_layer", ".token_adapter.base_layer"
    return [f"{_PREFIX}{layer}{wrapper}.weight" for wrapper in wrappers]
