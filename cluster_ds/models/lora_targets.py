"""Finds the layers and the fused experts that `peft.target_modules` names."""

import re
from collections.abc import Iterable
from typing import Any

import torch

from cluster_ds.config import PeftConfig
from cluster_ds.console import log
from cluster_ds.distributed.zero import full_shape
from cluster_ds.errors import UserError, first_line
from cluster_ds.models.packed.model import PackedModel
from cluster_ds.models.qlora import import_bitsandbytes
from cluster_ds.models.towers import is_inside
from cluster_ds.models.whole_modules import modules_to_save

# peft refuses `out_proj` in these, though its own "all-linear" includes it.
_MAMBA_TYPES = ("falcon_h1", "falcon_mamba", "mamba", "mamba2", "nemotron_h")
# A job's default for `peft=lora`, where peft's own would leave out the experts.
DEFAULT_TARGETS = {"gpt_oss": ("q_proj", "k_proj", "v_proj", "o_proj", "gate_up_proj", "down_proj")}


def target_options(
    model: PackedModel, targets: list[str] | None, finds_experts: bool = True
) -> dict[str, Any]:
    """Returns the arguments of `LoraConfig` that say what is adapted."""
    _reject_excluded_targets(model, targets or [])
    options: dict[str, Any] = {"target_modules": targets or "all-linear"}
    if excluded := _excluded_modules(model):
        options["exclude_modules"] = rf"({'|'.join(map(re.escape, excluded))})(\..*)?"
    layers, stacks = adaptable_layers(model), _expert_stacks(model)
    on_stacks = [target for target in targets or () if matches_any(target, stacks)]
    only_on_stacks = [target for target in on_stacks if not matches_any(target, layers)]
    # On its own, a `down_proj` that a dense layer has too is no sign that the experts are meant.
    if finds_experts and targets and only_on_stacks:
        options["target_modules"] = [target for target in targets if target not in only_on_stacks]
        options["target_parameters"] = on_stacks
    return options


def check_targets(model: PackedModel, config: PeftConfig) -> None:
    """Raises if a target of a new adapter matches nothing, and says if the experts get none.

    peft itself is content if any one target matches.
    """
    if config.method == "none" or model.has_adapter:
        return
    modules_to_save(model, config.modules_to_save)
    try:
        settings = with_current_names(
            model.transformer, target_options(model, config.target_modules)
        )
    except ValueError as error:
        raise unusable_targets(model, config, first_line(error)) from None
    on_weights = settings.target_parameters or ()
    if config.target_modules:
        modules = dict(model.transformer.named_modules())
        weights = dict(model.transformer.named_parameters())
        unmatched = [name for name in settings.target_modules if not matches_any(name, modules)]
        unmatched += [name for name in on_weights if not matches_any(name, weights)]
        if unmatched:
            cause = f"no layer is called {' or '.join(sorted(unmatched))}."
            raise unusable_targets(model, config, cause)
    stacks = _expert_stacks(model)
    if stacks and not any(matches_any(name, stacks) for name in on_weights):
        log.info(
            "The routed experts get no adapter. For one, name their weights in "
            f"peft.target_modules too: {_last_parts(stacks)}."
        )


def with_current_names(causal_lm: Any, options: dict[str, Any]) -> Any:
    """Returns a `LoraConfig` with today's names for experts that transformers has since fused."""
    import_bitsandbytes()
    from peft import LoraConfig
    from peft.utils.transformers_weight_conversion import convert_peft_config_for_transformers

    settings = LoraConfig(**options)
    convert_peft_config_for_transformers(settings, causal_lm, None)
    return settings


def unusable_targets(model: PackedModel, config: PeftConfig, cause: str) -> UserError:
    return UserError(
        f"peft.target_modules={config.target_modules} cannot be used: {cause} "
        f"This model has {_choices(model)}."
    )


def matches_any(target: str, names: Iterable[str]) -> bool:
    return any(f".{name}".endswith(f".{target}") for name in names)


def _excluded_modules(model: PackedModel) -> list[str]:
    """Returns the names of the modules that get no adapter, whatever the targets are.

    These are the towers, and two kinds of linear layer that peft cannot adapt: a router such as
    Llama 4's, which returns a tuple, and the output projection of a Mamba block.
    """
    is_mamba = model.transformer.config.model_type in _MAMBA_TYPES
    unsupported = [
        name
        for name, module in model.transformer.named_modules()
        if isinstance(module, torch.nn.Linear)
        and (type(module).__name__.endswith("Router") or (is_mamba and name.endswith(".out_proj")))
    ]
    return [*model.frozen_towers, *unsupported]


def _reject_excluded_targets(model: PackedModel, targets: list[str]) -> None:
    excluded, names = _excluded_modules(model), dict(model.transformer.named_modules())
    inside = {name for name in names if is_inside(name, excluded)}
    for target in targets:
        if matches_any(target, inside) and not matches_any(target, names.keys() - inside):
            raise UserError(
                f"peft.target_modules has {target}, which is in a frozen tower or is a layer that "
                f"peft cannot adapt. Choose from {_choices(model)}."
            )


def adaptable_layers(model: PackedModel) -> list[str]:
    excluded = _excluded_modules(model)
    return [
        name
        for name, layer in model.transformer.named_modules()
        if any(len(full_shape(p)) == 2 for p in layer.parameters(recurse=False))
        and not (is_inside(name, excluded) or name.endswith("experts"))  # gpt-oss's have biases
    ]


def _expert_stacks(model: PackedModel) -> list[str]:
    """Returns the names of the weights that hold a matrix for each expert."""
    return [
        name
        for name, weight in model.transformer.named_parameters()
        if len(full_shape(weight)) == 3
        and name.rpartition(".")[0].endswith("experts")
        and not is_inside(name, model.frozen_towers)
    ]


def _choices(model: PackedModel) -> str:
    return _last_parts([*adaptable_layers(model), *_expert_stacks(model)])


def _last_parts(names: Iterable[str]) -> str:
    return ", ".join(sorted({name.rpartition(".")[2] for name in names}))
