"""Converts the weights in a model's folder to another dtype, one file at a time."""

import json
from pathlib import Path
from typing import Any

import torch
from safetensors import safe_open
from safetensors.torch import save_file

from cluster_ds.console import log
from cluster_ds.errors import UserError
from cluster_ds.files import atomic_write
from cluster_ds.models.base_checkpoint import DTYPES, tensor_pattern


def convert_weights(folder: Path, dtype: str, exceptions: dict[str, str]) -> None:
    """`exceptions` gives the dtype of the tensors that get another, by their `tensor_pattern`."""
    config = json.loads((folder / "config.json").read_bytes())
    if config.get("quantization_config"):
        log.warning(f"The model is quantised, so its weights are not converted to {dtype}.")
        return
    total = sum(_convert_file(f, dtype, exceptions) for f in folder.glob("model*.safetensors"))
    _replace_dtype(config, dtype)
    _write_json(folder / "config.json", {**config, "dtype": dtype})
    if (file := folder / "model.safetensors.index.json").exists():
        index = json.loads(file.read_bytes())
        _write_json(file, {**index, "metadata": {**index.get("metadata", {}), "total_size": total}})


def _convert_file(path: Path, dtype: str, exceptions: dict[str, str]) -> int:
    """Returns the bytes of the file's tensors afterwards."""
    tensors, has_changed = {}, False
    with safe_open(path, "pt") as file:
        for name in file.keys():  # noqa: SIM118
            tensors[name] = tensor = file.get_tensor(name)
            wanted = getattr(torch, exceptions.get(tensor_pattern(name), dtype))
            if file.get_slice(name).get_dtype() not in DTYPES:
                continue
            # An earlier release saved such weights. A scalar may be a bound that is left open.
            if tensor.ndim and not tensor.isfinite().all():
                raise UserError(
                    f"{name} is not finite, so training has diverged. Export an earlier step with "
                    "checkpoint=STEP, or train again with a lower optimizer.lr."
                )
            if tensor.dtype != wanted:
                tensors[name], has_changed = tensor.to(wanted), True
                if wanted == torch.float16 and (tensors[name].isinf() & tensor.isfinite()).any():
                    raise UserError(
                        f"{name} has values beyond the range of float16. Set dtype=bfloat16."
                    )
        if has_changed:
            with atomic_write(path) as tmp:
                save_file(tensors, tmp, file.metadata())
    return sum(tensor.nbytes for tensor in tensors.values())


def _replace_dtype(settings: dict[str, Any], dtype: str) -> None:
    """Sets the dtype wherever the configuration or one of its parts names one."""
    for key, value in settings.items():
        if key in ("dtype", "torch_dtype") and value:
            settings[key] = dtype
        elif isinstance(value, dict):
            _replace_dtype(value, dtype)


def _write_json(path: Path, content: dict[str, Any]) -> None:
    path.write_text(json.dumps(content, indent=2) + "\n")
