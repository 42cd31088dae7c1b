"""The settings: their schema, their checks, and composing them with Hydra."""

# ruff: noqa: F401
from cluster_ds.config.fields import AUTO, flatten, from_dict, with_overrides
from cluster_ds.config.schema import (
    AnalyzeConfig,
    CacheConfig,
    ColumnsConfig,
    Config,
    DashboardConfig,
    DataConfig,
    DoctorConfig,
    EvaluateConfig,
    ExportConfig,
    GenerateConfig,
    IfdConfig,
    InspectConfig,
    LessConfig,
    ModelConfig,
    OptimizerConfig,
    PeftConfig,
    S2lConfig,
    ScheduleConfig,
    ScoringConfig,
    SelectionConfig,
    TrainConfig,
    WandbConfig,
    ZeroConfig,
)
