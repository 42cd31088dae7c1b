"""Finds and freezes the parts of a model that text never reaches, such as a vision tower.

"Tower" stands for all of them: the vision and audio encoders, and their projectors.
"""

from collections.abc import Iterable, Iterator
from typing import Any

import torch
from transformers import (
    MODEL_FOR_CAUSAL_LM_MAPPING,
    MODEL_FOR_MULTIMODAL_LM_MAPPING,
    AutoModelForCausalLM,
    AutoModelForMultimodalLM,
)


def is_multimodal(hf_config: Any) -> bool:
    """Whether the configuration is that of a text decoder with towers beside it."""
    is_listed = type(hf_config) in MODEL_FOR_MULTIMODAL_LM_MAPPING
    has_parts = hf_config.get_text_config() is not hf_config
    return (is_listed or has_parts) and not hf_config.is_encoder_decoder


def auto_classes(hf_config: Any, trust_remote_code: bool) -> list[Any]:
    """Returns the classes that may load the model, with the one that loads most of it first.

    `AutoModelForCausalLM` gives only the decoder of some multimodal models, and refuses others. It
    comes second for a checkpoint from which the towers were removed.
    """
    has_own_code = trust_remote_code and "AutoModelForCausalLM" in getattr(
        hf_config, "auto_map", ()
    )
    whole = MODEL_FOR_MULTIMODAL_LM_MAPPING.get(type(hf_config), None)
    causal = MODEL_FOR_CAUSAL_LM_MAPPING.get(type(hf_config), None)
    if has_own_code or whole in (None, causal) or not is_multimodal(hf_config):
        return [AutoModelForCausalLM]
    if causal:
        return [AutoModelForMultimodalLM, AutoModelForCausalLM]
    return [AutoModelForMultimodalLM]


def find_towers(causal_lm: Any) -> list[str]:
    """Returns the names of the outermost modules and parameters that are not part of the decoder.

    The decoder counts with its embeddings and its head. A few models keep an encoder inside the
    decoder, where it is known by having one of the other sub-configurations.
    """
    hf_config = causal_lm.config
    if not is_multimodal(hf_config):
        return []
    text_config = hf_config.get_text_config()
    others = {type(getattr(hf_config, name, None)) for name in hf_config.sub_configs}
    others -= {type(text_config), type(hf_config), type(None)}
    ends = causal_lm.get_input_embeddings(), causal_lm.get_output_embeddings()
    text_modules = {causal_lm.get_decoder(), *ends}

    def search(module: torch.nn.Module, prefix: str, in_text: bool) -> Iterator[str]:
        in_text = in_text or module in text_modules
        if not in_text:
            yield from (prefix + name for name, _ in module.named_parameters(recurse=False))
        for name, child in module.named_children():
            is_encoder = in_text and type(getattr(child, "config", None)) in others
            if (in_text and not is_encoder) or not text_modules.isdisjoint(child.modules()):
                yield from search(child, f"{prefix}{name}.", in_text)
            elif child.state_dict():
                yield prefix + name

    return list(search(causal_lm, "", in_text=False))


def freeze_towers(causal_lm: Any) -> list[str]:
    """Freezes the towers, and returns their names.

    Text gives a tower no gradient, but ZeRO would still keep optimiser state for it and decay it.
    """
    towers = find_towers(causal_lm)
    for name, parameter in causal_lm.named_parameters():
        if is_inside(name, towers):
            parameter.requires_grad_(False)
    return towers


def is_inside(name: str, towers: Iterable[str]) -> bool:
    """Whether the module or tensor called `name` is one of `towers`, or a part of one."""
    return any(f"{name}.".startswith(f"{tower}.") for tower in towers)
