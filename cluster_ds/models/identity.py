"""Hashes what decides a model's output besides its parameters, which `hash_weights` covers.

Runs store that hash, so it has to stay as it is.
"""

import json
from importlib.metadata import version
from typing import Any

import torch
import xxhash

from cluster_ds.config import ModelConfig
from cluster_ds.data.tokenizer import remote_code_version
from cluster_ds.models.hub import locate_model
from cluster_ds.models.packed.model import PackedModel

_OF_THE_FILE = ("_name_or_path", "transformers_version")
_OF_THE_ADAPTERS_FILE = ("base_model_name_or_path", "revision", "peft_version")


def beyond_weights(config: ModelConfig, model: PackedModel) -> list[Any]:
    """Describes the checkpoint's buffers, the model's own code, and the adapter's settings.

    The list is empty for most models, which therefore keep the cache keys of earlier releases.
    """
    transformer, parts = model.transformer, []
    # The buffers that a checkpoint lacks, such as rotary frequencies, follow from its config.
    stored = transformer.state_dict().keys()
    for name, buffer in transformer.named_buffers():
        if name in stored:
            data = buffer.detach().cpu().contiguous().reshape(-1).view(torch.uint8).numpy().data
            parts.append(xxhash.xxh3_128_hexdigest(data))
    if code := remote_code_version(transformer):
        parts.append(code)
    if model.loaded_hash and (adapter := locate_model(config).adapter):
        settings = json.loads((adapter / "adapter_config.json").read_bytes())
        parts.append(_as_text(settings, without=_OF_THE_ADAPTERS_FILE))
    return parts


def hash_settings(config: ModelConfig, model: PackedModel) -> str:
    """Returns a hash of the model's config and of `beyond_weights`, for a run to store."""
    settings = _as_text(model.transformer.config.to_dict(), without=_OF_THE_FILE)
    text = json.dumps([settings, beyond_weights(config, model)])
    return f"{version('transformers')} {xxhash.xxh3_128_hexdigest(text.encode())}"


def is_comparable(stored_hash: str) -> bool:
    """Whether `hash_settings` can give this hash. A config's keys change with transformers."""
    return stored_hash.startswith(f"{version('transformers')} ")


def _as_text(settings: dict[str, Any], without: tuple[str, ...]) -> str:
    kept = {key: value for key, value in settings.items() if key not in without}
    return json.dumps(kept, sort_keys=True, default=str)
