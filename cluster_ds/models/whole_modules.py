"""Finds the modules that `peft.modules_to_save` names, of which peft trains and saves a copy."""

from collections.abc import Iterable, Sequence
from typing import Any

import torch

from cluster_ds.distributed.zero import full_shape
from cluster_ds.errors import UserError
from cluster_ds.models.packed.model import PackedModel
from cluster_ds.models.towers import is_inside


def weights_by_module(transformer: Any, towers: Sequence[str]) -> dict[str, int]:
    """Returns how many weights each module holds, for those that peft can copy."""
    counts = {}
    for name, module in transformer.named_modules():
        is_list = isinstance(module, torch.nn.ModuleList | torch.nn.ModuleDict)
        count = sum(full_shape(weight).numel() for weight in module.parameters())
        if name and count and not (is_list or is_inside(name, towers)):
            counts[name] = count
    return counts


def named_by_endings(modules: Iterable[str], endings: Sequence[str]) -> list[str]:
    """Matches as peft does, so that `norm` also names `input_layernorm`."""
    return [name for name in modules if name.endswith(tuple(endings))]


def modules_to_save(model: PackedModel, endings: list[str] | None) -> list[str] | None:
    """Returns the argument of `LoraConfig`. peft would ignore a name that matches nothing."""
    if not endings:
        return None
    modules = weights_by_module(model.transformer, model.frozen_towers)
    for ending in endings:
        if not (names := named_by_endings(modules, [ending])):
            last_parts = {name.rpartition(".")[2] for name in modules}
            choices = ", ".join(sorted(part for part in last_parts if not part.isdigit()))
            raise UserError(
                f"peft.modules_to_save has {ending}, which names no module with weights. This "
                f"model has {choices}."
            )
        weights = (p for name in names for p in model.transformer.get_submodule(name).parameters())
        if not all(weight.is_floating_point() for weight in weights):
            raise UserError(
                f"peft.modules_to_save has {ending}, whose weights are quantised, and so cannot be "
                "tuned. Leave it out, or set peft=lora with a model that is not quantised."
            )
    # A short name would match in the towers too.
    return named_by_endings(modules, endings) if model.frozen_towers else list(endings)
