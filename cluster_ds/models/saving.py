"""Saves the tuned model, or its adapter, for plain transformers or peft to load."""

import json
from pathlib import Path

import torch
from safetensors.torch import load_file, save_file

from cluster_ds.data.tokenizer import Tokenizer
from cluster_ds.distributed.workers import Workers
from cluster_ds.distributed.zero import gather_parameter
from cluster_ds.files import atomic_write
from cluster_ds.models.packed.model import PackedModel
from cluster_ds.models.processor_files import write_processor_files
from cluster_ds.models.token_rows import peft_key
from cluster_ds.models.transformers4 import complete_for_transformers4

_GENERATION_CONFIG = "generation_config.json"


def save_model(model: PackedModel, tokenizer: Tokenizer, folder: Path, workers: Workers) -> None:
    """Writes the model and tokenizer to `folder` on rank 0. Every rank must call this."""
    causal_lm, is_adapter = model.causal_lm, model.has_adapter

    # Save copies, because ZeRO-3 leaves empty tensors in the model (huggingface/peft#1443), and
    # ZeRO-1 and 2 leave views of one flat buffer. Tied weights share a copy, so they stay tied.
    copies: dict[int, torch.Tensor] = {}
    for name, parameter in model.named_parameters():
        if parameter.requires_grad or ".lora_" in name or not is_adapter:  # MiCA freezes lora_B
            with gather_parameter(parameter) as value:
                if workers.is_main:
                    copies[id(parameter)] = value.to("cpu", copy=True)

    def write() -> None:
        weights = {
            name: copies.get(id(tensor), tensor)
            for name, tensor in causal_lm.state_dict(keep_vars=True).items()
        }
        with atomic_write(folder) as tmp:
            if not is_adapter:
                write_plain_model(model, tokenizer, tmp, weights)
                return
            assert model.base_checkpoint
            causal_lm.active_peft_config.revision = model.base_checkpoint.revision
            causal_lm.save_pretrained(
                tmp, state_dict=weights, save_embedding_layers=model.has_new_embeddings
            )
            if model.token_rows:
                rows = {name: copies[id(p)] for name, p in model.token_rows.by_layer().items()}
                _add_token_rows(rows, model.token_rows.ids_by_layer, tmp)
            model.transformer.generation_config.to_json_file(tmp / _GENERATION_CONFIG)
            write_serving_files(tokenizer, model.base_checkpoint.processor_files, tmp)

    workers.on_main(write)


def write_plain_model(
    model: PackedModel,
    tokenizer: Tokenizer,
    folder: Path,
    weights: dict[str, torch.Tensor] | None = None,
) -> None:
    """Writes a model that came from `load_model` and has no adapter, with all of its files."""
    causal_lm, base = model.transformer, model.base_checkpoint
    assert base
    base.save(causal_lm, weights or causal_lm.state_dict(keep_vars=True), folder)
    write_serving_files(tokenizer, base.processor_files, folder)


def write_serving_files(
    tokenizer: Tokenizer, processor_files: dict[str, bytes], folder: Path
) -> None:
    """Writes the tokenizer and the processor's files, and completes the model's settings."""
    tokenizer.backend.save_pretrained(folder)
    write_processor_files(processor_files, tokenizer.backend.chat_template, folder)
    complete_for_transformers4(folder)
    file = folder / _GENERATION_CONFIG
    settings = json.loads(file.read_bytes()) if file.exists() else {}
    own = settings.get("eos_token_id")
    if not isinstance(own, list):
        own = [] if own is None else [own]
    stop_ids = list(dict.fromkeys([*tokenizer.stop_ids, *own]))
    if set(stop_ids) != set(own):
        # With this mark, some releases of transformers would go back to config.json's EOS.
        settings.pop("_from_model_config", None)
        file.write_text(json.dumps({**settings, "eos_token_id": stop_ids}, indent=2) + "\n")


def _add_token_rows(rows: dict[str, torch.Tensor], ids: dict[str, list[int]], folder: Path) -> None:
    """Adds the rows of each layer to a saved adapter, as peft would have saved them."""
    weights, config = folder / "adapter_model.safetensors", folder / "adapter_config.json"
    tensors = {name: tensor.clone() for name, tensor in load_file(weights).items()}
    tensors |= {peft_key(name): value for name, value in rows.items()}
    save_file(tensors, weights, {"format": "pt"})
    settings = json.loads(config.read_bytes())
    settings["trainable_token_indices"] = ids
    config.write_text(json.dumps(settings, indent=2))
