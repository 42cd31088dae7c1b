"""Finds a model on the hub or in a folder, and loads the parts that need no weights."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from safetensors import SafetensorError
from transformers import AutoConfig, AutoTokenizer

from cluster_ds.config import ModelConfig
from cluster_ds.data.tokenizer import Tokenizer
from cluster_ds.errors import UserError, first_line


def load_tokenizer(config: ModelConfig) -> Tokenizer:
    with explained(config):
        trust = config.trust_remote_code
        architecture = AutoConfig.from_pretrained(location(config), trust_remote_code=trust)
        backend = AutoTokenizer.from_pretrained(location(config), trust_remote_code=trust)
    if backend.eos_token_id is None or not backend("a", add_special_tokens=False)["input_ids"]:
        raise UserError(
            f"model.name={config.name} has no tokenizer with an end-of-sequence token. Choose a "
            "causal language model, and save its tokenizer beside it."
        )
    context = getattr(architecture.get_text_config(), "max_position_embeddings", None)
    return Tokenizer(backend, context)


def location(config: ModelConfig) -> str:
    """A folder's path is made absolute, so that a saved adapter finds its base from anywhere."""
    folder = Path(config.name).expanduser()
    return str(folder.resolve()) if folder.exists() else config.name


@contextmanager
def explained(config: ModelConfig) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError, SafetensorError) as error:
        if "trust_remote_code" in str(error):
            raise UserError(
                f"model.name={config.name} needs to run code of its own. If you trust that code, "
                "set model.trust_remote_code=true."
            ) from None
        raise UserError(
            f"model.name={config.name} cannot be loaded: {first_line(error).rstrip('.')}. Give a "
            "hub id or a model's folder; a private or gated model also needs `hf auth login`."
        ) from None
