"""Says which options of a saved adapter are known to train as they do under peft. No other does.

A job calls the adapted layers, but not peft's wrapper around the model, and it packs rows. The
tests walk the fields of the installed `LoraConfig`, and compare each trained one with peft.
"""

from dataclasses import asdict
from pathlib import Path
from typing import Any

from cluster_ds.console import log
from cluster_ds.errors import UserError

MERGE_FIRST = "Merge it into its base with peft's merge_and_unload, and give that model."
_ONLY_PEFT = "It cannot be merged either, so only peft itself can tune it further."

TRAINED = frozenset(
    """
    r lora_alpha lora_dropout rank_pattern alpha_pattern use_rslora use_dora use_bdlora use_qalora
    qalora_group_size target_modules target_parameters exclude_modules layers_to_transform
    layers_pattern fan_in_fan_out bias lora_bias modules_to_save trainable_token_indices
    ensure_weight_tying init_lora_weights
    """.split()  # noqa: SIM905
)

# These describe the adapter, or count only beside another option. Old releases of peft wrote
# `merge_weights`.
WITHOUT_EFFECT = frozenset(
    """
    peft_type peft_version task_type auto_mapping base_model_name_or_path revision inference_mode
    runtime_config megatron_core loftq_config eva_config corda_config astra_config lora_ga_config
    merge_weights
    """.split()  # noqa: SIM905
)

# Why an adapter that loads and merges rightly cannot be tuned further.
ONLY_MERGED = {
    "velora_config": "its gradient depends on which rows share a batch",
    "monteclora_config": "it trains with a loss of its own",
    "kasa_config": "it trains with a loss of its own",
}

NEVER_MERGED = {
    "alora_invocation_tokens": f"It is active on only a part of each row. {_ONLY_PEFT}",
    "arrow_config": f"It routes between other adapters. {_ONLY_PEFT}",
    "layer_replication": f"It adds layers that share the base's weights. {_ONLY_PEFT}",
}
REFUSED = {**NEVER_MERGED, "megatron_config": f"It needs Megatron's layers. {MERGE_FIRST}"}

# The initialisations that leave the base's weights alone, and the two whose change to them peft
# repeats exactly whenever it loads the adapter.
_REPEATABLE = (True, False, "gaussian", "eva", "orthogonal", "nora", "mica", "pissa", "olora")


class RefusedOption(UserError):
    """An adapter is whole, but has an option that is not known to work here."""


def reject_option(folder: Path, option: str, cause: str, strict: bool) -> None:
    """Raises. Without `strict` it warns, so that what an earlier release has trained opens."""
    if strict:
        raise RefusedOption(f"The adapter in {folder} has {option}. {cause}")
    log.warning(
        f"The adapter in {folder} has {option}, which an earlier release accepted and may have "
        "trained wrongly. Evaluate the model before you use it."
    )


def reject_unknown_options(options: dict[str, Any], folder: Path, strict: bool) -> None:
    """Raises unless the content of an adapter_config.json is known to load rightly."""
    from peft import LoraConfig

    if (kind := options.get("peft_type")) != "LORA":
        raise UserError(
            f"The adapter in {folder} is not a LoRA adapter, but {kind}. If peft can merge it into "
            "its base with merge_and_unload, give that model."
        )
    known, defaults = TRAINED | WITHOUT_EFFECT | ONLY_MERGED.keys(), asdict(LoraConfig())
    for key, value in options.items():
        if key == "init_lora_weights" and value not in _REPEATABLE:
            cause = (
                "That may have changed the base's weights, in a way that loading cannot repeat. If "
                "base_model_name_or_path names the weights that it was trained on, set "
                "init_lora_weights to true in its adapter_config.json."
            )
        elif key in known or value == defaults.get(key) or not (value or key in defaults):
            continue
        elif key in REFUSED:
            cause = REFUSED[key]
        else:
            cause = (
                "That option is unknown here. If it does not change what the adapter computes, "
                f"delete it from adapter_config.json. Or: {MERGE_FIRST}"
            )
        reject_option(folder, f"{key}={value}", cause, strict)


def reject_untrainable_options(settings: Any, folder: Path) -> None:
    for key, cause in ONLY_MERGED.items():
        if getattr(settings, key):
            raise RefusedOption(
                f"The adapter in {folder} has {key}, and cannot be tuned further, because {cause}. "
                "Set peft=none to merge it into its base and tune all weights."
            )
