"""Says which of the settings for memory and for experts a model cannot take, and why."""

from typing import Any

import torch

from cluster_ds.config import Config, with_overrides
from cluster_ds.errors import UserError
from cluster_ds.models.packed.architectures import (
    BALANCED_DECODERS,
    HYBRID_DECODERS,
    active_dropout,
    architecture,
)
from cluster_ds.models.packed.model import PackedModel
from cluster_ds.models.packed.routing import find_routers


def split_obstacle(settings: Any, size: int, workers: int) -> str | None:
    """Returns why groups of `size` workers cannot share sequences, going by the text config."""
    if size == 1:
        return None
    if workers % size:
        return f"it does not divide the number of workers, which is {workers}"
    if settings.model_type in HYBRID_DECODERS:
        return "the model carries state from token to token"
    for layer in getattr(settings, "per_layer_config", None) or [settings]:
        heads = getattr(layer, "num_attention_heads", None)
        if not isinstance(heads, int) or heads % size:
            return (
                f"it does not divide the model's attention heads, of which there are {heads or 0}"
            )
    return None


def tile_obstacle(decoder: Any, config: Config | None = None) -> str | None:
    """Returns why the decoder's MLPs cannot run in tiles, or None."""
    layers = getattr(decoder, "layers", None) or [None]
    if not all(isinstance(getattr(layer, "mlp", None), torch.nn.Module) for layer in layers):
        return "the model's layers have no module called mlp"
    if any(name.endswith("experts") for name, _ in decoder.named_modules()):
        return "the model is a mixture of experts"
    if active_dropout(decoder) or (config and config.peft.method != "none" and config.peft.dropout):
        return "dropout would draw other masks when a tile is computed again"
    return None


def unusable(key: str, value: object, cause: str) -> UserError:
    return UserError(f"{key}={str(value).lower()} cannot be used: {cause}. Leave that key unset.")


def require_supported(config: Config, model: PackedModel, workers: int) -> None:
    """Raises if the job has a setting that the loaded model cannot take."""
    for key, cause in _obstacles(config, model, workers).items():
        raise unusable(f"train.{key}", getattr(config.train, key), cause)


def without_unsupported(config: Config, model: PackedModel, workers: int) -> Config:
    off = {"sequence_parallel": 1, "tile_mlp": False, "gradient_checkpointing": False}
    return with_overrides(
        config, {f"train.{k}": off[k] for k in _obstacles(config, model, workers)}
    )


def _obstacles(config: Config, model: PackedModel, workers: int) -> dict[str, str]:
    train, decoder, causes = config.train, model.decoder, {}
    causes["sequence_parallel"] = split_obstacle(decoder.config, train.sequence_parallel, workers)
    if train.sequence_parallel > 1 and not model.uses_fast_path:
        causes["sequence_parallel"] = "the model cannot take packed rows"
    if train.gradient_checkpointing and not model.transformer.supports_gradient_checkpointing:
        causes["gradient_checkpointing"] = "the model's code does not support it"
    if train.tile_mlp:
        causes["tile_mlp"] = tile_obstacle(decoder, config)
    if train.router_loss and architecture(decoder) in BALANCED_DECODERS:
        causes["router_loss"] = None if find_routers(decoder) else "the model has no experts"
    elif train.router_loss:
        known = ", ".join(sorted(BALANCED_DECODERS))
        causes["router_loss"] = (
            f"it is for {known}, and this model is a {decoder.config.model_type}"
        )
    return {key: cause for key, cause in causes.items() if cause}
