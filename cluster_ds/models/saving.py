"""Saves the tuned model, or its adapter, for plain transformers or peft to load."""

from pathlib import Path
from typing import Any

import torch

from cluster_ds.data.tokenizer import Tokenizer
from cluster_ds.distributed.workers import Workers
from cluster_ds.distributed.zero import gather_parameter
from cluster_ds.files import atomic_write
from cluster_ds.models.packed.model import PackedModel
from cluster_ds.models.processor_files import write_processor_files


def save_model(model: PackedModel, tokenizer: Tokenizer, folder: Path, workers: Workers) -> None:
    """Writes the model and tokenizer to `folder` on rank 0. Every rank must call this."""
    causal_lm = model.causal_lm
    is_adapter = causal_lm is not model.transformer

    # Save copies, because ZeRO-3 leaves empty tensors in the model (huggingface/peft#1443), and
    # ZeRO-1 and 2 leave views of one flat buffer. Tied weights share a copy, so they stay tied.
    copies: dict[int, torch.Tensor] = {}
    for parameter in causal_lm.parameters():
        if parameter.requires_grad or not is_adapter:
            with gather_parameter(parameter) as value:
                if workers.is_main:
                    copies[id(parameter)] = value.to("cpu", copy=True)

    def write() -> None:
        weights = {
            name: copies.get(id(tensor), tensor)
            for name, tensor in causal_lm.state_dict(keep_vars=True).items()
        }
        with atomic_write(folder) as tmp:
            if is_adapter:
                grew = model.grew_vocabulary
                causal_lm.save_pretrained(tmp, state_dict=weights, save_embedding_layers=grew)
                _write_tokenizer(model.transformer, tokenizer, tmp)
            else:
                write_plain_model(causal_lm, tokenizer, tmp, weights)

    workers.on_main(write)


def write_plain_model(
    causal_lm: Any,
    tokenizer: Tokenizer,
    folder: Path,
    weights: dict[str, torch.Tensor] | None = None,
) -> None:
    """Writes a model that came from `load_model` and has no adapter, with all of its files."""
    causal_lm.original.save(causal_lm, weights or causal_lm.state_dict(keep_vars=True), folder)
    _write_tokenizer(causal_lm, tokenizer, folder)


def _write_tokenizer(causal_lm: Any, tokenizer: Tokenizer, folder: Path) -> None:
    """Writes the tokenizer, and the processor's files if the model has any."""
    tokenizer.backend.save_pretrained(folder)
    files = causal_lm.original.processor_files
    write_processor_files(files, tokenizer.backend.chat_template, folder)
