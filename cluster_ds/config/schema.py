"""Every key of a job, with its type, default, description and check.

`make docs` writes the tables of docs/configuration.md from this file. Checks that involve several
keys are in validation.py, and the conditions under which a key is used are in needs.py.
"""

import math
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from cluster_ds.config import needs
from cluster_ds.config.choices import (
    FINDING_KINDS,
    LENGTH_POWERS,
    METHODS,
    OPTIMIZERS,
    TRACKERS,
    Method,
    Optimizer,
)
from cluster_ds.config.fields import (
    AUTO,
    BELOW_ONE,
    ENCODING,
    FROM_0_TO_1,
    NOT_EMPTY,
    PATHS,
    POSITIVE,
    ROW_NUMBERS,
    SEED,
    SHARE,
    Rule,
    as_list,
    at_least,
    auto_or,
    auto_or_whole,
    is_name_or_list,
    local_setting,
    one_of,
    setting,
)

# The arguments of `apply_chat_template` that are not variables of the template.
RESERVED_VARIABLES = {
    *("messages", "conversation", "conversations", "tools", "chat_template", "tokenize"),
    *("add_generation_prompt", "continue_final_message", "return_assistant_tokens_mask"),
    "sanitize_control_tokens",
}
LARGEST_AUTO_BATCH = 256
# The keys that say which rows a file holds, which `cluster-ds generate` shares with training.
FILE_KEYS: tuple[str, ...] = ("data.path", "data.split", "data.subset", "data.revision")
FILE_KEYS += ("data.max_rows", "data.max_rows_per_path", "data.encoding", "data.columns")
DROP_KEYS = ("data.drop", "data.drop_rows", "data.keep_rows")
_AUTO_OR_SWITCH = Rule(
    lambda value: value == AUTO or isinstance(value, bool), "auto, true or false"
)


@dataclass(kw_only=True)
class ModelConfig:
    name: str = setting(
        "distilbert/distilgpt2",
        "A hub id, or the folder of a model, an adapter or a finished run.",
        NOT_EMPTY,
    )
    revision: str | None = setting(
        None,
        "The branch, tag or commit of a hub model. A run stores the commit here, and keeps to it.",
        NOT_EMPTY,
        affects_result=False,  # a run checks the hash of the weights instead
    )
    dtype: str = setting(
        "auto",
        "`float32`, `bfloat16` or `float16`. `auto` is float32 on a CPU. On a GPU it is bfloat16, "
        "or float16 where the GPU lacks that.",
        one_of(("auto", "float32", "bfloat16", "float16")),
    )
    trust_remote_code: bool = setting(
        False, "Lets the model run the Python code that comes with it.", affects_result=False
    )


@dataclass(kw_only=True)
class ColumnsConfig:
    prompt: str | None = setting(None, "The column of the instruction.")
    input: str | None = setting(None, "The column of the optional input.")
    choices: str | None = setting(
        None,
        "The column of a question's choices, or the first of several such as `A`. `none` keeps "
        "choices out of the prompt.",
    )
    response: str | None = setting(None, "The column of the response.")
    verdict: str | None = setting(
        None,
        "The column that marks each answer as good or bad. Only the good ones are trained. "
        "`none` says that no column does.",
    )
    reasoning: str | None = setting(None, "The column of the response's reasoning.")
    category: str | None = setting(None, "The column of a label, which is never trained on.")
    system: str | None = setting(None, "The column of the system message.")
    history: str | None = setting(None, "The column of earlier exchanges, as pairs.")
    messages: str | None = setting(None, "The column of a whole conversation.")
    tools: str | None = setting(None, "The column of the tool definitions.")
    text: str | None = setting(None, "The column of plain text.")


@dataclass(kw_only=True)
class DataConfig:
    # `Any` stands for "a string or a list of strings", which OmegaConf has no type for.
    path: Any = setting(
        None,
        "A file, folder, pattern or hub id, or a list of them. The default is built-in data: "
        "functions from Python's standard library.",
        PATHS,
    )
    weights: list[float] | None = setting(
        None,
        "Each source's share of the pool, in the order of `data.path`. The pool is the largest "
        "that has these shares without repeating a row.",
        Rule(
            lambda shares: all(0 <= share < math.inf for share in shares) and any(shares),
            "a share of at least 0 for each source, such as [0.7,0.3]",
        ),
    )
    eval_path: Any = setting(
        None, "Held-out rows, in any form that `data.path` takes. Replaces `data.holdout`.", PATHS
    )
    split: str | None = setting(
        None,
        "The split or sheet of `data.path`; `train` unless set. `all` takes every file, and every "
        "value of a `split` column.",
    )
    eval_split: str | None = setting(
        None,
        "The split or sheet of `data.eval_path`; `validation` or `test` unless set.",
        needs=[needs.EVAL_PATH],
    )
    subset: str | None = setting(None, "The configuration of a data set on the hub or in a folder.")
    revision: str | None = setting(None, "The branch, tag or commit of a hub data set.")
    template: str = setting(
        "auto",
        "`chat`, `plain`, `alpaca`, `magicoder`, `none`, or your own as text or a file. `auto` is "
        "`chat` if the model has a chat template, and otherwise `plain`.",
        NOT_EMPTY,
    )
    chat_template_kwargs: dict[str, Any] = setting(
        {},
        "Variables for the chat template, as in `data.chat_template_kwargs.enable_thinking=false`. "
        "A column of the same name wins over them.",
        Rule(
            lambda variables: not RESERVED_VARIABLES & variables.keys(),
            "variables of the template only; messages and tools come from the rows",
        ),
    )
    reasoning: str = setting(
        "train",
        "`drop` leaves the assistant's reasoning out of every row.",
        one_of(("train", "drop")),
    )
    train_empty_reasoning: bool = setting(
        True,
        "`false` does not train the empty thinking block that a template such as Qwen3's writes "
        "for an answer without reasoning.",
    )
    train_on_prompt: bool = setting(
        False,
        "Trains on [every token of a row](templates.md#training-on-prompts), and not only on its "
        "responses.",
        default_in_cache_key=False,
    )
    holdout: float = setting(
        0.05,
        "Each row's chance to be [held out](data.md#held-out-rows) before selection; 0 for none.",
        BELOW_ONE,
        needs=[needs.NO_EVAL_PATH],
    )
    holdout_seed: int = setting(
        0,
        "Draws the held-out rows. It is separate from `seed`, so that runs with different seeds "
        "share their embeddings and are scored on the same rows.",
        SEED,
        needs=[needs.DRAWN_ROWS],
    )
    holdout_by: str = setting(
        "content",
        "By `content`, a row stays on its side when the data changes. By `position`, exactly the "
        "share is held out, and any change draws it again.",
        one_of(("content", "position")),
        needs=[needs.DRAWN_ROWS],
        before="position",
    )
    max_rows: int | None = setting(
        None, "Reads at most this many rows from the start of `data.path`.", at_least(1)
    )
    max_rows_per_path: int | None = setting(
        None, "Reads at most this many rows from the start of each of its entries.", at_least(1)
    )
    max_length: int | None = setting(
        None,
        "The most tokens in a sequence; 2,048 unless set, and never above the model's context.",
        at_least(2),
    )
    max_skipped: float = setting(
        0.5,
        "The job stops if a larger share of the rows is unusable.",
        Rule(lambda value: 0 <= value <= 1, "a share from 0 to 1"),
        affects_result=False,
    )
    encoding: str | None = setting(
        None,
        "The encoding of files without a byte-order mark, such as `cp1252`; detected unless set.",
        ENCODING,
    )
    processes: Any = local_setting(
        AUTO,
        "The processes that tokenise on each node, each on one core. `auto` is one for every core. "
        "The results do not depend on it.",
        Rule(
            lambda value: value == AUTO or (type(value) is int and value >= 1),
            "auto, or a whole number of at least 1",
        ),
    )
    drop: Any = setting(
        None,
        "Leaves out rows that the [audit](audit.md) flags, before any method selects: a kind of "
        "finding, `auto` for the findings that are safe to drop, or a list such as `[auto,copy]`.",
        Rule(
            lambda kinds: set(as_list(kinds)) <= {AUTO, "none", *FINDING_KINDS},
            f"null, auto, or a list such as [refusal,copy] from {', '.join(FINDING_KINDS)}",
        ),
    )
    drop_rows: Any = setting(
        None,
        "More rows to leave out, numbered from 0 as in audit.jsonl: a list, a file with a number "
        "on each line, or a table with a `row` column.",
        ROW_NUMBERS,
    )
    keep_rows: Any = setting(
        None,
        "Rows that are never dropped, in any form that `data.drop_rows` takes.",
        ROW_NUMBERS,
        needs=[needs.DROPPED_ROWS],
    )
    columns: ColumnsConfig = field(default_factory=ColumnsConfig)

    @property
    def drop_kinds(self) -> list[str]:
        """What `drop` names, which may include `auto`."""
        return [kind for kind in as_list(self.drop) if kind != "none"]

    @property
    def drops_rows(self) -> bool:
        return bool(self.drop_kinds) or self.drop_rows not in (None, [])


@dataclass(kw_only=True)
class IfdConfig:
    warmup: bool = setting(False, "IFD trains a copy of the model briefly before it scores.")
    clusters: int | None = setting(
        None,
        "The number of prompt clusters that IFD's warm-up draws from.",
        at_least(1),
        needs=[needs.IFD_WARM_UP],
    )
    rows_per_cluster: int = setting(
        10, "The rows drawn from each of those clusters.", at_least(1), needs=[needs.IFD_WARM_UP]
    )


@dataclass(kw_only=True)
class LessConfig:
    warmup_share: float = setting(
        0.05, "The share of the pool that LESS warms its LoRA adapter up on.", SHARE
    )
    epochs: int = setting(4, "The epochs of that warm-up. Each gives a checkpoint.", at_least(1))
    lr: float = setting(2e-5, "The warm-up's peak learning rate.", POSITIVE)
    rank: int | None = setting(None, "The adapter's rank.", at_least(1))
    alpha: float | None = setting(None, "The adapter's α.", POSITIVE)
    dropout: float = setting(0.1, "The adapter's dropout during the warm-up.", BELOW_ONE)
    dimensions: int | None = setting(
        None, "The size of the gradients' random projection.", at_least(1)
    )


@dataclass(kw_only=True)
class S2lConfig:
    epochs: int = setting(1, "The epochs that S2L trains its proxy model for.", at_least(1))
    lr: float | None = setting(
        None, "The proxy model's learning rate; `optimizer.lr` unless set.", POSITIVE
    )
    checkpoints: int = setting(12, "How many times every row's loss is recorded.", at_least(1))
    clusters: int | None = setting(
        None, "The number of clusters of loss trajectories.", at_least(1)
    )
    iterations: int = setting(20, "The most k-means iterations for those clusters.", at_least(1))


@dataclass(kw_only=True)
class SelectionConfig:
    method: str = setting(
        "cluster", "The selection method, which `selection=` sets.", one_of(METHODS)
    )
    r: float | None = setting(
        None,
        "Every cluster keeps this share of the smallest cluster's size. It is 1 unless this or a "
        "budget is set.",
        SHARE,
        needs=[needs.SUBSET],
    )
    budget: float | None = setting(
        None,
        "Instead of r: the share of all rows to keep, to within K rows.",
        SHARE,
        needs=[needs.SUBSET],
    )
    budget_tokens: int | None = setting(
        None,
        "Instead of r or a budget: the most tokens in an epoch, prompts included.",
        at_least(1),
        needs=[needs.SUBSET],
    )
    alpha: float = setting(
        1.5,
        "α caps the cluster sizes: of N rows, no cluster holds more than αN/K.",
        at_least(1),
        needs=[needs.CLUSTERS, needs.SEVERAL_CLUSTERS],
    )
    k: int | None = setting(
        None,
        "K, the number of clusters. Unless set, it is the number of workers, or 4 on one worker. "
        "`selection=balanced` chooses it from the data.",
        at_least(1),
        needs=[needs.CLUSTERS_OR_GROUPS],
    )
    balance: float = setting(
        1.0,
        "How far `selection=balanced` evens its groups out. With 1 they keep equally many rows, "
        "with 0 their own shares, and with 0.5 shares that follow the roots of their sizes.",
        FROM_0_TO_1,
    )
    balance_by: str = setting(
        "text",
        "The groups of `selection=balanced`: the tasks that it finds in the `text`, or the rows' "
        "`category` or `source`.",
        one_of(("text", "category", "source")),
    )
    pick: str = setting(
        "peripheral",
        "Which rows a cluster keeps: the farthest from its centroid (`peripheral`), the nearest "
        "(`core`), a `random` draw, or those whose mean is `matched` to the cluster's.",
        one_of(("peripheral", "core", "random", "matched")),
    )
    weighting: bool = setting(
        True, "`false` sets every cluster's gradient weight to 1.", needs=[needs.SEVERAL_CLUSTERS]
    )
    restarts: int = setting(
        10,
        "The number of k-means initialisations, of which the best is kept.",
        at_least(1),
        needs=[needs.CLUSTERS, needs.SEVERAL_CLUSTERS],
    )
    standardize: bool = setting(
        False, "Centres and scales each dimension of the embeddings.", needs=[needs.EMBEDDINGS]
    )
    resample: bool = setting(
        False,
        "Takes fresh rows in each epoch. It works with `cluster`, `balanced`, `target` and "
        "`random`.",
        needs=[needs.SUBSET, needs.SECOND_EPOCH],
    )
    deduplicate: bool = setting(False, "Leaves out rows that nearly repeat an earlier one.")
    pool: float | None = setting(
        None,
        "Selects from a random sample that is this many times the budget, instead of all rows.",
        Rule(lambda value: 1 <= value < math.inf, "a multiple of the budget, from 1 up"),
        needs=[needs.CANDIDATES],
    )
    embedding: str = setting(
        "gradient",
        "`gradient` is the paper's gradient proxy. `tokens` counts the response's tokens, and "
        "needs no forward pass. `hidden` is the position-weighted mean of the hidden states.",
        one_of(("gradient", "tokens", "hidden")),
        needs=[needs.EMBEDDINGS],
    )
    embed_model: str | None = setting(
        None,
        "A smaller model to compute the gradient proxy, as a hub id or a folder.",
        NOT_EMPTY,
        needs=[needs.EMBEDDINGS],
    )
    embed_layers: int | None = setting(
        None,
        "Computes the embedding from this many of the model's first layers, and without its "
        "head. A sixth of the layers is enough to tell tasks apart.",
        at_least(1),
        needs=[needs.EMBEDDINGS],
    )
    plan: str | None = setting(
        None, "The folder of an earlier run, whose plan is used instead of selecting.", NOT_EMPTY
    )
    target_path: Any = setting(
        None,
        "Examples of what the model is for, in any form that `data.path` takes. `selection=target` "
        "and LESS select for them.",
        PATHS,
    )
    target_rows: int | None = setting(
        None,
        "The most target rows to use. Without a path, LESS takes this many from the pool.",
        at_least(1),
    )
    stop_short: bool = setting(
        True,
        "`selection=target` stops short of the budget when no more rows are relevant. `false` "
        "fills the budget with the next most similar ones.",
    )
    proxy_model: str | None = setting(
        None, "S2L's small proxy model, as a hub id or a folder.", NOT_EMPTY
    )
    ifd: IfdConfig = field(default_factory=IfdConfig)
    less: LessConfig = field(default_factory=LessConfig)
    s2l: S2lConfig = field(default_factory=S2lConfig)

    @property
    def traits(self) -> Method:
        """An unknown method gets the default traits, so that validation and reports can go on."""
        return METHODS.get(self.method) or Method(function="")

    @property
    def size(self) -> tuple[str, float]:
        """The key that says how much to keep, and its value."""
        if self.budget_tokens is not None:
            return "budget_tokens", self.budget_tokens
        return ("r", self.r or 1.0) if self.budget is None else ("budget", self.budget)

    def cluster_count(self, workers: int) -> int:
        return self.k or (workers if workers > 1 else 4)


@dataclass(kw_only=True)
class TrainConfig:
    global_batch: Any = setting(
        16,
        "The rows in a step, over all workers. It is rounded down to a multiple of K, except under "
        "`selection=balanced`. `auto` [chooses it](training.md#the-batch-and-the-loss) from the "
        "rows that are kept.",
        auto_or_whole(at_least(1)),
        is_tunable=True,
    )
    batch_tokens: int | None = setting(
        None,
        "Makes `train.global_batch=auto` take as many rows as hold this many tokens on average.",
        at_least(1),
        needs=[needs.AUTO_BATCH],
    )
    epochs: float | None = setting(
        None,
        "The passes over the kept rows; 1 unless this or `train.max_steps` is set. A fraction, as "
        "in 1.5, is rounded up to a whole step.",
        POSITIVE,
    )
    max_steps: int | None = setting(
        None,
        "The steps to take. If `train.epochs` is set too, the first limit reached ends the run.",
        at_least(1),
    )
    loss: str = setting(
        "row",
        "A step's loss is the mean over its rows (`row`), or over its response tokens (`token`), "
        "as in TRL. [`sqrt`](training.md#the-batch-and-the-loss) lies between them.",
        one_of(LENGTH_POWERS),
    )
    router_loss: float = setting(
        0.0,
        "The coefficient of the [load-balancing loss](models.md#mixtures-of-experts) of a mixture "
        "of experts, which each row gets as it would alone.",
        at_least(0),
    )
    max_grad_norm: float = setting(
        1.0, "Clips the weighted gradient to this norm; 0 turns clipping off.", at_least(0)
    )
    order: str = setting(
        "shuffled",
        "`matched` orders the rows so that every step's mean embedding is near its epoch's.",
        one_of(("shuffled", "matched")),
    )
    placement: str = setting(
        "balanced",
        "`balanced` gives the workers equal work. `pinned` gives cluster c to worker c.",
        one_of(("balanced", "pinned")),
        needs=[needs.SEVERAL_WORKERS],
        affects_result=False,
    )
    micro_batch_tokens: Any = setting(
        2048,
        "The most tokens that a forward pass computes, also in embedding. It sets memory and "
        "speed, not the gradient. A longer row runs whole. `auto` takes as many as fit, up to "
        "2,048 on a CPU and 32,768 on a GPU.",
        auto_or_whole(at_least(1)),
        affects_result=False,
        has_auto=True,
    )
    share_prefixes: Any = setting(
        "auto",
        "Computes a [prefix that rows share](training.md#shared-prefixes) once. "
        "`auto` does so except when training with dropout, `true` also then, and `false` never.",
        _AUTO_OR_SWITCH,
        affects_result=False,
    )
    check_memory: bool = local_setting(
        True, "`false` lets a job start although it is estimated not to fit."
    )
    gradient_checkpointing: Any = setting(
        False,
        "Recomputes activations in the backward pass to save memory: in every layer if `true`, or "
        "in a share of them such as 0.25. `auto` takes the fewest layers that fit.",
        Rule(
            lambda value: value == AUTO or (isinstance(value, int | float) and 0 <= value <= 1),
            "auto, true, false, or a share of the layers from 0 to 1",
        ),
        affects_result=False,
        has_auto=True,
    )
    sequence_parallel: Any = setting(
        1,
        "How many workers [share each sequence](gpus.md#long-rows). It must divide the workers and "
        "the attention heads. `auto` takes the fewest with which the longest row fits.",
        auto_or_whole(at_least(1)),
        affects_result=False,
        has_auto=True,
        before=1,
    )
    tile_mlp: Any = setting(
        False,
        "Runs each MLP on an eighth of the tokens at a time, and again in the backward pass. "
        "`auto` does so if nothing else makes the longest row fit.",
        _AUTO_OR_SWITCH,
        affects_result=False,
        has_auto=True,
        before=False,
    )
    save_every: int | None = setting(
        500,
        "The steps between checkpoints. With 0 or `null`, one is saved only if the job is stopped.",
        at_least(0),
        needs=[needs.SAVES_BY_STEPS],
        affects_result=False,
    )
    saves_per_epoch: int | None = setting(
        None,
        "The checkpoints in an epoch. Replaces `train.save_every`.",
        at_least(1),
        affects_result=False,
    )
    keep_checkpoints: int = setting(
        2,
        "How many of the latest checkpoints are kept.",
        at_least(1),
        needs=[needs.CHECKPOINTS],
        affects_result=False,
    )
    eval_every: int | None = setting(
        None,
        "The steps between held-out losses, which are always measured before and after training. "
        "With `train.keep_best` or `train.patience`, it is a tenth of the run unless set, or an "
        "epoch if that is less.",
        at_least(0),
        needs=[needs.HELD_OUT_ROWS, needs.EVALUATES_BY_STEPS],
        affects_result=False,
    )
    evals_per_epoch: int | None = setting(
        None,
        "The held-out losses in an epoch. Replaces `train.eval_every`.",
        at_least(1),
        needs=[needs.HELD_OUT_ROWS],
        affects_result=False,
    )
    keep_best: bool | None = setting(
        None,
        "Saves the step with the lowest held-out loss instead of the last. Unless set, it is on "
        "if `train.patience` is.",
    )
    patience: int | None = setting(
        None,
        "Stops after this many evaluations in a row without a lower held-out loss.",
        at_least(1),
    )
    sample_answers: int = local_setting(
        3,
        "The held-out prompts that are answered before and after training, for the report.",
        at_least(0),
        needs=[needs.HELD_OUT_ROWS],
    )
    redundancy_every: int | None = setting(
        None,
        "The steps between measurements of the mean cosine between the workers' gradients.",
        at_least(0),
        needs=[needs.SEVERAL_WORKERS],
        affects_result=False,
    )

    @property
    def planned_batch(self) -> int:
        """The batch for work that comes before the plan, which settles `auto`."""
        return TrainConfig.global_batch if self.global_batch == AUTO else self.global_batch

    @property
    def saves_checkpoints(self) -> bool:
        return bool(self.save_every or self.saves_per_epoch)

    def steps_between_saves(self, steps_per_epoch: int) -> int | None:
        if self.saves_per_epoch:
            return math.ceil(steps_per_epoch / self.saves_per_epoch)
        return self.save_every

    def steps_between_evaluations(self, steps_per_epoch: int) -> int | None:
        if self.evals_per_epoch:
            return math.ceil(steps_per_epoch / self.evals_per_epoch)
        return self.eval_every

    @property
    def keeps_best(self) -> bool:
        return bool(self.patience if self.keep_best is None else self.keep_best)

    @property
    def watches_loss(self) -> bool:
        """Whether the held-out losses during training decide which weights are saved."""
        return bool(self.keep_best or self.patience)


@dataclass(kw_only=True)
class OptimizerConfig:
    name: str = setting(
        "adamw",
        "The optimiser, which `optimizer=` sets: `adamw`, [`adamw_8bit`](training.md#optimisers), "
        "`adafactor` or `sgd`.",
        one_of(OPTIMIZERS),
    )
    lr: Any = setting(
        5e-5,
        "The peak learning rate. `auto` [chooses it](training.md#the-learning-rate) "
        "from short trials.",
        auto_or(at_least(0)),
        is_tunable=True,
    )
    weight_decay: float = setting(
        0.0, "Applies to matrices only, and not to biases or norms.", at_least(0)
    )
    beta1: float = setting(0.9, "AdamW's β₁.", BELOW_ONE)
    beta2: float = setting(0.999, "AdamW's β₂.", BELOW_ONE)
    eps: float = setting(1e-8, "AdamW's ε.", POSITIVE)
    master_weights: bool = setting(
        True,
        "In bfloat16 at stage 0, `false` keeps no float32 copy of the weights. That saves 8 bytes "
        "a parameter, but small updates are rounded away.",
        needs=[needs.BFLOAT16, needs.STAGE_0],
    )

    @property
    def traits(self) -> Optimizer:
        """An unknown optimiser gets the default traits, so that validation can go on."""
        return OPTIMIZERS.get(self.name) or Optimizer(function="")


@dataclass(kw_only=True)
class ScheduleConfig:
    name: str = setting(
        "linear",
        "The schedule, which `schedule=` sets. Each equals the transformers Trainer's.",
        one_of(("linear", "cosine", "constant")),
    )
    warmup: float = setting(
        0.0,
        "The steps over which the rate rises from 0. A value below 1 is a share of all steps.",
        Rule(
            lambda value: 0 <= value < 1 or (value >= 1 and float(value).is_integer()),
            "a whole number of steps, or a share below 1",
        ),
    )
    min_lr_ratio: float = setting(
        0.0,
        "The share of `optimizer.lr` that the rate falls to. The warm-up still starts from 0.",
        FROM_0_TO_1,
        needs=[needs.FALLING_RATE],
        default_in_cache_key=False,
    )


@dataclass(kw_only=True)
class ZeroConfig:
    stage: Any = setting(
        0,
        "Stage 1 shards the optimiser state, 2 the gradients too, and 3 the weights too. `auto` is "
        "the lowest that fits.",
        auto_or_whole(one_of((0, 1, 2, 3))),
        has_auto=True,
    )
    offload: str = setting(
        "none",
        "`cpu` keeps the optimiser state in host memory, and at stage 3 the weights too. It needs "
        "a stage above 0.",
        one_of(("none", "cpu")),
        affects_result=False,
    )
    config: str | None = local_setting(
        None,
        "A [DeepSpeed JSON file](gpus.md#deepspeed-files), whose settings the job takes over.",
        NOT_EMPTY,
    )
    options: dict[str, Any] = setting(
        {},
        "DeepSpeed's own settings, in the form of that file, over which they win. A run stores "
        "here those of the file that no other key holds.",
        in_model_card=False,
    )


@dataclass(kw_only=True)
class PeftConfig:
    method: str = setting(
        "none", "The adapter, which `peft=` sets.", one_of(("none", "lora", "dora", "qlora"))
    )
    r: int = setting(16, "LoRA's rank.", at_least(1), needs=[needs.ADAPTER])
    alpha: float = setting(
        32.0, "LoRA's scale is this divided by the rank.", POSITIVE, needs=[needs.ADAPTER]
    )
    dropout: float = setting(
        0.0, "The dropout on the adapters' input.", BELOW_ONE, needs=[needs.ADAPTER]
    )
    target_modules: list[str] | None = setting(
        None,
        "The layers to adapt, such as `[q_proj,v_proj]`; all linear ones but the head unless set.",
        NOT_EMPTY,
        needs=[needs.ADAPTER],
    )
    use_rslora: bool = setting(
        False,
        "Divides α by the square root of the rank instead, as rank-stabilised LoRA does.",
        needs=[needs.ADAPTER],
        default_in_cache_key=False,
    )
    modules_to_save: list[str] | None = setting(
        None,
        "The modules that are [tuned whole](models.md#whole-modules) beside the adapter, such as "
        "`[embed_tokens,lm_head]`.",
        Rule(all, "a list of names, such as [embed_tokens,lm_head]"),
        needs=[needs.ADAPTER],
        default_in_cache_key=False,
    )
    tune_untrained_tokens: bool = setting(
        True,
        "Also tunes the embedding and head rows of the data's special tokens, where the base model "
        "never trained them.",
        needs=[needs.ADAPTER],
    )


@dataclass(kw_only=True)
class WandbConfig:
    mode: str = local_setting(
        "auto",
        "`online`, `offline` or `disabled`. `auto` follows `WANDB_MODE` and wandb's settings "
        "files; without those, it is online if you have a key and offline if not.",
        one_of(("auto", "online", "offline", "disabled")),
    )
    project: str | None = local_setting(
        None,
        "The project; that of wandb's settings, or `cluster_ds`, unless set.",
        needs=[needs.WANDB],
    )
    entity: str | None = local_setting(
        None, "The team or user; your wandb default unless set.", needs=[needs.WANDB]
    )
    name: str | None = local_setting(
        None,
        "The run's name; `WANDB_NAME` or the folder's name unless set. In a sweep, the varied "
        "overrides are added to it, and replace the folder's name.",
        needs=[needs.WANDB],
    )
    group: str | None = local_setting(
        None,
        "The run's group; `WANDB_RUN_GROUP` or the sweep's name unless set.",
        needs=[needs.WANDB],
    )
    log_text: bool = local_setting(
        False, "Allows text from your rows to be sent to wandb.", needs=[needs.WANDB]
    )


@dataclass(kw_only=True)
class InspectConfig:
    rows: int = local_setting(
        3, "How many rows `cluster-ds inspect` shows.", at_least(0), needs=[needs.SHOWN_ROWS]
    )
    jsonl: bool = local_setting(
        False,
        "Prints only a JSON line for each usable row, held-out ones included, with `row`, "
        "`input_ids` and `labels`. Labels are unshifted, and -100 where nothing is trained.",
    )


@dataclass(kw_only=True)
class DoctorConfig:
    gpu_gb: float | None = local_setting(
        None,
        "Plans for GPUs with this much memory each, instead of this machine's devices.",
        POSITIVE,
    )


@dataclass(kw_only=True)
class CompareConfig:
    seeds: int = local_setting(
        3,
        "How often [`cluster-ds compare`](evaluation.md#did-selecting-pay) runs each arm. "
        "Random rows run at least five times.",
        at_least(1),
    )


@dataclass(kw_only=True)
class SweepConfig:
    keep_models: int | None = local_setting(
        None,
        "Keeps the weights of only this many of a [sweep's](sweeps.md#disk-space) jobs: those with "
        "the lowest held-out loss.",
        at_least(0),
        needs=[needs.HELD_OUT_ROWS],
    )


@dataclass(kw_only=True)
class EvaluateConfig:
    suite: Any = local_setting(
        None,
        "What to score after training: `loss`, `answers`, `medical`, `code`, the name or file of "
        "an lm-evaluation-harness task, or a list of these.",
        Rule(is_name_or_list, "loss, answers, medical, code, a harness task, or a list of them"),
    )
    include_path: str | None = local_setting(
        None,
        "A folder of harness tasks, which replace its own of the same name.",
        NOT_EMPTY,
        needs=[needs.HARNESS],
    )
    limit: int | None = local_setting(
        None,
        "Scores at most this many rows from the start of each task.",
        at_least(1),
        needs=[needs.SUITE],
    )
    fewshot: int | None = local_setting(
        None,
        "The examples in each harness prompt; the task's own number unless set.",
        at_least(0),
        needs=[needs.HARNESS],
    )
    batch_size: int | None = local_setting(
        None,
        "The rows in a batch; 8 unless set, or 1 for the harness on a CPU.",
        at_least(1),
        needs=[needs.BATCHED_SUITE],
    )
    by_cluster: bool = local_setting(
        True,
        "`false` skips the loss by cluster, so that the untuned model is not loaded.",
        needs=[needs.LOSS_SUITE],
    )
    allow_code: bool = local_setting(
        False, "Allows running the programs that the model writes.", needs=[needs.CODE_OR_HARNESS]
    )
    max_new_tokens: int = local_setting(
        768,
        "The longest answer in the `answers` and `code` suites, in tokens.",
        at_least(1),
        needs=[needs.ANSWERS_OR_CODE],
    )
    test_seconds: float = local_setting(
        1.0,
        "A program's time limit for one test, or four times the reference solution's time if that "
        "is more.",
        POSITIVE,
        needs=[needs.CODE_SUITE],
    )
    memory_gb: float = local_setting(
        4.0, "A program's memory limit.", POSITIVE, needs=[needs.CODE_SUITE]
    )


@dataclass(kw_only=True)
class Config:
    """The keys of `train`, `select` and `inspect`."""

    recipe: str = setting(
        "none",
        "The preset that `recipe=` applied. A key that is given beside it wins over it.",
        affects_result=False,
    )
    model: ModelConfig = field(default_factory=ModelConfig)
    data: DataConfig = field(default_factory=DataConfig)
    selection: SelectionConfig = field(default_factory=SelectionConfig)
    train: TrainConfig = field(default_factory=TrainConfig)
    optimizer: OptimizerConfig = field(default_factory=OptimizerConfig)
    schedule: ScheduleConfig = field(default_factory=ScheduleConfig)
    zero: ZeroConfig = field(default_factory=ZeroConfig)
    peft: PeftConfig = field(default_factory=PeftConfig)
    evaluate: EvaluateConfig = field(default_factory=EvaluateConfig)
    wandb: WandbConfig = field(default_factory=WandbConfig)
    inspect: InspectConfig = field(default_factory=InspectConfig)
    doctor: DoctorConfig = field(default_factory=DoctorConfig)
    compare: CompareConfig = field(default_factory=CompareConfig)
    sweep: SweepConfig = field(default_factory=SweepConfig)
    report_to: Any = local_setting(
        None,
        "Also logs to `tensorboard` or `mlflow`, or to both with `[tensorboard,mlflow]`.",
        Rule(
            lambda value: all(name in TRACKERS for name in as_list(value)),
            "tensorboard, mlflow, or a list of them; wandb.mode=disabled turns wandb off",
        ),
    )
    seed: int = setting(
        0,
        "Seeds k-means, random picks, the order of rows, LoRA's initialisation and dropout.",
        SEED,
    )
    workers: int | None = setting(
        None,
        "The processes that `cluster-ds` starts; one per visible GPU unless set, or one on a CPU.",
        at_least(1),
        affects_result=False,
    )
    output_dir: str | None = local_setting(
        None,
        "The run's folder; `runs/<date>_<time>` unless set. An unfinished run in it is resumed.",
        NOT_EMPTY,
    )
    cache_dir: str | None = local_setting(
        None,
        "Holds tokens and embeddings; `$XDG_CACHE_HOME/cluster_ds` or `~/.cache/cluster_ds` unless "
        "set.",
        NOT_EMPTY,
    )
    dry_run: bool = local_setting(False, "Only estimates the job's time, memory and saving.")
    verbose: bool = local_setting(False, "Shows the libraries' own messages.")

    @property
    def tracker_names(self) -> list[str]:
        return as_list(self.report_to)

    def cache_folder(self) -> Path:
        default = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "cluster_ds")
        return Path(self.cache_dir or default).expanduser()
