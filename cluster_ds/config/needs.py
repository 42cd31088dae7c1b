"""The conditions under which a job uses a key. The schema gives each key those that it has."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from cluster_ds.config.fields import AUTO, Need, as_list

if TYPE_CHECKING:
    from cluster_ds.config.schema import Config


def _runs_kmeans(config: "Config") -> bool:
    """Without a budget, a baseline clusters too, to keep as many rows as CluSTER would."""
    method = config.selection.traits
    return method.uses_clusters or (method.ranks_rows and config.selection.size[0] == "r")


def _clusters(config: "Config") -> bool:
    """The `loss` suite clusters the pool itself if selection has not."""
    by_cluster = config.evaluate.by_cluster and "loss" in as_list(config.evaluate.suite)
    return _runs_kmeans(config) or (by_cluster and not config.selection.traits.finds_groups)


def _embeds(config: "Config") -> bool:
    finds_groups = config.selection.traits.finds_groups
    return _runs_kmeans(config) or finds_groups or config.train.order == "matched"


def _may_take_a_second_epoch(config: "Config") -> bool:
    if config.train.epochs:
        return config.train.epochs > 1
    return config.train.max_steps is not None


def _draws_rows(config: "Config") -> bool:
    data = config.data
    return bool(data.weights or (data.holdout and not data.eval_path))


def _any_suite(accepts: Callable[[str], bool], advice: str) -> Need:
    return Need(lambda config: any(map(accepts, as_list(config.evaluate.suite))), advice)


EVAL_PATH = Need(lambda config: bool(config.data.eval_path), "data.eval_path=FILE")
NO_EVAL_PATH = Need(lambda config: not config.data.eval_path, "data.eval_path=null")
DRAWN_ROWS = Need(_draws_rows, "data.holdout=0.05 and data.eval_path=null")
DROPPED_ROWS = Need(lambda config: config.data.drops_rows, "data.drop=auto, or data.drop_rows")
HELD_OUT_ROWS = Need(
    lambda config: bool(config.data.holdout or config.data.eval_path),
    "held-out rows, as with data.holdout=0.05",
)

SUBSET = Need(
    lambda config: not config.selection.traits.keeps_all_rows,
    "a method that leaves rows out, such as selection=cluster",
)
CANDIDATES = Need(
    lambda config: config.selection.traits.takes_pool,
    "a method that looks at the rows, such as selection=cluster",
)
CLUSTERS = Need(_clusters, "selection=cluster")
CLUSTERS_OR_GROUPS = Need(
    lambda config: _clusters(config) or config.selection.traits.finds_groups,
    "selection=cluster or balanced",
)
SEVERAL_CLUSTERS = Need(
    lambda config: config.selection.k != 1, "several clusters, as with selection.k=4"
)
EMBEDDINGS = Need(_embeds, "selection=cluster or balanced, or with train.order=matched")
IFD_WARM_UP = Need(lambda config: config.selection.ifd.warmup, "selection.ifd.warmup=true")
SECOND_EPOCH = Need(_may_take_a_second_epoch, "a second epoch, as with train.epochs=2")

SEVERAL_WORKERS = Need(lambda config: config.workers != 1, "several workers, as with workers=2")
CHECKPOINTS = Need(
    lambda config: config.train.saves_checkpoints, "checkpoints, as with train.save_every=500"
)
SAVES_BY_STEPS = Need(lambda config: not config.train.saves_per_epoch, "train.saves_per_epoch=null")
EVALUATES_BY_STEPS = Need(
    lambda config: not config.train.evals_per_epoch, "train.evals_per_epoch=null"
)
AUTO_BATCH = Need(lambda config: config.train.global_batch == AUTO, "train.global_batch=auto")
FALLING_RATE = Need(lambda config: config.schedule.name != "constant", "schedule=cosine or linear")
BFLOAT16 = Need(lambda config: config.model.dtype in (AUTO, "bfloat16"), "model.dtype=bfloat16")
STAGE_0 = Need(lambda config: config.zero.stage in (AUTO, 0), "zero.stage=0")
ADAPTER = Need(lambda config: config.peft.method != "none", "peft=lora, dora or qlora")
WANDB = Need(lambda config: config.wandb.mode != "disabled", "wandb.mode=online or offline")
SHOWN_ROWS = Need(lambda config: not config.inspect.jsonl, "inspect.jsonl=false")

SUITE = _any_suite(lambda suite: True, "a suite, such as evaluate.suite=loss")
LOSS_SUITE = _any_suite(lambda suite: suite == "loss", "evaluate.suite=loss")
CODE_SUITE = _any_suite(lambda suite: suite == "code", "evaluate.suite=code")
ANSWERS_OR_CODE = _any_suite(
    lambda suite: suite in ("answers", "code"), "evaluate.suite=answers or code"
)
HARNESS = _any_suite(
    lambda suite: suite not in ("loss", "answers", "code"),
    "a task of the harness, such as evaluate.suite=medical",
)
CODE_OR_HARNESS = _any_suite(
    lambda suite: suite not in ("loss", "answers"), "evaluate.suite=code, or a task of the harness"
)
BATCHED_SUITE = _any_suite(
    lambda suite: suite != "loss", "a suite other than loss, such as evaluate.suite=answers"
)
