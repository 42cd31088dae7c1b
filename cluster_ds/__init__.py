"""Fine-tune language models on a fraction of the data. docs/api.md describes the public API."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cluster_ds.api.finetuning import finetune
    from cluster_ds.api.selecting import select
    from cluster_ds.errors import UserError
    from cluster_ds.run_dir.run import Run, load_run
    from cluster_ds.selection.plan import Plan
    from cluster_ds.selection.plan_files import load_plan
    from cluster_ds.tracking.callback import Callback
    from cluster_ds.training.public_sampler import MicroBatch, MicroBatchSampler
    from cluster_ds.training.weight_hook import ClusterWeightHook

__all__ = [
    "Callback",
    "ClusterWeightHook",
    "MicroBatch",
    "MicroBatchSampler",
    "Plan",
    "Run",
    "UserError",
    "finetune",
    "load_plan",
    "load_run",
    "select",
]
# Each name is imported on first use, so that `cluster-ds --help` does not wait for torch.
_MODULE_OF = {
    "Callback": "tracking.callback",
    "ClusterWeightHook": "training.weight_hook",
    "MicroBatch": "training.public_sampler",
    "MicroBatchSampler": "training.public_sampler",
    "Plan": "selection.plan",
    "Run": "run_dir.run",
    "UserError": "errors",
    "finetune": "api.finetuning",
    "load_plan": "selection.plan_files",
    "load_run": "run_dir.run",
    "select": "api.selecting",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
