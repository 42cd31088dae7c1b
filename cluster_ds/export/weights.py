"""Puts a run's trained weights back into one plain model, on the CPU."""

import copy
from typing import Any

import torch

from cluster_ds.config import Config
from cluster_ds.errors import UserError
from cluster_ds.export.source import Source
from cluster_ds.models.digest import weights_digest
from cluster_ds.models.forward import PackedModel
from cluster_ds.models.loading import Demands, load_model
from cluster_ds.models.lora import add_lora
from cluster_ds.training.engine_state import read_weights
from cluster_ds.workers import Workers


def tuned_model(source: Source, base: str | None, trust_remote_code: bool) -> Any:
    config = copy.deepcopy(source.config)
    config.zero.stage, config.zero.offload = 0, "none"
    config.model.name = base or config.model.name
    config.model.trust_remote_code = trust_remote_code
    model = _base(config, source)
    if getattr(model.transformer, "is_quantized", False):
        # The adapter was trained on these values. Merged into 4 bits, it would be rounded away.
        model.transformer.dequantize()
    if config.peft.method != "none":
        add_lora(model, config.peft, config.seed)
    if source.checkpoint:
        _load_trained(model, read_weights(source.checkpoint.path, source.config.zero.stage))
    else:
        model.causal_lm.load_adapter(source.folder.model, "default", autocast_adapter_dtype=False)
    return model.causal_lm if config.peft.method == "none" else _merged(model)


def _base(config: Config, source: Source) -> PackedModel:
    size = source.summary["vocabulary"]
    try:
        model = load_model(config, Workers(), Demands(largest_token=size - 1, vocabulary=size))
    except UserError as error:
        fix = "\nIf the base model has moved, give it with base=FOLDER."
        text = str(error).replace("model.trust_remote_code", "trust_remote_code")
        raise UserError(text + fix) from None
    # Random rows for added tokens, and the rounding to 4 bits, depend on the device.
    can_tell = config.peft.method in ("lora", "dora") and not model.grew_vocabulary
    if can_tell and weights_digest(model, Workers()) != source.summary["inputs"]["model"]:
        raise UserError(
            f"{config.model.name} no longer has the weights that the adapter was trained on. "
            "Give the original with base=FOLDER."
        )
    return model


def _load_trained(model: PackedModel, weights: dict[str, torch.Tensor]) -> None:
    for name, parameter in model.named_parameters():
        if parameter.requires_grad:
            if name not in weights or weights[name].shape != parameter.shape:
                raise UserError(
                    f"The checkpoint does not fit the base model, at {name}. "
                    "Give the original with base=FOLDER."
                )
            parameter.data.copy_(weights[name])


def _merged(model: PackedModel) -> Any:
    transformer = model.transformer
    ends = transformer.get_input_embeddings(), transformer.get_output_embeddings()
    embedding, head = (getattr(layer, "base_layer", layer) for layer in ends)
    if (embedding, head) != ends and embedding.weight is head.weight:
        # The adapter changed one of the two, and merging into a shared matrix would change both.
        head.weight = torch.nn.Parameter(head.weight.detach().clone())
        transformer.config.tie_word_embeddings = False
    return model.causal_lm.merge_and_unload()
