"""Adds low-rank adapters (LoRA, DoRA) to a model, using peft."""

import re
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch

from cluster_ds.config import Config, PeftConfig
from cluster_ds.console import log
from cluster_ds.data.examples import Examples
from cluster_ds.data.tokenizer import Tokenizer
from cluster_ds.distributed.workers import Workers
from cluster_ds.distributed.zero import is_sharded, modify_parameters, zero3_init
from cluster_ds.errors import UserError, first_line
from cluster_ds.models.adapter_options import NEVER_MERGED
from cluster_ds.models.base_checkpoint import mark_untied
from cluster_ds.models.lora_linear import lora_forward
from cluster_ds.models.lora_targets import (
    adaptable_layers,
    matches_any,
    target_options,
    unusable_targets,
)
from cluster_ds.models.packed.model import PackedModel
from cluster_ds.models.qlora import import_bitsandbytes
from cluster_ds.models.token_rows import embedding_and_head, find_untrained_tokens
from cluster_ds.models.whole_modules import modules_to_save, named_by_endings


def add_adapter(
    model: PackedModel,
    config: Config,
    tuned_tokens: Sequence[int] | None = None,
    earlier_rules: bool = False,
) -> None:
    """Adds the adapter that a job trains, unless `peft=none`. Every rank must call this.

    By default, `tuned_tokens` are those of the adapter that the model was loaded with, if any.

    `earlier_rules` gives the parameters that earlier releases' checkpoints have. They left it to
    peft to find fused experts, and tuned a token's row in both the embedding and the head.
    """
    if config.peft.method == "none":
        return
    if tuned_tokens is None:
        tuned_tokens = model.tuned_tokens
    if earlier_rules:
        model.use_adapter_rows_in_both_layers()
    with zero3_init(config):
        add_lora(
            model,
            config.peft,
            config.seed,
            train_embeddings=model.has_new_embeddings,
            tuned_tokens=tuned_tokens,
            finds_experts=not earlier_rules,
        )


def add_lora(
    model: PackedModel,
    config: PeftConfig,
    seed: int,
    *,
    train_embeddings: bool = False,
    tuned_tokens: Sequence[int] = (),
    finds_experts: bool = True,
) -> None:
    """Adds adapters in place. They start at zero, so the model's outputs do not change.

    Row embeddings that were computed before the call therefore stay valid. A model that was loaded
    with an adapter keeps that one. With `train_embeddings`, the embeddings and the head are tuned
    whole, and otherwise only their rows for `tuned_tokens`.
    """
    was_fast = model.uses_fast_path
    if not model.has_adapter:
        _add_new_adapter(model, config, seed, finds_experts)
    _set_dropout(model.causal_lm, config.dropout)
    speed_up_adapters(model, was_fast)
    if train_embeddings:
        log.info("The embeddings and the head are tuned too, so that the added tokens are learnt.")
        if model.tuned_tokens:
            log.warning(
                "The adapter tuned single rows (trainable_token_indices). Its embeddings are not "
                "the base's, so from now on all of their rows are tuned."
            )
        model.train_embeddings()
    elif tuned_tokens:
        model.train_token_rows(tuned_tokens)


def speed_up_adapters(model: PackedModel, was_fast: bool) -> None:
    """Extends the model's patches to its adapters. `was_fast` is its path without them."""
    from peft.tuners.lora import Linear

    if model.patches:
        model.patches.narrow_last_layer()
        layers: list[Any] = [module for module in model.modules() if type(module) is Linear]
        plain = (m for m in layers if not (m.lora_variant or m.lora_bias["default"]))
        model.patches.replace({layer: partial(lora_forward, layer) for layer in plain})
    if was_fast and not model.uses_fast_path:
        log.warning("With an adapter on the head, rows go one at a time: exact, but slower.")


def untrained_tokens(
    model: PackedModel,
    config: PeftConfig,
    examples: Examples,
    tokenizer: Tokenizer,
    workers: Workers,
) -> list[int]:
    """Returns the tokens of `examples` that the adapter could not learn with their rows frozen.

    Every rank must call this.
    """
    _, head = embedding_and_head(model.transformer)
    if config.method == "none" or model.has_new_embeddings or _is_adapted(model, config, head):
        return []  # the head is tuned anyway
    added = [token for token in tokenizer.added_tags if token < model.vocabulary]
    found = find_untrained_tokens(model.transformer, examples.input_ids, added, workers)
    # Zeros also fill the gaps between the sources' tokens.
    if 0 in found and all(row.input_ids.all() for row in examples):
        found.remove(0)
    return found


def unreachable_tokens(model: PackedModel, config: PeftConfig, tokens: list[int]) -> list[int]:
    """Returns the `tokens` whose head rows stay frozen, since the embedding alone is adapted."""
    (embedding, lookup), (head, output) = embedding_and_head(model.transformer).items()
    frozen = [token for token in tokens if token not in model.adapter_rows.get(head, ())]
    if _is_adapted(model, config, embedding):
        return frozen
    if lookup.weight is output.weight:
        return []
    return [token for token in frozen if token in model.tuned_tokens]


def _is_adapted(model: PackedModel, config: PeftConfig, name: str) -> bool:
    layer = model.transformer.get_submodule(name)
    is_target = any(matches_any(target, [name]) for target in config.target_modules or ())
    is_whole = bool(named_by_endings([name], config.modules_to_save or ()))
    return is_target or is_whole or not isinstance(layer, torch.nn.Embedding | torch.nn.Linear)


def _add_new_adapter(
    model: PackedModel, config: PeftConfig, seed: int, finds_experts: bool
) -> None:
    import_bitsandbytes()
    from peft import LoraConfig

    lora = LoraConfig(
        r=config.r,
        lora_alpha=config.alpha,
        **target_options(model, config.target_modules, finds_experts),
        use_dora=config.method == "dora",
        use_rslora=config.use_rslora,
        modules_to_save=modules_to_save(model, config.modules_to_save),
        # Without a task, peft records the model's class. Its auto classes then load that one, and
        # not the bare decoder, in which the adapted layers have other names.
        task_type=None if model.frozen_towers else "CAUSAL_LM",
    )
    torch.manual_seed(seed)
    try:
        model.attach_adapter(lora)
    except ValueError as error:
        if "ParamWrapper" in str(error) and config.method == "dora":
            raise UserError(
                "peft=dora cannot adapt this model's experts, whose weights are fused. Set "
                "peft=lora, or name only attention layers in peft.target_modules."
            ) from None
        raise unusable_targets(model, config, first_line(error)) from None
    if model.frozen_towers:
        # Save full names. With short ones, peft would put the adapter on a bare decoder too, and
        # only warn that it found none of its weights.
        saved = model.causal_lm.peft_config["default"]
        saved.target_modules = set(model.causal_lm.targeted_module_names)


def merge_adapter(model: PackedModel, key: str = "model.name") -> None:
    """Merges any adapter into the weights, in place. Under ZeRO-3 every rank must call this.

    `key` is the one that the user gave the model as, for error messages.
    """
    transformer = model.transformer
    if not model.has_adapter:
        return
    if obstacle := merge_obstacle(model):
        raise UserError(
            f"The adapter cannot be merged into its base, because {obstacle}. Tune it with "
            "peft=lora, and load it with peft's AutoPeftModelForCausalLM."
        )
    if model.token_rows:
        model.token_rows.merge()
    layers = transformer.get_input_embeddings(), transformer.get_output_embeddings()
    embedding, head = (getattr(layer, "base_layer", layer) for layer in layers)
    if (embedding, head) != layers and embedding.weight is head.weight:
        if is_sharded(model):
            raise UserError(
                "Under zero.stage=3, an adapter on a tied head cannot be merged. Export the run "
                f"that made it, and give {key} that folder."
            )
        # The adapter targets the embedding or the head. Untie them, or the merge changes both.
        head.weight = torch.nn.Parameter(head.weight.detach().clone())
    if embedding.weight is not head.weight:
        mark_untied(transformer.config)
    if is_sharded(model):  # peft's own merge would not gather the weights
        for layer in transformer.modules():
            if hasattr(layer, "lora_A"):
                with modify_parameters(layer.parameters()):
                    layer.merge()
    model.unload_adapter(merge=not is_sharded(model))


def attention_layers(model: PackedModel) -> list[str] | None:
    """Returns the names of the attention projections, or None if none are found.

    These are the query, key, value and output projections, however the model names or fuses them.
    """
    names = adaptable_layers(model)
    found = (re.search(r"\w*(attn|attention)\.\w+$", name) for name in names)
    return sorted({match[0] for match in found if match}) or None


def merge_obstacle(model: PackedModel) -> str | None:
    """Returns the reason that the model's adapter cannot be merged into its weights, or None."""
    from peft.tuners.lora import LoraLayer

    if not model.has_adapter:
        return None
    for key in NEVER_MERGED:  # only earlier releases' runs have these
        if getattr(model.causal_lm.peft_config["default"], key):
            return f"it has {key}"
    for name, layer in model.transformer.named_modules():
        has_bias = isinstance(layer, LoraLayer) and layer.lora_bias["default"]
        if has_bias and layer.get_base_layer().bias is None:
            return f"it has lora_bias=True, and {name} has no bias to add that to"
    return None


def _set_dropout(peft_model: Any, rate: float) -> None:
    """Sets the dropout on the input of every adapter that has an input of its own.

    The adapters of fused experts and of their router have none: peft adds them to the weights, and
    refuses any `lora_dropout` beside them, also when it loads a saved adapter.
    """
    from peft.tuners.lora import LoraLayer, ParamWrapper

    settings = peft_model.peft_config["default"]
    if not (rate or settings.lora_dropout):
        return
    adapted = [module for module in peft_model.modules() if isinstance(module, LoraLayer)]
    with_input = [layer for layer in adapted if not isinstance(layer, ParamWrapper)]
    for layer in with_input:
        is_training = layer.lora_dropout["default"].training
        layer.lora_dropout["default"] = torch.nn.Dropout(rate).train(is_training)
    if len(with_input) == len(adapted):
        settings.lora_dropout = rate
    else:
        log.warning(
            f"peft.dropout={rate} applies to {len(with_input):,} of the {len(adapted):,} adapters. "
            "Those of the experts and routers are added to the weights, and have no input to drop."
        )
