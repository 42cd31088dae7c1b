"""Values that have the right type but cannot work. Needs no model and no heavy import."""

import codecs
import math
from collections.abc import Callable, Iterator
from operator import attrgetter
from typing import Any

from cluster_ds.config import Config, SelectionConfig

Rule = tuple[Callable[[Any], bool], str]


def _one_of(*choices: object) -> Rule:
    return (lambda value: value in choices), "one of " + ", ".join(map(str, choices))


def _at_least(bound: float) -> Rule:
    return (lambda value: bound <= value < math.inf), f"a number of at least {bound}"


def _is_encoding(name: str) -> bool:
    try:
        codecs.lookup(name)
        "".encode(name)
    except LookupError:
        return False
    return True


def _is_paths(value: object) -> bool:
    paths = value if isinstance(value, list) else [value]
    return bool(paths) and all(isinstance(path, str | int | float) and path != "" for path in paths)


_PATHS: Rule = (
    _is_paths,
    "a file, folder, pattern or hub id, or a list of them such as [a.json,b.csv]",
)
_SHARE: Rule = (lambda value: 0 < value <= 1), "a share above 0 and at most 1"
_BELOW_ONE: Rule = (lambda value: 0 <= value < 1), "a number from 0 to below 1"
_POSITIVE: Rule = (lambda value: 0 < value < math.inf), "a number above 0"
_SEED: Rule = (lambda value: 0 <= value < 2**32), f"a whole number from 0 to {2**32 - 1}"
_NOT_EMPTY: Rule = bool, "a value that is not empty"

_RULES: dict[str, Rule] = {
    "model.name": _NOT_EMPTY,
    "model.dtype": _one_of("auto", "float32", "bfloat16", "float16"),
    "data.path": _PATHS,
    "data.eval_path": _PATHS,
    "data.template": _NOT_EMPTY,
    "data.max_skipped": (lambda value: 0 <= value <= 1, "a share from 0 to 1"),
    "data.holdout": _BELOW_ONE,
    "data.holdout_seed": _SEED,
    "data.max_rows": _at_least(1),
    "data.max_length": _at_least(2),
    "data.encoding": (_is_encoding, "a text encoding such as utf-8, cp1252 or shift_jis"),
    "selection.method": _one_of("cluster", "full", "random", "uniform", "ifd", "less", "s2l"),
    "selection.r": _SHARE,
    "selection.budget": _SHARE,
    "selection.budget_tokens": _at_least(1),
    "selection.alpha": _at_least(1),
    "selection.k": _at_least(1),
    "selection.pick": _one_of("peripheral", "core", "random", "matched"),
    "selection.restarts": _at_least(1),
    "selection.pool": (lambda value: 1 <= value < math.inf, "a multiple of the budget, from 1 up"),
    "selection.embedding": _one_of("gradient", "tokens"),
    "selection.embed_model": _NOT_EMPTY,
    "selection.plan": _NOT_EMPTY,
    "selection.target_path": _PATHS,
    "selection.target_rows": _at_least(1),
    "selection.proxy_model": _NOT_EMPTY,
    "selection.ifd.clusters": _at_least(1),
    "selection.ifd.rows_per_cluster": _at_least(1),
    "selection.less.warmup_share": _SHARE,
    "selection.less.epochs": _at_least(1),
    "selection.less.lr": _POSITIVE,
    "selection.less.rank": _at_least(1),
    "selection.less.alpha": _POSITIVE,
    "selection.less.dropout": _BELOW_ONE,
    "selection.less.dimensions": _at_least(1),
    "selection.s2l.epochs": _at_least(1),
    "selection.s2l.lr": _POSITIVE,
    "selection.s2l.checkpoints": _at_least(1),
    "selection.s2l.clusters": _at_least(1),
    "selection.s2l.iterations": _at_least(1),
    "train.save_every": _at_least(0),
    "train.keep_checkpoints": _at_least(1),
    "train.eval_every": _at_least(0),
    "train.redundancy_every": _at_least(0),
    "train.global_batch": _at_least(1),
    "train.epochs": _at_least(1),
    "train.max_steps": _at_least(1),
    "train.max_grad_norm": _at_least(0),
    "train.order": _one_of("shuffled", "matched"),
    "train.placement": _one_of("balanced", "pinned"),
    "train.micro_batch_tokens": _at_least(1),
    "optimizer.name": _one_of("adamw", "adafactor", "sgd"),
    "optimizer.lr": _at_least(0),
    "optimizer.weight_decay": _at_least(0),
    "optimizer.beta1": _BELOW_ONE,
    "optimizer.beta2": _BELOW_ONE,
    "optimizer.eps": _POSITIVE,
    "schedule.name": _one_of("linear", "cosine", "constant"),
    "schedule.warmup": (
        lambda value: 0 <= value < 1 or (value >= 1 and value.is_integer()),
        "a whole number of steps, or a share below 1",
    ),
    "zero.stage": _one_of(0, 1, 2, 3),
    "zero.offload": _one_of("none", "cpu"),
    "peft.method": _one_of("none", "lora", "dora", "qlora"),
    "peft.r": _at_least(1),
    "peft.alpha": _POSITIVE,
    "peft.dropout": _BELOW_ONE,
    "peft.target_modules": _NOT_EMPTY,
    "evaluate.suite": (_is_paths, "loss, medical, code, a harness task, or a list of them"),
    "evaluate.include_path": _NOT_EMPTY,
    "evaluate.limit": _at_least(1),
    "evaluate.fewshot": _at_least(0),
    "evaluate.batch_size": _at_least(1),
    "evaluate.max_new_tokens": _at_least(1),
    "evaluate.test_seconds": _POSITIVE,
    "evaluate.memory_gb": _POSITIVE,
    "wandb.mode": _one_of("auto", "online", "offline", "disabled"),
    "inspect.rows": _at_least(0),
    "seed": _SEED,
    "workers": _at_least(1),
    "output_dir": _NOT_EMPTY,
    "cache_dir": _NOT_EMPTY,
}


def value_problems(config: Config) -> Iterator[str]:
    for key, (accepts, wanted) in _RULES.items():
        value = attrgetter(key)(config)
        if value is not None and not accepts(value):
            yield f"{key}={value} cannot be used. Give {wanted}."
    yield from _conflicts(config.selection)
    zero = config.zero
    if config.optimizer.name == "adafactor" and zero.stage in (1, 2, 3):
        yield (
            f"optimizer=adafactor cannot be used with zero.stage={zero.stage}: ZeRO flattens the "
            "weight matrices that Adafactor factors, which makes it another optimiser. "
            "Set zero.stage=0 (with peft=lora if memory is short), or optimizer=adamw."
        )
    if config.optimizer.name == "sgd" and config.optimizer.weight_decay > 0:
        yield (
            f"optimizer.weight_decay={config.optimizer.weight_decay} cannot be used with "
            "optimizer=sgd, which is plain. Set it to 0, or choose optimizer=adamw."
        )
    if config.peft.method == "qlora" and zero.stage == 3:
        yield (
            "peft=qlora cannot be used with zero.stage=3, which cannot shard 4-bit weights. "
            "Set zero.stage=2, or peft=lora."
        )
    if zero.offload == "cpu" and zero.stage == 0:
        yield (
            "zero.offload=cpu cannot be used with zero.stage=0, which has no partitions to "
            "offload. Set zero.stage to 1, 2 or 3, or zero.offload=none."
        )


def _conflicts(selection: SelectionConfig) -> Iterator[str]:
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
    if selection.pool and selection.size[0] == "r" and selection.method != "full":
        yield (
            f"selection.pool={selection.pool} is a multiple of the budget, which selection.r "
            "leaves open until every row is clustered. Set selection.budget or budget_tokens."
        )
    if selection.resample and selection.method not in ("cluster", "random", "full"):
        yield (
            f"selection.resample=true cannot be used with selection={selection.method}, which "
            "chooses once. Set it to false, or use selection=cluster or selection=random."
        )
    if selection.embed_model and selection.embedding == "tokens":
        yield (
            f"selection.embed_model={selection.embed_model} cannot be used with "
            "selection.embedding=tokens, which runs no model. Leave it out, or set "
            "selection.embedding=gradient."
        )


def batch_problems(config: Config, workers: int) -> Iterator[str]:
    k, batch = config.selection.cluster_count(workers), config.train.global_batch
    if config.selection.draws_from_clusters and config.selection.plan is None and 0 < batch < k:
        yield (
            f"train.global_batch={batch} cannot hold a row from each of {k} clusters. "
            f"Raise it to {k}, or lower selection.k."
        )
