"""Finds values that have the right type but cannot work. This needs neither torch nor a model."""

from collections.abc import Iterable, Iterator
from operator import attrgetter
from typing import Any

from cluster_ds.config.fields import AUTO, format_value, settings_of, with_overrides
from cluster_ds.config.schema import Config, DataConfig, SelectionConfig
from cluster_ds.errors import combine_problems


def rule_problems(settings: object) -> Iterator[str]:
    """Yields a message for each value that breaks its own rule."""
    schema: type = type(settings)
    for key, setting in settings_of(schema).items():
        value = attrgetter(key)(settings)
        if setting.rule and value is not None and not setting.rule.accepts(value):
            yield f"{key}={value} cannot be used. Give {setting.rule.wanted}."


def check_settings(settings: object, shared: dict[str, Any], more: Iterable[str] = ()) -> None:
    """Raises one error for all the problems of a command's own and shared keys, and for `more`."""
    training = with_overrides(Config(), shared)
    if problems := [*rule_problems(settings), *value_problems(training), *more]:
        raise combine_problems(problems)


def value_problems(config: Config) -> Iterator[str]:
    """Yields a message for each value that breaks its rule or conflicts with another."""
    yield from rule_problems(config)
    yield from _data_conflicts(config.data)
    yield from _selection_conflicts(config.selection)
    yield from _training_conflicts(config)


def _data_conflicts(data: DataConfig) -> Iterator[str]:
    n_paths = len(data.path) if isinstance(data.path, list) else 1
    if data.weights and len(data.weights) != n_paths:
        yield (
            f"data.weights={format_value(data.weights)} has {len(data.weights)} shares, but "
            f"data.path lists {n_paths}. Give one share for each, as in "
            "data.path=[a.jsonl,b.jsonl] data.weights=[0.7,0.3]."
        )


def _training_conflicts(config: Config) -> Iterator[str]:
    optimizer, zero, train = config.optimizer, config.zero, config.train
    selection = config.selection
    if train.watches_loss:
        key = "train.patience" if train.patience else "train.keep_best"
        if not (config.data.holdout or config.data.eval_path):
            yield f"{key} needs held-out rows. Set data.holdout or data.eval_path."
        if train.eval_every == 0 and not train.evals_per_epoch:
            yield f"{key} needs losses during training. Raise train.eval_every, or leave it out."
    if optimizer.lr == AUTO and not selection.plan and selection.traits.needs_rate(selection):
        yield (
            f"optimizer.lr=auto cannot be used with selection={selection.method}, whose warm-up "
            "needs the rate before the trials have any rows. Run `cluster-ds select` with a number "
            "first, and give its folder as selection.plan."
        )
    if optimizer.traits.zero_conflict and zero.stage in (1, 2, 3):
        yield (
            f"optimizer={optimizer.name} cannot be used with zero.stage={zero.stage}: "
            f"{optimizer.traits.zero_conflict}. "
            "Set zero.stage=0 (with peft=lora if memory is short), or optimizer=adamw."
        )
    if optimizer.traits.zero_conflict and zero.stage == AUTO and zero.offload == "cpu":
        yield (
            f"optimizer={optimizer.name} cannot be used with zero.offload=cpu, which needs a stage "
            f"above 0: {optimizer.traits.zero_conflict}. Set zero.offload=none, or optimizer=adamw."
        )
    if not optimizer.traits.has_weight_decay and optimizer.weight_decay > 0:
        yield (
            f"optimizer.weight_decay={optimizer.weight_decay} cannot be used with "
            f"optimizer={optimizer.name}, which is plain. Set it to 0, or choose optimizer=adamw."
        )
    if config.peft.method == "qlora" and zero.stage == 3:
        yield (
            "peft=qlora cannot be used with zero.stage=3, which cannot shard 4-bit weights. "
            "Set zero.stage=2, or peft=lora."
        )
    if config.peft.method != "none" and config.peft.modules_to_save and zero.stage == 3:
        yield (
            "peft.modules_to_save cannot be used with zero.stage=3, because peft copies those "
            "modules, and they are sharded by then. Set zero.stage=2."
        )
    if zero.offload == "cpu" and zero.stage == 0:
        yield (
            "zero.offload=cpu cannot be used with zero.stage=0, which has no partitions to "
            "offload. Set zero.stage to 1, 2 or 3, or zero.offload=none."
        )


def _selection_conflicts(selection: SelectionConfig) -> Iterator[str]:
    sizes = [
        f"selection.{key}={value}"
        for key in ("r", "budget", "budget_tokens")
        if (value := getattr(selection, key)) is not None
    ]
    if len(sizes) > 1:
        yield (
            f"{sizes[0]} and {sizes[1]} both say how many rows to keep. "
            "Leave one out, or set it to null."
        )
    if selection.plan:
        return
    if selection.pool and selection.size[0] == "r" and not selection.traits.keeps_all_rows:
        yield (
            f"selection.pool={selection.pool} is a multiple of the budget, which selection.r "
            "leaves open until every row is clustered. Set selection.budget or budget_tokens."
        )
    if selection.resample and not selection.traits.can_resample:
        yield (
            f"selection.resample=true cannot be used with selection={selection.method}, which "
            "chooses once. Set it to false, or use selection=cluster, balanced or random."
        )
    if selection.traits.finds_groups and (selection.r or 1) < 1:
        yield (
            f"selection.r={selection.r} cannot be used with selection={selection.method}, whose "
            "smallest group may be tiny. Set selection.budget or budget_tokens instead."
        )
    if selection.balance_by != "text" and selection.traits.finds_groups and selection.k:
        yield (
            f"selection.k={selection.k} cannot be used with selection.balance_by="
            f"{selection.balance_by}, which has a group for each value. Leave one out."
        )
    if selection.traits.needs_target:
        yield from _target_conflicts(selection)
    for key in "embed_model", "embed_layers":
        if (value := getattr(selection, key)) and selection.embedding == "tokens":
            yield (
                f"selection.{key}={value} cannot be used with selection.embedding="
                f"{selection.embedding}, which runs no model. Leave it out, or set "
                f"selection.embedding={'hidden' if selection.traits.needs_target else 'gradient'}."
            )


def _target_conflicts(selection: SelectionConfig) -> Iterator[str]:
    if not selection.target_path:
        yield (
            "selection=target needs examples of what the model is for. Give ten or more, with or "
            "without answers, as selection.target_path=FILE."
        )
    if selection.embedding == "gradient":
        yield (
            "selection.embedding=gradient cannot be used with selection=target. Set it to tokens, "
            "or to hidden."
        )
    if selection.embed_model:
        yield (
            "selection.embed_model cannot be used with selection=target. Leave it out, or select "
            "with that model as model.name, and give the result as selection.plan."
        )


def batch_problems(config: Config, workers: int) -> Iterator[str]:
    """Yields a message if a step is too small to hold a row of every cluster."""
    k, batch = config.selection.cluster_count(workers), config.train.global_batch
    if not isinstance(batch, int):  # `auto` makes room for every cluster
        return
    if config.selection.traits.uses_clusters and config.selection.plan is None and 0 < batch < k:
        yield (
            f"train.global_batch={batch} cannot hold a row from each of {k} clusters. "
            f"Raise it to {k}, or lower selection.k."
        )
