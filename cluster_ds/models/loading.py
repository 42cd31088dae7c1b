"""Loads a model's weights onto the workers' devices, and hashes them."""

import copy
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
import xxhash
from transformers import AutoModelForCausalLM

from cluster_ds.config import Config, ModelConfig
from cluster_ds.console import log
from cluster_ds.data.loading import Data
from cluster_ds.data.tokenizer import Tokenizer
from cluster_ds.distributed.workers import Workers
from cluster_ds.distributed.zero import (
    allow_slow_float16,
    full_shape,
    gather_parameter,
    is_sharded,
    zero3_init,
)
from cluster_ds.errors import UserError
from cluster_ds.models import qlora
from cluster_ds.models.base_checkpoint import BaseCheckpoint, has_own_head, mark_untied
from cluster_ds.models.hub import hub_errors_as_user_errors, load_hf_config, locate_model, with_keys
from cluster_ds.models.lora import merge_adapter
from cluster_ds.models.packed.attention import attention_kernel
from cluster_ds.models.packed.liger import fused_forwards, uses_liger
from cluster_ds.models.packed.model import PackedModel
from cluster_ds.models.packed.recurrence import missing_packages
from cluster_ds.models.packed.support_check import length_dependent_positions, try_packing
from cluster_ds.models.quantised import DEQUANTISED_ON_LOAD, dequantising, quantisation_method
from cluster_ds.models.saved_adapter import SavedAdapter
from cluster_ds.models.towers import auto_classes, freeze_towers
from cluster_ds.run_summary import ADAPTER_MARK, FROZEN_TOWERS_MARK


@dataclass(frozen=True)
class DataRequirements:
    """What the model must support to take the data: its longest row and largest token id."""

    longest_row: int = 0
    largest_token: int = 0
    vocabulary: int = 0  # the size of the tokenizer's vocabulary

    @classmethod
    def of(cls, data: Data, tokenizer: Tokenizer) -> "DataRequirements":
        return cls(data.longest_row, data.largest_token, len(tokenizer.backend))


def choose_dtype(requested: str, device: torch.device) -> str:
    """Resolves `auto` to float32 on a CPU, and to bfloat16 or else float16 on a GPU."""
    if requested != "auto":
        return requested
    if device.type == "cpu":
        return "float32"
    return "bfloat16" if torch.cuda.is_bf16_supported(including_emulation=False) else "float16"


def load_model(
    config: Config,
    workers: Workers,
    requirements: DataRequirements | None = None,
    freezes_towers: bool = True,
    merges_adapter: bool = False,
    strict_adapter: bool = True,
) -> PackedModel:
    """Loads the model, and enables the packed forward pass if the architecture allows it.

    Under ZeRO-3 the weights are sharded as they load, so no device ever holds them all. Without
    `freezes_towers`, a multimodal model loads as it did for the runs of earlier releases.

    If `model.name` is an adapter, it is merged under `peft=none` or `merges_adapter`. Otherwise it
    stays an adapter, so that tuning goes on with it. `SavedAdapter.read` takes `strict_adapter`.
    """
    requirements = requirements or DataRequirements()
    folder = locate_model(config.model).adapter
    adapter = SavedAdapter.read(folder, strict_adapter) if folder else None
    dtype = getattr(torch, config.model.dtype)
    if dtype == torch.float16:
        allow_slow_float16()
    has_liger = uses_liger(workers.device)  # any warning comes before the slow load
    with zero3_init(config):
        causal_lm, base_checkpoint = _from_pretrained(config, dtype, workers, freezes_towers)
        if adapter and (rows := adapter.vocabulary(causal_lm)) > requirements.largest_token:
            requirements = DataRequirements(requirements.longest_row, rows - 1, rows)
        grew = _grow_embeddings(causal_lm, requirements)
    towers = freeze_towers(causal_lm) if freezes_towers else []
    if config.zero.stage < 3:
        causal_lm.to(workers.device)
    _reject_per_expert_modules(causal_lm, config)
    loaded_hash = None
    if adapter:
        parameters = causal_lm.named_parameters("causal_lm")  # as `PackedModel` names them
        loaded_hash = _hash(parameters, towers, workers) + ADAPTER_MARK + adapter.content_hash()

    fallback_reason = length_dependent_positions(causal_lm.config, requirements.longest_row)
    model = PackedModel(
        causal_lm,
        may_pack=not fallback_reason,
        may_share_prefixes=config.train.share_prefixes is not False,
        base_checkpoint=base_checkpoint,
        frozen_towers=towers,
        has_new_embeddings=grew,
        loaded_hash=loaded_hash,
    )
    if not model.uses_fast_path:
        fallback_reason = try_packing(model, config, workers, requirements.longest_row)

    extras = f", {attention_kernel(workers.device, dtype, causal_lm.config)} attention"
    if has_liger and model.patches and fused_forwards(model.decoder):
        extras += ", Liger"
    log.info(
        f"Loaded {config.model.name}: {_count_parameters(causal_lm):,} parameters, "
        f"{config.model.dtype}, {workers.count} × {workers.device.type}, ZeRO-{config.zero.stage}"
        + ("." if fallback_reason else f", packed rows{extras}.")
    )
    if towers:
        log.info(f"Text does not reach these parts, so they are frozen: {', '.join(towers)}.")
    if fallback_reason:
        cost = (
            ", which is exact but slower."
            if model.chunks_loss
            else " through its own forward, with full logits, which is exact but slower and needs "
            "more memory."
        )
        log.warning(
            f"This {causal_lm.config.model_type} model cannot take packed rows: {fallback_reason}. "
            f"Sequences go one at a time{cost}"
        )
    elif packages := missing_packages(model.decoder):
        say = log.warning if workers.device.type == "cuda" else log.info
        say(
            "The model's convolutions or recurrences run in PyTorch, a row at a time, which is "
            f"exact but slow and needs more memory. On a GPU, install {' and '.join(packages)}."
        )
    if config.train.share_prefixes is True and not model.shares_prefixes:
        log.warning(
            f"train.share_prefixes=true has no effect: this {causal_lm.config.model_type} model "
            "cannot take rows as a tree, so each is computed whole."
        )
    if adapter:
        with zero3_init(config):
            if merges_adapter or config.peft.method == "none":
                _merge_saved_adapter(model, adapter, with_keys(config.model).name_key)
            else:
                adapter.attach(model)
    return model


def _merge_saved_adapter(model: PackedModel, adapter: SavedAdapter, key: str) -> None:
    trainable = {name for name, p in model.transformer.named_parameters() if p.requires_grad}
    with model.temporarily_unpacked():
        adapter.attach(model, to_merge=True)
        merge_adapter(model, key)
    head = model.transformer.get_output_embeddings().weight  # it is new if the merge untied it
    for name, parameter in model.transformer.named_parameters():
        parameter.requires_grad_(name in trainable or parameter is head)


def hash_weights(model: PackedModel, workers: Workers) -> str:
    """Returns a hash of the weights as loaded, including their dtype. Checkpoints store it.

    Every rank must call this. If `model.name` is an adapter, its hash follows the base's after a +.
    """
    return model.loaded_hash or hash_parameters(model, workers)


def hash_parameters(model: PackedModel, workers: Workers) -> str:
    """Returns a hash of the parameters as they are now. Every rank must call this."""
    return _hash(model.named_parameters(), model.frozen_towers, workers)


def _hash(parameters: Iterable[tuple[str, Any]], frozen_towers: list[str], workers: Workers) -> str:
    hasher = xxhash.xxh3_128()
    for name, parameter in parameters:
        with gather_parameter(parameter) as value:
            if workers.is_main:
                hasher.update(f"{name} {value.dtype} {tuple(value.shape)}".encode())
                # Copy first: numpy() would pin the storage that ZeRO-3 is about to free.
                flat = value.to("cpu", copy=True).reshape(-1)
                hasher.update(flat.view(torch.uint8).numpy().data)
    mark = FROZEN_TOWERS_MARK if frozen_towers else ""
    return mark + workers.on_main(hasher.hexdigest)


def _count_parameters(causal_lm: Any) -> int:
    """Adds the parameters that ZeRO-3 has sharded, which transformers does not count.

    The count starts from transformers' own, which allows for two 4-bit weights in each byte.
    """
    sharded = (p.ds_numel - p.numel() for p in causal_lm.parameters() if hasattr(p, "ds_numel"))
    return causal_lm.num_parameters() + sum(sharded)


def _from_pretrained(
    config: Config, dtype: torch.dtype, workers: Workers, whole: bool
) -> tuple[Any, BaseCheckpoint | None]:
    options = qlora.loading_options(dtype, workers.device) if config.peft.method == "qlora" else {}
    hf_config, location = load_hf_config(config.model), locate_model(config.model)
    if quantisation_method(hf_config) in DEQUANTISED_ON_LOAD:
        options["config"] = dequantising(hf_config)
    trust = config.model.trust_remote_code
    classes = auto_classes(hf_config, trust) if whole else [AutoModelForCausalLM]
    load = partial(_load_with_first_class, classes, config.model, location.weights, dtype=dtype)

    causal_lm = load(**options)
    if is_sharded(causal_lm) and workers.on_main(
        partial(has_own_head, location.weights, hf_config, causal_lm)
    ):
        del causal_lm
        causal_lm = load(**options, config=mark_untied(copy.deepcopy(hf_config)))
    # Growing the embeddings, peft and every server go by the flag, and would drop an untied head.
    if not _has_ties(causal_lm):
        mark_untied(causal_lm.config)
        if config.peft.method != "none" and getattr(hf_config, "tie_word_embeddings", False):
            log.warning(
                f"{with_keys(config.model).as_given} has a head of its own, but its config.json "
                "says that the head is tied, so peft or vLLM may load the adapter wrongly. Serve "
                "an export, or set tie_word_embeddings to false in that file."
            )
    if location.hub_id:  # not the folder in the hub's cache, since a saved adapter records it
        causal_lm.name_or_path = causal_lm.config.name_or_path = location.hub_id

    qlora.disable_inference_repacking(causal_lm)
    if getattr(causal_lm, "is_quantized", False) and config.peft.method == "none":
        raise UserError(
            f"{with_keys(config.model).as_given} is quantised, so its weights cannot be "
            "tuned. Set peft=lora, or choose the unquantised model."
        )
    if not workers.is_main:  # only rank 0 saves
        return causal_lm, None
    with hub_errors_as_user_errors(config.model):
        return causal_lm, BaseCheckpoint.read(location, hf_config, causal_lm)


def _load_with_first_class(
    classes: list[Any], model: ModelConfig, location: str, **options: Any
) -> Any:
    """Loads the model with the first of `classes` for which the checkpoint has every weight."""
    for auto_class in classes:
        with hub_errors_as_user_errors(model), _explain_wrong_shapes():
            causal_lm, report = auto_class.from_pretrained(
                location,
                trust_remote_code=model.trust_remote_code,
                output_loading_info=True,
                # By default transformers fetches kernels from the hub, and reapplies them over our
                # patched forwards on every train().
                use_kernels=False,
                **options,
            )
        if not (missing := sorted(report["missing_keys"])):
            return causal_lm
        del causal_lm  # frees it before the next attempt
    fix = "Choose a checkpoint that has them all."
    if missing == ["lm_head.weight"]:
        fix += " If its head is the embedding, set tie_word_embeddings to true in its config.json."
    raise UserError(
        f"{with_keys(model).as_given} lacks {len(missing)} of a causal language model's weights, "
        f"such as {missing[0]}. {fix}"
    )


@contextmanager
def _explain_wrong_shapes() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        if "ignore_mismatched_sizes" in str(error):
            raise ValueError("its weights have other shapes than its config.json gives") from None
        raise


def _has_ties(causal_lm: Any) -> bool:
    every_use = list(causal_lm.named_parameters(remove_duplicate=False))
    return len(every_use) > len(list(causal_lm.parameters()))


def _grow_embeddings(causal_lm: Any, requirements: DataRequirements) -> bool:
    """Grows the embeddings if the data uses tokens they lack. Returns whether they grew.

    That happens when tokens were added to the tokenizer but not to the model.
    """
    rows = full_shape(causal_lm.get_input_embeddings().weight)[0]
    if requirements.largest_token < rows:
        return False
    size = max(requirements.vocabulary, requirements.largest_token + 1)
    log.warning(f"The data uses added tokens, so the embeddings grow from {rows:,} to {size:,}.")
    torch.manual_seed(0)  # fixed, because the job's seed must not affect cached row embeddings
    causal_lm.resize_token_embeddings(size)
    return True


def has_expert_modules(causal_lm: Any) -> bool:
    return any(
        name.endswith("experts") and isinstance(module, torch.nn.ModuleList | torch.nn.ModuleDict)
        for name, module in causal_lm.named_modules()
    )


def _reject_per_expert_modules(causal_lm: Any, config: Config) -> None:
    """Refuses a mixture of experts that has one module per expert, under ZeRO-2 and ZeRO-3.

    Ranks would call different experts, so their collectives would not match. transformers keeps all
    experts in one tensor, which is safe, but a model's remote code may not.
    """
    if has_expert_modules(causal_lm) and config.zero.stage >= 2:
        raise UserError(
            f"{with_keys(config.model).as_given} has a module for each expert. Workers would "
            f"call different ones and hang under zero.stage={config.zero.stage}. Set zero.stage=1."
        )
