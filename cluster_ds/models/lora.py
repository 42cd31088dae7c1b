"""Adds low-rank adapters (LoRA, DoRA) to a model, using peft."""

import re
from functools import partial
from typing import Any

import torch

from cluster_ds.config import PeftConfig
from cluster_ds.console import log
from cluster_ds.distributed.zero import full_shape
from cluster_ds.errors import UserError, first_line
from cluster_ds.models.packed.model import PackedModel
from cluster_ds.models.qlora import import_bitsandbytes


def add_lora(model: PackedModel, config: PeftConfig, seed: int) -> None:
    """Adds adapters in place. They start at zero, so the model's outputs do not change.

    Row embeddings that were computed before the call therefore stay valid.
    """
    import_bitsandbytes()
    from peft import LoraConfig, get_peft_model
    from peft.tuners.lora import Linear

    lora = LoraConfig(
        r=config.r,
        lora_alpha=config.alpha,
        lora_dropout=config.dropout,
        target_modules=config.target_modules or "all-linear",
        use_dora=config.method == "dora",
        task_type="CAUSAL_LM",
    )
    was_fast = model.uses_fast_path
    torch.manual_seed(seed)
    try:
        # Keep the adapter in the model's dtype. DeepSpeed holds float32 master weights anyway, and
        # ZeRO-3 cannot gather two dtypes at once.
        model.causal_lm = get_peft_model(model.causal_lm, lora, autocast_adapter_dtype=False)
    except ValueError as error:
        layers = {
            name.rpartition(".")[2] for name, module in model.named_modules() if _has_matrix(module)
        }
        raise UserError(
            f"peft.target_modules={config.target_modules} cannot be used: {first_line(error)} "
            f"This model has {', '.join(sorted(layers))}."
        ) from None
    if model.patches:
        model.patches.narrow_last_layer()
        if config.method == "lora":
            adapted = (m for m in model.modules() if type(m) is Linear)
            model.patches.replace({layer: partial(_lora_forward, layer) for layer in adapted})
    if was_fast and not model.uses_fast_path:
        log.warning("With an adapter on the head, rows go one at a time: exact, but slower.")
    if model.grew_vocabulary:
        log.info("The embeddings and the head are tuned too, so that the added tokens are learnt.")
        for layer in (
            model.transformer.get_input_embeddings(),
            model.transformer.get_output_embeddings(),
        ):
            layer.weight.requires_grad_(True)


def merge_adapter(model: PackedModel) -> Any:
    """Returns a plain transformers model, with the adapter merged in if there is one."""
    transformer = model.transformer
    if model.causal_lm is transformer:
        return transformer
    layers = transformer.get_input_embeddings(), transformer.get_output_embeddings()
    embedding, head = (getattr(layer, "base_layer", layer) for layer in layers)
    if (embedding, head) != layers and embedding.weight is head.weight:
        # The adapter targets the embedding or the head. Untie them, or the merge changes both.
        head.weight = torch.nn.Parameter(head.weight.detach().clone())
        transformer.config.tie_word_embeddings = False
    return model.causal_lm.merge_and_unload()


def attention_layers(model: PackedModel) -> list[str] | None:
    """Returns the names of the attention projections, or None if none are found.

    These are the query, key, value and output projections, however the model names or fuses them.
    """
    names = (name for name, module in model.transformer.named_modules() if _has_matrix(module))
    found = (re.search(r"\w*(attn|attention)\.\w+$", name) for name in names)
    return sorted({match[0] for match in found if match}) or None


def _lora_forward(layer: Any, states: torch.Tensor) -> torch.Tensor:
    """Computes peft's LoRA forward, but scales the low-rank activations, which are smaller."""
    low_rank = layer.lora_A.default(layer.lora_dropout.default(states)) * layer.scaling["default"]
    return layer.base_layer(states) + layer.lora_B.default(low_rank)


def _has_matrix(module: torch.nn.Module) -> bool:
    return any(len(full_shape(p)) == 2 for p in module.parameters(recurse=False))
