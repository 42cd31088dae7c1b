"""Fine-tune language models on a fraction of the data. docs/api.md describes these names."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cluster_ds.api import select
    from cluster_ds.errors import UserError
    from cluster_ds.selection.plan import Plan
    from cluster_ds.selection.plan_files import load_plan
    from cluster_ds.training.hook import ClusterWeightHook
    from cluster_ds.training.micro_batches import MicroBatch, MicroBatchSampler

__all__ = [
    "ClusterWeightHook",
    "MicroBatch",
    "MicroBatchSampler",
    "Plan",
    "UserError",
    "load_plan",
    "select",
]
# Each is imported on first use, so that `cluster-ds --help` does not wait for torch.
_HOMES = {
    "ClusterWeightHook": "training.hook",
    "MicroBatch": "training.micro_batches",
    "MicroBatchSampler": "training.micro_batches",
    "Plan": "selection.plan",
    "UserError": "errors",
    "load_plan": "selection.plan_files",
    "select": "api",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
