"""Loads a model's tokenizer and configuration from the hub or a folder, and fetches its files."""

import copy
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from typing import Any

from huggingface_hub import is_offline_mode
from huggingface_hub.errors import (
    GatedRepoError,
    HFValidationError,
    RemoteEntryNotFoundError,
    RepositoryNotFoundError,
    RevisionNotFoundError,
    StrictDataclassError,
)
from huggingface_hub.utils import httpx
from safetensors import SafetensorError
from transformers import AutoConfig, AutoTokenizer

from cluster_ds.config import ModelConfig
from cluster_ds.console import log
from cluster_ds.data.tokenizer import Tokenizer
from cluster_ds.distributed.workers import Workers
from cluster_ds.errors import UserError, first_line
from cluster_ds.hub_cache import causes_of, is_commit, outage
from cluster_ds.models.context_length import context_length_of
from cluster_ds.models.location import Location, locate
from cluster_ds.models.processor_files import processor_chat_template
from cluster_ds.models.snapshot import HubModel
from cluster_ds.models.towers import is_multimodal

_LOADING_ERRORS: tuple[type[Exception], ...] = (OSError, ValueError, ImportError, httpx.HTTPError)
_LOADING_ERRORS += (SafetensorError, StrictDataclassError)
# The commit that each hub id and revision last stood for, so that a command's loads all read one.
_commits: dict[tuple[str, str | None], str] = {}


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


def pin_model(config: ModelConfig) -> str | None:
    """Asks the hub for the commit of the model, or of an adapter's base. A folder has none."""
    location, given = _locate(config), config.revision
    if not location.hub_id:
        if given:
            log.warning(
                f"model.revision={given} has no effect, because the weights of {config.name} are "
                "in a folder. It is for a model on the hub."
            )
        return None
    with hub_errors_as_user_errors(config):
        hub_model = HubModel(location)
        commit = _commits[location.hub_id, location.revision] = hub_model.resolve(location.revision)
    if given not in (None, location.revision) and commit not in hub_model.cache.commits(given):
        log.warning(
            f"model.revision={given} has no effect, because the adapter in {config.name} is for "
            f"commit {commit} of {location.hub_id}, as its adapter_config.json says."
        )
    return commit


def forget_commits() -> None:
    """Makes the next load of a model that names no commit ask the hub again."""
    _commits.clear()


def fetched_commit(config: ModelConfig) -> str | None:
    """Returns the commit that was last fetched of a hub model for which `config` names none."""
    location = _locate(config)
    if not location.hub_id or is_commit(location.revision):
        return None
    return HubModel(location).fetched_commit(location.revision)


def locate_model(config: ModelConfig, weights: bool = True) -> Location:
    """Returns the model's local folders. A hub model's missing files are downloaded first."""
    location = _locate(config)
    if not location.hub_id:
        return location
    commit = location.revision
    if not is_commit(commit):
        commit = _commits.get((location.hub_id, location.revision)) or pin_model(config)
    assert commit
    with hub_errors_as_user_errors(config):
        folder = str(HubModel(location).folder(commit, weights))
    tokenizer = folder if location.tokenizer == location.hub_id else location.tokenizer
    return location._replace(weights=folder, tokenizer=tokenizer, revision=commit)


def _locate(config: ModelConfig) -> Location:
    return locate(config.name, with_keys(config).name_key, config.revision)


def fetch_on_each_node(config: ModelConfig, workers: Workers, weights: bool = True) -> ModelConfig:
    """Returns `config` with rank 0's commit, which one worker on each node has downloaded.

    Rank 0 goes first, in case the nodes share its cache. Every worker must call this.
    """
    commit = workers.on_main(lambda: locate_model(config, weights).revision)
    if commit is None:
        return config
    pinned, failure = replace(config, revision=commit), None
    if os.environ.get("LOCAL_RANK", "0") == "0":
        try:
            locate_model(pinned, weights)
        except UserError as error:
            failure = f"On the node of rank {workers.rank}, {error}"
    failures = workers.gather(failure)
    if failure := workers.on_main(lambda: next(filter(None, failures), None)):
        raise UserError(failure)
    return pinned


def model_files(config: ModelConfig) -> str:
    """Returns the folder of the model's config.json and other small files. It may lack weights."""
    return locate_model(config, weights=False).weights


def load_tokenizer(config: ModelConfig) -> Tokenizer:
    """Loads the tokenizer, and reads the context length from the model's configuration."""
    hf_config, found = load_hf_config(config), locate_model(config, weights=False)
    location = found.tokenizer
    options: dict[str, Any] = {"trust_remote_code": config.trust_remote_code}
    if found.hub_id and location == found.weights:
        # transformers corrects the tokenizers of some models, which it knows by their hub ids.
        options["config"] = copy.copy(hf_config)
        options["config"].name_or_path = found.hub_id
    with hub_errors_as_user_errors(config):
        backend = AutoTokenizer.from_pretrained(location, **options)
        if not backend.chat_template and is_multimodal(hf_config):
            backend.chat_template = processor_chat_template(location)
    if backend.eos_token_id is None or not backend("a", add_special_tokens=False)["input_ids"]:
        model = with_keys(config)
        if advice := _offline_advice(_locate(config), model.name_key):
            raise UserError(f"{model.as_given} {advice}")
        raise UserError(
            f"{model.as_given} has no tokenizer with an end-of-sequence token. Choose a "
            "causal language model, and save its tokenizer beside it."
        )
    return Tokenizer(backend, context_length_of(hf_config))


def load_hf_config(config: ModelConfig) -> Any:
    location = model_files(config)
    with hub_errors_as_user_errors(config):
        return AutoConfig.from_pretrained(location, trust_remote_code=config.trust_remote_code)


@contextmanager
def hub_errors_as_user_errors(config: ModelConfig) -> Iterator[None]:
    """Turns the errors of loading a model into a `UserError` that names the cause and the fix."""
    try:
        yield
    except _LOADING_ERRORS as error:
        location, model = _locate(config), with_keys(config)
        base = location.weights
        subject = f"is an adapter, and it or its base model {base} " if location.adapter else ""
        cause = _cause_and_fix(location, model, error)
        raise UserError(f"{model.as_given} {subject}{cause}") from None


def _cause_and_fix(location: Location, model: ModelWithKeys, error: BaseException) -> str:
    name, causes = location.weights, causes_of(error)
    if failure := outage(error):
        return f"has not been fetched in full, and the hub {failure}. Try again later."
    if any(isinstance(cause, GatedRepoError) for cause in causes):
        return (
            f"is gated. Ask for access at https://huggingface.co/{name}, then run `hf auth login`."
        )
    if any(isinstance(cause, RepositoryNotFoundError | HFValidationError) for cause in causes):
        return (
            "is neither a folder nor a model on the hub. Check the spelling; if it is private, "
            "run `hf auth login`."
        )
    if isinstance(error, RevisionNotFoundError):
        return f"has no revision {location.revision} on the hub. Check model.revision."
    if isinstance(error, RemoteEntryNotFoundError):
        return (
            "has no config.json. Choose a transformers model. If it is an adapter, give the folder "
            f"that `hf download {name}` prints."
        )
    if "trust_remote_code" in str(error):
        return f"needs to run code of its own. If you trust it, set {model.trust_key}=true."
    if "for this kind of AutoModel" in str(error):
        return "is not a causal language model. Choose one that is, such as a GPT or a Llama."
    if isinstance(error, OSError) and (advice := _offline_advice(location, model.name_key)):
        return advice
    return (
        f"cannot be loaded: {first_line(error).rstrip('.')}. Check the name and the model's files."
    )


def _offline_advice(location: Location, key: str) -> str | None:
    if not (is_offline_mode() and location.hub_id):
        return None
    revision = f" model.revision={location.revision}" if location.revision else ""
    return (
        "is not a folder, and has not been fetched in full from the hub, which is set to offline. "
        f"On a machine with a network, run `cluster-ds fetch {key}={location.hub_id}{revision}` "
        "with HF_HUB_OFFLINE and TRANSFORMERS_OFFLINE unset, and the same HF_HOME."
    )
