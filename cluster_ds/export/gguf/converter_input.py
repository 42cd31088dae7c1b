"""Adapts a temporary transformers folder to what llama.cpp's converter and server expect."""

import json
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from transformers.models.auto.modeling_auto import MODEL_FOR_CAUSAL_LM_MAPPING_NAMES
from transformers.utils import cached_file

from cluster_ds.config import ModelConfig
from cluster_ds.console import log
from cluster_ds.errors import UserError
from cluster_ds.export.gguf.probes import CHATS, render
from cluster_ds.models.hub import load_hf_config, model_files
from cluster_ds.models.towers import is_multimodal


def write_without_weights(hf_config: Any, tokenizer: Any, folder: Path) -> None:
    """Writes the configuration and tokenizer much as the export will have them."""
    text_config = hf_config.get_text_config()
    text_config.vocab_size = max(text_config.vocab_size, max(tokenizer.get_vocab().values()) + 1)
    if not is_multimodal(hf_config) and hf_config.model_type in MODEL_FOR_CAUSAL_LM_MAPPING_NAMES:
        hf_config.architectures = [MODEL_FOR_CAUSAL_LM_MAPPING_NAMES[hf_config.model_type]]
    hf_config.save_pretrained(folder)
    tokenizer.save_pretrained(folder)


def adapt_for_converter(folder: Path, tokenizer: Any, base: ModelConfig) -> None:
    _restore_published_keys(folder, base)
    if not base.trust_remote_code:
        _remove_code(folder)
    if _is_sentencepiece(tokenizer):
        _restore_sentencepiece(folder, tokenizer, base)


def keep_thinking_off(folder: Path, tokenizer: Any) -> None:
    """Fixes `enable_thinking` in a template that has it off by default.

    llama-server sets the variable for every request, and to true unless it is told otherwise.
    """
    path, chat = folder / "chat_template.jinja", next(iter(CHATS.values()))
    on, off = (render(tokenizer, chat, enable_thinking=value) for value in (True, False))
    if on != off and render(tokenizer, chat) == off:
        log.info("The template has thinking off by default, so the GGUF's keeps it off.")
        # The empty expression keeps Jinja from trimming a line break that opens the template.
        path.write_bytes(b"{% set enable_thinking = false %}{{ '' }}" + path.read_bytes())


def _restore_published_keys(folder: Path, base: ModelConfig) -> None:
    """Completes config.json from the base model's, for which the converter was written.

    transformers renames some keys as it loads them, such as Pythia's `rotary_pct`.
    """
    current = load_hf_config(replace(base, name=str(folder))).to_dict()
    original = _base_file(base, "config.json")
    published = json.loads(original.read_text(encoding="utf-8")) if original else {}
    published.pop("quantization_config", None)  # the export may have undone it
    with _edited(folder / "config.json") as settings:
        settings.update(_completed(current, published))


def _completed(current: dict[str, Any], published: dict[str, Any]) -> dict[str, Any]:
    completed = {**published, **current}
    if published.get("layer_types"):  # transformers has other names for a hybrid's layers
        completed["layer_types"] = published["layer_types"]
    if current.get("text_config") and published.get("text_config"):
        completed["text_config"] = _completed(current["text_config"], published["text_config"])
    return completed


def _base_file(base: ModelConfig, name: str) -> Path | None:
    """A full model is exported without its base, so a lack is left for later steps to notice."""
    with suppress(OSError, ValueError, UserError):
        if path := cached_file(model_files(base), name):
            return Path(path)
    return None


def _remove_code(folder: Path) -> None:
    """Leaves nothing for transformers to import, however the converter calls it."""
    for module in folder.glob("*.py"):
        module.unlink()
    for path in folder.glob("*config.json"):
        with _edited(path) as settings:
            settings.pop("auto_map", None)  # it may name code in another repository


def _is_sentencepiece(tokenizer: Any) -> bool:
    model = getattr(getattr(tokenizer, "backend_tokenizer", None), "model", None)
    return type(model).__name__ != "BPE" or getattr(model, "byte_fallback", False)


def _restore_sentencepiece(folder: Path, tokenizer: Any, base: ModelConfig) -> None:
    """Adds the two things that the converter reads and transformers 5 no longer saves.

    Without tokenizer.model it gives every piece the same score, and llama.cpp splits words wrongly.
    """
    pieces = folder / "tokenizer.model"
    if not pieces.exists() and (original := _base_file(base, pieces.name)):
        shutil.copyfile(original, pieces)
    with _edited(folder / "tokenizer_config.json") as settings:
        settings["added_tokens_decoder"] = {
            str(index): token.__getstate__()
            for index, token in tokenizer.added_tokens_decoder.items()
        }


@contextmanager
def _edited(path: Path) -> Iterator[dict[str, Any]]:
    settings = json.loads(path.read_text(encoding="utf-8"))
    yield settings
    path.unlink()  # it may be a link to the run's own file
    path.write_text(json.dumps(settings, default=str), encoding="utf-8")
