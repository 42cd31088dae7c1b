"""The tables of selection methods and optimisers. docs/architecture.md shows how to add one.

Other code asks for an entry's traits and never tests its name. An entry names its function as
"module:function", so that a configuration can be checked without importing torch.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Method:
    """The defaults describe a method that ranks rows without running the model."""

    function: str
    own_keys: tuple[str, ...] = ()  # keys and sections under `selection` that only it reads
    keeps_all_rows: bool = False  # it ignores the budget
    uses_clusters: bool = False  # it keeps equally many rows of each of `selection.k` clusters
    finds_groups: bool = False  # it chooses K itself, and a step need not hold every group
    budget_sets_floor: bool = False  # k-means makes every cluster large enough for its share
    can_resample: bool = False  # it accepts `selection.resample=true`
    takes_pool: bool = True  # `selection.pool` narrows its candidates
    runs_model: bool = False  # it scores rows with forward passes other than the embedding's
    needs_target: bool = False  # it keeps the rows that resemble `selection.target_path`
    # Given the selection settings, whether it trains a model before it scores the rows.
    warms_up: Callable[[Any], bool] = lambda settings: False
    # Given the same, whether that warm-up runs at `optimizer.lr`.
    needs_rate: Callable[[Any], bool] = lambda settings: False

    @property
    def ranks_rows(self) -> bool:
        """Whether `function` takes an `ApplyBudget` after the config and the pool."""
        return not (self.keeps_all_rows or self.uses_clusters or self.finds_groups)


METHODS = {
    "cluster": Method(
        "cluster_ds.selection.methods.cluster:select_cluster",
        own_keys=("pick", "weighting"),
        uses_clusters=True,
        budget_sets_floor=True,
        can_resample=True,
    ),
    "balanced": Method(
        "cluster_ds.selection.methods.balanced:select_balanced",
        own_keys=("pick", "balance", "balance_by"),
        finds_groups=True,
        can_resample=True,
    ),
    "target": Method(
        "cluster_ds.selection.methods.target:select_target",
        own_keys=("target_path", "target_rows", "stop_short"),
        finds_groups=True,
        can_resample=True,
        needs_target=True,
    ),
    "full": Method(
        "cluster_ds.selection.methods.simple:select_full",
        keeps_all_rows=True,
        can_resample=True,
        takes_pool=False,
    ),
    "random": Method(
        "cluster_ds.selection.methods.simple:select_random", can_resample=True, takes_pool=False
    ),
    "uniform": Method("cluster_ds.selection.methods.simple:select_uniform", uses_clusters=True),
    "ifd": Method(
        "cluster_ds.selection.methods.ifd:select_ifd",
        own_keys=("ifd",),
        runs_model=True,
        warms_up=lambda settings: settings.ifd.warmup,
        needs_rate=lambda settings: settings.ifd.warmup,
    ),
    "less": Method(
        "cluster_ds.selection.methods.less:select_less",
        own_keys=("less", "target_path", "target_rows"),
        runs_model=True,
        warms_up=lambda settings: True,
    ),
    "s2l": Method(
        "cluster_ds.selection.methods.s2l:select_s2l",
        own_keys=("s2l", "proxy_model"),
        runs_model=True,
        warms_up=lambda settings: True,
        needs_rate=lambda settings: not settings.s2l.lr,
    ),
}


@dataclass(frozen=True)
class Optimizer:
    function: str  # takes the parameter groups and the `OptimizerConfig`
    own_keys: tuple[str, ...] = ()  # keys under `optimizer` that not every optimiser reads
    # What it keeps for each parameter: "adam" for exp_avg and exp_avg_sq, "none", "8bit" or
    # "other". DeepSpeed can reshard a checkpoint of the first two kinds for other workers.
    state: str = "other"
    has_weight_decay: bool = True
    usual_rate: float = 2.5e-4  # `optimizer.lr=auto` starts here for all weights of a small model
    # Why ZeRO 1 to 3, which hand it flat slices of the parameters, would change its update.
    zero_conflict: str | None = None
    extra: str | None = None  # the library that it needs, and the extra that installs it

    def state_bytes(self, tuned: float, embeddings: float, width: int) -> float:
        """Returns the size of its state for `tuned` weights, of which `embeddings` are looked up.

        `width` is the bytes of a weight that it updates. Adafactor's state is too small to count.
        """
        if self.state == "8bit":  # 256 values share a float32 scale
            return 2 * ((tuned - embeddings) * (1 + 4 / 256) + embeddings * 4)
        return 2 * tuned * width if self.state == "adam" else 0


OPTIMIZERS = {
    "adamw": Optimizer(
        "cluster_ds.training.optimizer:build_adamw",
        own_keys=("beta1", "beta2", "eps"),
        state="adam",
    ),
    "adamw_8bit": Optimizer(
        "cluster_ds.training.adamw_8bit:build_adamw_8bit",
        own_keys=("beta1", "beta2", "eps"),
        state="8bit",
        zero_conflict="ZeRO joins the weights into flat slices, so the 8-bit state would be "
        "rounded in other blocks, and the embeddings and norms would lose their float32 state",
        extra="bitsandbytes",
    ),
    "adafactor": Optimizer(
        "cluster_ds.training.optimizer:build_adafactor",
        zero_conflict="ZeRO flattens the weight matrices that Adafactor factors, which makes it "
        "another optimiser",
    ),
    "sgd": Optimizer(
        "cluster_ds.training.optimizer:build_sgd",
        state="none",
        has_weight_decay=False,
        usual_rate=0.03,
    ),
}

# For each `train.loss`: a row's mean loss counts as its number of response tokens to this power.
LENGTH_POWERS = {"row": 0.0, "sqrt": 0.5, "token": 1.0}

# What `report_to` accepts. Each is also the name of its library, and of its extra if it has one.
TRACKERS = {
    "wandb": "cluster_ds.tracking.wandb_run:WandbRun",
    "tensorboard": "cluster_ds.tracking.tensorboard_run:TensorBoardRun",
    "mlflow": "cluster_ds.tracking.mlflow_run:MlflowRun",
}

# The kinds of an audit's findings, the most harmful first, with the plural that counts their rows.
FINDING_KINDS = {
    "refusal": "refusals",
    "wrong_label": "wrong labels",
    "conflict": "conflicts",
    "cut_off": "cut-off answers",
    "degenerate": "degenerate answers",
    "leak": "leaks",
    "copy": "copies",
}
