"""Tells one model's weights from another's."""

import torch
import xxhash

from cluster_ds.models.sharding import gathered
from cluster_ds.workers import Workers


def weights_digest(model: torch.nn.Module, workers: Workers) -> str:
    """Of the weights as loaded, so of their precision too. Checkpoints store it."""
    digest = xxhash.xxh3_128()
    for name, parameter in model.named_parameters():
        with gathered(parameter) as value:
            if workers.is_main:
                digest.update(f"{name} {value.dtype} {tuple(value.shape)}".encode())
                # numpy() would pin the storage, which ZeRO-3 is about to free; so, a copy.
                copy = value.to("cpu", copy=True).reshape(-1)
                digest.update(copy.view(torch.uint8).numpy().data)
    return workers.on_main(digest.hexdigest)
