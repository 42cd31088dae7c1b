"""The typed schema of the configuration. docs/configuration.md describes every key."""

import copy
import os
from dataclasses import dataclass, field, fields, is_dataclass
from functools import reduce
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")


@dataclass(kw_only=True)
class ModelConfig:
    name: str = "distilbert/distilgpt2"
    dtype: str = "auto"
    trust_remote_code: bool = False


@dataclass(kw_only=True)
class ColumnsConfig:
    prompt: str | None = None
    input: str | None = None
    response: str | None = None
    category: str | None = None
    system: str | None = None
    history: str | None = None
    messages: str | None = None
    tools: str | None = None
    text: str | None = None


@dataclass(kw_only=True)
class DataConfig:
    path: Any = None  # one or a list, which OmegaConf has no type for
    eval_path: Any = None
    split: str | None = None
    eval_split: str | None = None
    subset: str | None = None
    revision: str | None = None
    template: str = "auto"
    holdout: float = 0.05
    # Apart from `seed`, so that runs with different seeds share their pool and their yardstick.
    holdout_seed: int = 0
    max_rows: int | None = None
    max_length: int | None = None
    max_skipped: float = 0.5
    encoding: str | None = None
    columns: ColumnsConfig = field(default_factory=ColumnsConfig)


@dataclass(kw_only=True)
class IfdConfig:
    warmup: bool = False
    clusters: int | None = None
    rows_per_cluster: int = 10


@dataclass(kw_only=True)
class LessConfig:
    warmup_share: float = 0.05
    epochs: int = 4
    lr: float = 2e-5
    rank: int | None = None
    alpha: float | None = None
    dropout: float = 0.1
    dimensions: int | None = None


@dataclass(kw_only=True)
class S2lConfig:
    epochs: int = 1
    lr: float | None = None
    checkpoints: int = 12
    clusters: int | None = None
    iterations: int = 20


@dataclass(kw_only=True)
class SelectionConfig:
    method: str = "cluster"
    r: float | None = None
    budget: float | None = None
    budget_tokens: int | None = None
    alpha: float = 1.5
    k: int | None = None
    pick: str = "peripheral"
    weighting: bool = True
    restarts: int = 10
    standardize: bool = False
    resample: bool = False
    deduplicate: bool = False
    pool: float | None = None
    embedding: str = "gradient"
    embed_model: str | None = None
    plan: str | None = None
    target_path: Any = None
    target_rows: int | None = None
    proxy_model: str | None = None
    ifd: IfdConfig = field(default_factory=IfdConfig)
    less: LessConfig = field(default_factory=LessConfig)
    s2l: S2lConfig = field(default_factory=S2lConfig)

    @property
    def draws_from_clusters(self) -> bool:
        return self.method in ("cluster", "uniform")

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
    global_batch: int = 16
    epochs: int | None = None
    max_steps: int | None = None
    max_grad_norm: float = 1.0
    order: str = "shuffled"
    placement: str = "balanced"
    micro_batch_tokens: int = 2048
    gradient_checkpointing: bool = False
    save_every: int | None = 500
    keep_checkpoints: int = 2
    eval_every: int | None = None
    redundancy_every: int | None = None


@dataclass(kw_only=True)
class OptimizerConfig:
    name: str = "adamw"
    lr: float = 5e-5
    weight_decay: float = 0.0
    beta1: float = 0.9
    beta2: float = 0.999
    eps: float = 1e-8
    master_weights: bool = True


@dataclass(kw_only=True)
class ScheduleConfig:
    name: str = "linear"
    warmup: float = 0.0


@dataclass(kw_only=True)
class ZeroConfig:
    stage: int = 0
    offload: str = "none"


@dataclass(kw_only=True)
class PeftConfig:
    method: str = "none"
    r: int = 16
    alpha: float = 32.0
    dropout: float = 0.0
    target_modules: list[str] | None = None


@dataclass(kw_only=True)
class WandbConfig:
    mode: str = "auto"
    project: str | None = None
    entity: str | None = None
    name: str | None = None
    group: str | None = None
    log_text: bool = False


@dataclass(kw_only=True)
class InspectConfig:
    rows: int = 3
    jsonl: bool = False


@dataclass(kw_only=True)
class EvaluateConfig:
    suite: Any = None  # one or a list
    include_path: str | None = None
    limit: int | None = None
    fewshot: int | None = None
    batch_size: int | None = None
    by_cluster: bool = True
    allow_code: bool = False
    max_new_tokens: int = 768
    test_seconds: float = 1.0
    memory_gb: float = 4.0


@dataclass(kw_only=True)
class Config:
    recipe: str = "none"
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
    seed: int = 0
    workers: int | None = None
    output_dir: str | None = None
    cache_dir: str | None = None
    dry_run: bool = False
    verbose: bool = False

    def cache_folder(self) -> Path:
        default = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "cluster_ds")
        return Path(self.cache_dir or default).expanduser()


@dataclass(kw_only=True)
class ExportConfig:
    """The keys of `cluster-ds export`."""

    run: str | None = None
    checkpoint: str | None = None
    base: str | None = None
    trust_remote_code: bool = False  # never taken from the run, which may be someone else's
    output_dir: str | None = None
    verbose: bool = False


@dataclass(kw_only=True)
class ScoringConfig(EvaluateConfig):
    """The keys of `cluster-ds evaluate`, apart from those that it shares with training."""

    run: str | None = None
    checkpoint: str | None = None
    base: str | None = None


@dataclass(kw_only=True)
class AnalyzeConfig:
    """The keys of `cluster-ds analyze`, apart from those that it shares with training."""

    run: str | None = None
    base: str | None = None
    rows: int = 64
    tuned: bool = False


@dataclass(kw_only=True)
class DashboardConfig:
    """The keys of `cluster-ds dashboard`, apart from the project and the entity."""

    name: str = "cluster_ds"


def flatten(settings: Any, prefix: str = "") -> dict[str, Any]:
    """Values by their dotted keys."""
    flat: dict[str, Any] = {}
    for entry in fields(settings):
        key, value = prefix + entry.name, getattr(settings, entry.name)
        flat |= flatten(value, f"{key}.") if is_dataclass(value) else {key: value}
    return flat


def with_overrides(settings: T, values: dict[str, Any]) -> T:
    """A copy, with `values` at their dotted keys."""
    settings = copy.deepcopy(settings)
    for key, value in values.items():
        *sections, name = key.split(".")
        setattr(reduce(getattr, sections, settings), name, value)
    return settings


def from_dict(schema: type[T], values: dict[str, Any]) -> T:
    """Settings as a run stored them. A key that its release did not have takes its default."""
    settings: Any = schema()
    for entry in fields(settings):
        if entry.name in values:
            default, value = getattr(settings, entry.name), values[entry.name]
            stored = from_dict(type(default), value) if is_dataclass(default) else value
            setattr(settings, entry.name, stored)
    return settings
