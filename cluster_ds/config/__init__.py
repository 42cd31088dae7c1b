"""The settings: their schema, their checks, and composing them with Hydra."""

# ruff: noqa: F401
from cluster_ds.config.command_schema import (
    AnalyzeConfig,
    CacheConfig,
    DashboardConfig,
    ExportConfig,
    GenerateConfig,
    ScoringConfig,
)
from cluster_ds.config.fields import AUTO, flatten, from_dict, with_overrides
from cluster_ds.config.schema import (
    ColumnsConfig,
    Config,
    DataConfig,
    DoctorConfig,
    EvaluateConfig,
    IfdConfig,
    InspectConfig,
    LessConfig,
    ModelConfig,
    OptimizerConfig,
    PeftConfig,
    S2lConfig,
    ScheduleConfig,
    SelectionConfig,
    TrainConfig,
    WandbConfig,
    ZeroConfig,
)
