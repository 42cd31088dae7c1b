"""Loads a model's tokenizer and configuration from the hub or a folder, and fetches its files."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any

from huggingface_hub import is_offline_mode
from huggingface_hub.errors import (
    GatedRepoError,
    HFValidationError,
    RepositoryNotFoundError,
    StrictDataclassError,
)
from safetensors import SafetensorError
from transformers import AutoConfig, AutoTokenizer
from transformers.utils import GENERATION_CONFIG_NAME, cached_file

from cluster_ds.config import ModelConfig
from cluster_ds.data.tokenizer import Tokenizer
from cluster_ds.distributed.workers import Workers
from cluster_ds.errors import UserError, first_line
from cluster_ds.models.base_checkpoint import WEIGHT_FILES
from cluster_ds.models.context_length import context_length_of
from cluster_ds.models.location import Location, locate
from cluster_ds.models.processor_files import processor_chat_template, read_processor_files
from cluster_ds.models.towers import is_multimodal


@dataclass(kw_only=True)
class ModelWithKeys(ModelConfig):
    """A model's settings, with the keys that the user gave them as, for error messages."""

    name_key: str = "model.name"
    trust_key: str = "model.trust_remote_code"

    @property
    def as_given(self) -> str:
        return f"{self.name_key}={self.name}"


def with_keys(config: ModelConfig, **changes: Any) -> ModelWithKeys:
    """Returns `config` with any `changes`. Its keys are the usual ones, unless it has others."""
    return ModelWithKeys(**asdict(config) | changes)


def locate_model(config: ModelConfig) -> Location:
    return locate(config.name, with_keys(config).name_key)


def fetch_on_each_node(config: ModelConfig, workers: Workers, weights: bool = True) -> ModelConfig:
    return config


def model_files(config: ModelConfig) -> str:
    """Returns where the model's config.json and its other small files are."""
    return locate_model(config).weights


def load_tokenizer(config: ModelConfig) -> Tokenizer:
    """Loads the tokenizer, and reads the context length from the model's configuration."""
    hf_config, location = load_hf_config(config), locate_model(config).tokenizer
    with hub_errors_as_user_errors(config):
        trust = config.trust_remote_code
        backend = AutoTokenizer.from_pretrained(location, trust_remote_code=trust)
        if not backend.chat_template and is_multimodal(hf_config):
            backend.chat_template = processor_chat_template(location)
    if backend.eos_token_id is None or not backend("a", add_special_tokens=False)["input_ids"]:
        model = with_keys(config)
        if advice := _offline_advice(location, model.name_key):
            raise UserError(f"{model.as_given} {advice}")
        raise UserError(
            f"{model.as_given} has no tokenizer with an end-of-sequence token. Choose a "
            "causal language model, and save its tokenizer beside it."
        )
    return Tokenizer(backend, context_length_of(hf_config))


def load_hf_config(config: ModelConfig) -> Any:
    location = locate_model(config).weights
    with hub_errors_as_user_errors(config):
        return AutoConfig.from_pretrained(location, trust_remote_code=config.trust_remote_code)


def fetch_model(config: ModelConfig) -> None:
    """Downloads the files that training, generating and exporting read. It loads no weights."""
    load_tokenizer(config)
    hf_config, location = load_hf_config(config), locate_model(config).weights
    fetch_if_present = partial(cached_file, location, _raise_exceptions_for_missing_entries=False)
    with hub_errors_as_user_errors(config):
        named = getattr(hf_config, "transformers_weights", None)
        first = next(filter(None, map(fetch_if_present, [named] if named else WEIGHT_FILES)), None)
        if first is None:
            raise OSError("it has no file of weights")
        if first.endswith(".json"):
            for shard in sorted(set(json.loads(Path(first).read_bytes())["weight_map"].values())):
                cached_file(location, shard)
        for name in GENERATION_CONFIG_NAME, "tokenizer.model":  # GGUF export reads the second
            fetch_if_present(name)
        if is_multimodal(hf_config):
            read_processor_files(location)


@contextmanager
def hub_errors_as_user_errors(config: ModelConfig) -> Iterator[None]:
    """Turns the errors of loading a model into a `UserError` that names the cause and the fix."""
    try:
        yield
    except (OSError, ValueError, ImportError, SafetensorError, StrictDataclassError) as error:
        location = locate_model(config)
        base, adapter = location.weights, location.adapter
        subject = f"is an adapter, and it or its base model {base} " if adapter else ""
        model = with_keys(config)
        cause = _cause_and_fix(base if adapter else config.name, model, error)
        raise UserError(f"{model.as_given} {subject}{cause}") from None


def _cause_and_fix(name: str, model: ModelWithKeys, error: BaseException) -> str:
    causes, cause = [error], error
    while cause.__cause__ is not None:
        causes.append(cause := cause.__cause__)
    if any(isinstance(cause, GatedRepoError) for cause in causes):
        return (
            f"is gated. Ask for access at https://huggingface.co/{name}, then run `hf auth login`."
        )
    if any(isinstance(cause, RepositoryNotFoundError | HFValidationError) for cause in causes):
        return (
            "is neither a folder nor a model on the hub. Check the spelling; if it is private, "
            "run `hf auth login`."
        )
    if "trust_remote_code" in str(error):
        return f"needs to run code of its own. If you trust it, set {model.trust_key}=true."
    if "for this kind of AutoModel" in str(error):
        return "is not a causal language model. Choose one that is, such as a GPT or a Llama."
    if isinstance(error, OSError) and (advice := _offline_advice(name, model.name_key)):
        return advice
    return (
        f"cannot be loaded: {first_line(error).rstrip('.')}. Check the name and the model's files."
    )


def _offline_advice(name: str, key: str) -> str | None:
    if not is_offline_mode() or Path(name).expanduser().exists():
        return None
    return (
        "is not a folder, and has not been fetched in full from the hub, which is set to offline. "
        f"On a machine with a network, run `cluster-ds fetch {key}={name}` with "
        "HF_HUB_OFFLINE and TRANSFORMERS_OFFLINE unset, and the same HF_HOME."
    )
