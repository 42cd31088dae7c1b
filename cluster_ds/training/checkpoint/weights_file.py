"""A file of the trained weights alone, unsharded: the best step's, or the last step's."""

from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file

from cluster_ds.distributed.workers import Workers
from cluster_ds.distributed.zero import gather_parameter, modify_parameters
from cluster_ds.errors import UserError, require_known_version

FORMAT_VERSION = 1


def gather_weights(model: torch.nn.Module, workers: Workers) -> dict[str, torch.Tensor]:
    """Returns copies of the trained weights on rank 0. Every worker must call this."""
    weights = {}
    for name, parameter in _trained(model).items():
        with gather_parameter(parameter) as value:
            if workers.is_main:
                weights[name] = value.to("cpu", copy=True).contiguous()
    return weights


def write_weights(weights: dict[str, torch.Tensor], path: Path) -> None:
    save_file(weights, path, {"format_version": str(FORMAT_VERSION)})


def open_weights(path: Path) -> Any:
    try:
        file = safe_open(path, "pt")
        version = int(file.metadata()["format_version"])
    except (OSError, SafetensorError, KeyError, TypeError, ValueError):
        raise UserError(
            f"{path} is missing or damaged, and the run needs its weights. Copy it again, or "
            "delete the run's checkpoints folder to train from the start."
        ) from None
    require_known_version(version, FORMAT_VERSION, path)
    return file


def load_weights(model: torch.nn.Module, path: Path, workers: Workers) -> None:
    """Puts the weights of rank 0's file into the model. Every worker must call this.

    The optimiser keeps its own copy, so no step and no checkpoint may follow.
    """
    file = open_weights(path) if workers.is_main else None
    for name, parameter in _trained(model).items():
        with modify_parameters([parameter]):
            if file:
                parameter.data.copy_(file.get_tensor(name))
            if workers.count > 1:
                torch.distributed.broadcast(parameter.data, src=0)


def _trained(model: torch.nn.Module) -> dict[str, torch.nn.Parameter]:
    return {name: p for name, p in model.named_parameters() if p.requires_grad}
