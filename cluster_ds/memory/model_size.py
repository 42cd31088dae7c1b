"""Counts a model's weights and the widths of its layers, without loading it."""

import re
from dataclasses import dataclass, replace
from typing import Any

import torch
from transformers.modeling_layers import GradientCheckpointingLayer
from transformers.pytorch_utils import Conv1D

from cluster_ds.config import ModelConfig, PeftConfig
from cluster_ds.errors import UserError, first_line
from cluster_ds.models.base_checkpoint import has_own_head, mark_untied
from cluster_ds.models.hub import hub_errors_as_user_errors, load_hf_config, model_files, with_keys
from cluster_ds.models.loading import has_expert_modules
from cluster_ds.models.lora_targets import DEFAULT_TARGETS, with_current_names
from cluster_ds.models.packed.architectures import (
    KNOWN_ARCHITECTURES,
    PATCHED_ARCHITECTURES,
    architecture,
    body_and_decoder_names,
)
from cluster_ds.models.packed.liger import fusable_parts
from cluster_ds.models.quantised import DEQUANTISED_ON_LOAD, quantisation_method, quantisation_of
from cluster_ds.models.supported_settings import tile_obstacle
from cluster_ds.models.towers import auto_classes, find_towers, is_inside
from cluster_ds.models.whole_modules import named_by_endings, weights_by_module

_FEED_FORWARD = re.compile(r"mlp|feed_forward|ffn|moe|expert|\bfc\d")
_ROUNDING_LAST = ("Gemma", "GptOss", "Olmo2", "Olmo3", "Qwen3Next", "Qwen3_5")


class UnknownSize(UserError):
    """The model cannot be built without its weights. It may load all the same."""


@dataclass(frozen=True)
class Matrix:
    """The weight of a linear layer, with all of its like in the other layers and experts."""

    name: str  # of the first
    inputs: int
    outputs: int
    copies: int
    uses: float  # how many of the copies a token goes through, on average
    is_linear: bool  # bitsandbytes quantises only these

    @property
    def size(self) -> int:
        return self.copies * self.inputs * self.outputs

    @property
    def rank_factor(self) -> int:
        """peft doubles the rank where a stack of experts holds two projections in one."""
        return 2 if not self.is_linear and self.name.endswith("gate_up_proj") else 1

    @property
    def is_feed_forward(self) -> bool:
        return bool(_FEED_FORWARD.search(self.name))


@dataclass(frozen=True, eq=False)
class ModelSize:
    """Counts are of elements, not bytes. A tied weight counts once."""

    settings: Any  # the text decoder's config
    parameters: int
    tower_parameters: int  # these are frozen
    tower_matrices: int  # the part of them that is in linear layers
    largest_tensor: int
    modules: dict[str, int]  # the weights within each module outside the towers, by its name
    embedding_name: str
    head_name: str
    matrices: tuple[Matrix, ...]  # of the text decoder, without the embeddings and the head
    layers: int
    width: int
    vocabulary: int
    norms: float  # of the whole width, in each layer
    normed_heads: float  # the width of a layer's queries and keys, if they have norms of their own
    has_rms_norms: bool  # transformers computes these step by step, in float32
    norms_round_last: bool  # they multiply by their weights in float32 too
    has_dropout: bool
    is_tied: bool
    has_expert_modules: bool
    adapts_stacks: bool  # the default targets include the stacks of experts
    is_known: bool  # the tests cover its architecture, with packed rows
    checkpoints_layers: bool  # each layer can be told to recompute its activations
    tiles_mlps: bool
    fused: frozenset[str]  # what Liger has kernels for: see `fusable_parts`
    stored_dtype: str | None
    is_quantised: bool  # the checkpoint is
    stored_bits: int | None  # of each linear layer's weights, if they stay quantised in memory

    @classmethod
    def read(cls, config: ModelConfig) -> "ModelSize":
        """Builds the model on the meta device, where tensors have shapes but no storage."""
        hf_config, trust = load_hf_config(config), config.trust_remote_code
        auto_class = auto_classes(hf_config, trust)[0]
        stored_dtype = hf_config.dtype and str(hf_config.dtype).removeprefix("torch.")

        def build(settings: Any) -> Any:
            with torch.device("meta"):
                return auto_class.from_config(settings, trust_remote_code=trust)

        try:
            with hub_errors_as_user_errors(config):
                model = build(hf_config)
                if has_own_head(model_files(config), hf_config, model):
                    model = build(mark_untied(hf_config))
            return cls._of(model, stored_dtype)
        except UserError:
            raise
        except Exception as error:  # a model's own code may need real tensors, or anything else
            raise UnknownSize(
                f"{with_keys(config).as_given} cannot be sized from its config.json: "
                f"{first_line(error).rstrip('.')}."
            ) from None

    @classmethod
    def _of(cls, model: Any, stored_dtype: str | None) -> "ModelSize":
        hf_config = model.config
        embedding, head = model.get_input_embeddings(), model.get_output_embeddings()
        text_config, towers = hf_config.get_text_config(), find_towers(model)
        sizes = {name: parameter.numel() for name, parameter in model.named_parameters()}
        matrices = _find_matrices(model, getattr(text_config, "num_experts_per_tok", None) or 1)
        vocabulary, width = embedding.weight.shape
        norms = [
            module
            for name, module in model.named_modules()
            if "Norm" in type(module).__name__ and not is_inside(name, towers)
            if getattr(getattr(module, "weight", None), "shape", None) == (width,)
        ]
        normed = {
            name.removesuffix("norm") + "proj"
            for name, _ in model.named_modules()
            if name.endswith(("q_norm", "k_norm")) and not is_inside(name, towers)
        }
        names = {module: name for name, module in model.named_modules()}
        layers = getattr(text_config, "num_hidden_layers", None) or 1
        decoder = model.get_submodule(body_and_decoder_names(model)[1])
        return cls(
            settings=text_config,
            parameters=sum(sizes.values()),
            tower_parameters=sum(n for name, n in sizes.items() if is_inside(name, towers)),
            tower_matrices=sum(m.size for m in matrices if is_inside(m.name, towers)),
            largest_tensor=max(sizes.values()),
            modules=weights_by_module(model, towers),
            embedding_name=names[embedding],
            head_name=names[head],
            matrices=tuple(m for m in matrices if not is_inside(m.name, towers)),
            layers=layers,
            width=getattr(text_config, "hidden_size", None) or width,
            vocabulary=vocabulary,
            norms=len(norms) / layers,
            normed_heads=sum(m.uses * m.outputs for m in matrices if m.name in normed) / layers,
            has_rms_norms=not all(isinstance(norm, torch.nn.LayerNorm) for norm in norms),
            norms_round_last=any(type(n).__name__.startswith(_ROUNDING_LAST) for n in norms),
            has_dropout=any(isinstance(m, torch.nn.Dropout) and m.p for m in model.modules()),
            is_tied=embedding.weight is head.weight,
            has_expert_modules=has_expert_modules(model),
            adapts_stacks=not all(m.is_linear for m in matrices) and _adapts_stacks(model),
            is_known=architecture(model) in KNOWN_ARCHITECTURES,
            checkpoints_layers=model.supports_gradient_checkpointing
            and any(isinstance(m, GradientCheckpointingLayer) for m in decoder.modules()),
            tiles_mlps=not tile_obstacle(decoder),
            fused=fusable_parts(decoder)
            if architecture(model) in PATCHED_ARCHITECTURES
            else frozenset(),
            stored_dtype=stored_dtype,
            is_quantised=bool(quantisation_of(hf_config)),
            stored_bits=_stored_bits(hf_config),
        )

    def adapted(self, peft: PeftConfig) -> list[Matrix]:
        """Returns the matrices that get an adapter."""
        if peft.method == "none":
            return []
        if not peft.target_modules:
            return [matrix for matrix in self.matrices if matrix.is_linear or self.adapts_stacks]
        endings = tuple(f".{target}" for target in peft.target_modules)
        return [matrix for matrix in self.matrices if f".{matrix.name}".endswith(endings)]

    def adapter_parameters(self, peft: PeftConfig) -> int:
        """Counts its matrices, and its copies of whole modules.

        If no target is a matrix of the layers, the adapter is taken to be on the head.
        """
        if peft.method == "none":
            return 0
        magnitudes = peft.method == "dora"
        low_rank = sum(
            m.copies * (peft.r * m.rank_factor * (m.inputs + m.outputs) + magnitudes * m.outputs)
            for m in self.adapted(peft)
        ) or peft.r * (self.vocabulary + self.width)
        return low_rank + sum(self.modules[name] for name in self._tuned_whole(peft))

    def tuned_parameters(self, peft: PeftConfig) -> int:
        return self.adapter_parameters(peft) or self.parameters - self.tower_parameters

    def tuned_embeddings(self, peft: PeftConfig) -> int:
        is_tuned = peft.method == "none" or is_inside(self.embedding_name, self._tuned_whole(peft))
        return self.vocabulary * self.width if is_tuned else 0

    def tunes_head(self, peft: PeftConfig) -> bool:
        return peft.method == "none" or self.head_name in self._tuned_whole(peft)

    def _tuned_whole(self, peft: PeftConfig) -> list[str]:
        return named_by_endings(self.modules, peft.modules_to_save) if peft.modules_to_save else []


def _adapts_stacks(model: Any) -> bool:
    if model.config.model_type in DEFAULT_TARGETS:
        return True
    return bool(with_current_names(model, {"target_modules": "all-linear"}).target_parameters)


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
                    if getattr(module, "is_transposed", False):
                        inputs, outputs = outputs, inputs
                    found.append(Matrix(part, inputs, outputs, copies, experts_per_token, False))
    return _merged(found)


def _merged(matrices: list[Matrix]) -> list[Matrix]:
    """Advice takes thousands of estimates, and so must not go through every layer in each."""
    alike: dict[tuple[str, int, int], list[Matrix]] = {}
    for matrix in matrices:
        key = re.sub(r"\.\d+\.", ".", matrix.name), matrix.inputs, matrix.outputs
        alike.setdefault(key, []).append(matrix)
    return [
        replace(group[0], copies=sum(m.copies for m in group), uses=sum(m.uses for m in group))
        for group in alike.values()
    ]


def _stored_bits(hf_config: Any) -> int | None:
    if quantisation_method(hf_config) in (None, *DEQUANTISED_ON_LOAD):
        return None
    settings = quantisation_of(hf_config)
    return settings.get("bits") or (8 if settings.get("load_in_8bit") else 4)
