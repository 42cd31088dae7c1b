"""Counts a model's weights and the widths of its layers, from its config.json alone."""

import re
from dataclasses import dataclass
from typing import Any

import torch
from transformers.pytorch_utils import Conv1D

from cluster_ds.config import ModelConfig
from cluster_ds.errors import UserError
from cluster_ds.models.hub import hub_errors_as_user_errors, load_hf_config
from cluster_ds.models.loading import has_expert_modules
from cluster_ds.models.towers import auto_classes, find_towers, is_inside

_FEED_FORWARD = re.compile(r"mlp|feed_forward|ffn|moe|expert|\bfc\d")


@dataclass(frozen=True)
class Matrix:
    """The weight of a linear layer, or the stacked weights of a layer's experts."""

    name: str
    inputs: int
    outputs: int
    copies: int  # the experts in the stack, or 1
    uses: float  # how many of the copies a token goes through, on average
    is_linear: bool  # bitsandbytes quantises only these

    @property
    def size(self) -> int:
        return self.copies * self.inputs * self.outputs

    @property
    def is_feed_forward(self) -> bool:
        return bool(_FEED_FORWARD.search(self.name))


@dataclass(frozen=True)
class ModelSize:
    """Counts are of elements, not bytes. A tied weight counts once."""

    parameters: int
    tower_parameters: int  # these are frozen
    tower_matrices: int  # the part of them that is in linear layers
    largest_tensor: int
    matrices: tuple[Matrix, ...]  # of the text decoder, without the embeddings and the head
    layers: int
    width: int
    vocabulary: int
    is_tied: bool
    has_expert_modules: bool
    stored_bits: int | None  # of each linear layer's weights, if the checkpoint is quantised

    @classmethod
    def read(cls, config: ModelConfig) -> "ModelSize":
        """Builds the model on the meta device, where tensors have shapes but no storage."""
        hf_config, trust = load_hf_config(config), config.trust_remote_code
        with hub_errors_as_user_errors(config), torch.device("meta"):
            model = auto_classes(hf_config, trust)[0].from_config(
                hf_config, trust_remote_code=trust
            )
        embedding, head = model.get_input_embeddings(), model.get_output_embeddings()
        if head is None:
            raise UserError(
                f"model.name={config.name} has no head. Choose a causal language model."
            )
        text_config, towers = hf_config.get_text_config(), find_towers(model)
        sizes = {name: parameter.numel() for name, parameter in model.named_parameters()}
        matrices = _find_matrices(model, getattr(text_config, "num_experts_per_tok", None) or 1)
        vocabulary, width = embedding.weight.shape
        return cls(
            parameters=sum(sizes.values()),
            tower_parameters=sum(n for name, n in sizes.items() if is_inside(name, towers)),
            tower_matrices=sum(m.size for m in matrices if is_inside(m.name, towers)),
            largest_tensor=max(sizes.values()),
            matrices=tuple(m for m in matrices if not is_inside(m.name, towers)),
            layers=getattr(text_config, "num_hidden_layers", None) or 1,
            width=getattr(text_config, "hidden_size", None) or width,
            vocabulary=vocabulary,
            is_tied=embedding.weight is head.weight,
            has_expert_modules=has_expert_modules(model),
            stored_bits=_stored_bits(getattr(hf_config, "quantization_config", None)),
        )


def _find_matrices(model: Any, experts_per_token: int) -> list[Matrix]:
    head, found = model.get_output_embeddings(), []
    for name, module in model.named_modules():
        if isinstance(module, torch.nn.Linear | Conv1D) and module is not head:
            shape = module.weight.shape
            inputs, outputs = shape if isinstance(module, Conv1D) else reversed(shape)
            listed = re.match(r"(.*experts)\.\w*\d+\.", name)
            uses = experts_per_token / len(model.get_submodule(listed[1])) if listed else 1
            found.append(Matrix(name, inputs, outputs, 1, uses, is_linear=True))
        elif name.endswith("experts"):
            for part, stack in module.named_parameters(name, recurse=False):
                if stack.dim() == 3:
                    copies, outputs, inputs = stack.shape
                    found.append(Matrix(part, inputs, outputs, copies, experts_per_token, False))
    return found


def _stored_bits(quantisation: Any) -> int | None:
    if not quantisation:
        return None
    settings = quantisation if isinstance(quantisation, dict) else quantisation.to_dict()
    is_8_bit = settings.get("load_in_8bit") or "fp8" in str(settings.get("quant_method"))
    return settings.get("bits") or (8 if is_8_bit else 4)
