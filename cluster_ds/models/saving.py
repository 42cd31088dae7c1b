"""Saves the tuned model, or its adapter, for plain transformers or peft to load."""

from pathlib import Path

import torch

from cluster_ds.data.tokenizer import Tokenizer
from cluster_ds.distributed.workers import Workers
from cluster_ds.distributed.zero import gather_parameter
from cluster_ds.files import atomic_write
from cluster_ds.models.packed.model import PackedModel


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
        options = {"save_embedding_layers": model.grew_vocabulary} if is_adapter else {}
        with atomic_write(folder) as tmp:
            causal_lm.save_pretrained(tmp, state_dict=weights, **options)
            tokenizer.backend.save_pretrained(tmp)

    workers.on_main(write)
