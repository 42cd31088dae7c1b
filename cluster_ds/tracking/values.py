"""The values that go to the trackers, and their keys. Row text goes only with `wandb.log_text`."""

import shutil
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cluster_ds.config import Config
from cluster_ds.reporting.costs import Costs
from cluster_ds.reporting.report_html.figures import map_figure
from cluster_ds.reporting.run_warnings import summary_marks
from cluster_ds.run_summary import RunSummary

if TYPE_CHECKING:
    from cluster_ds.training.metrics import StepMetrics

_CLUSTER_COLUMNS = ["cluster", "rows", "kept", "weight", "mean_tokens", "mean_kept_tokens"]


def config_values(config: Config) -> dict[str, Any]:
    """Returns the config, with the settings that sweeps usually vary repeated at the top level."""
    names = ("method", "r", "alpha", "k", "budget", "budget_tokens")
    return asdict(config) | {name: getattr(config.selection, name) for name in names}


def step_values(metrics: "StepMetrics") -> dict[str, float]:
    values = {
        **{f"train/{n}": getattr(metrics, n) for n in ("loss", "lr", "grad_norm", "tokens")},
        "train/tokens_computed": metrics.tokens_computed,
        "experts/router_loss": metrics.router_loss,
        "experts/imbalance": metrics.expert_imbalance,
        **{f"clusters/loss_{c}": loss for c, loss in enumerate(metrics.cluster_losses)},
        "workers/tokens_per_second": metrics.tokens / metrics.seconds,
        **{f"workers/{n}": getattr(metrics, n) for n in ("imbalance", "memory_gb", "redundancy")},
    }
    return {key: value for key, value in values.items() if value is not None}


def summary_values(summary: RunSummary, with_text: bool) -> dict[str, Any]:
    values = summary.to_json()
    if not with_text:  # these may quote a row
        for key in "error", "warnings", "eval_loss_by_label_before", "eval_loss_by_label":
            values.pop(key, None)
    return values | {"marks": ", ".join(summary_marks(summary))} | summary_numbers(summary)


def summary_numbers(summary: RunSummary) -> dict[str, float]:
    """Returns the run's times, the shares that it kept, and its costs."""
    values = {f"time/{phase}": seconds for phase, seconds in (summary.seconds or {}).items()}
    values["warning_count"] = len(summary.warnings)
    if summary.has_plan:
        values |= {f"kept/{unit}": kept / total for unit, (kept, total) in summary.kept.items()}
    if summary.dropped:
        values["dropped/rows"] = summary.rows_dropped
        values |= {f"dropped/{reason}": rows for reason, rows in summary.dropped.items()}
    if costs := Costs.of(summary):
        values |= {
            f"cost/{name}": getattr(costs, name) for name in (*asdict(costs), "total", "share")
        }
    return values


def cluster_values(plan_summary: dict[str, Any], with_text: bool) -> dict[str, Any]:
    import wandb
    from plotly.graph_objects import Figure

    columns = [*_CLUSTER_COLUMNS, "words"] if with_text else _CLUSTER_COLUMNS
    rows = [[cluster[name] for name in columns] for cluster in plan_summary["clusters"]]
    return {
        "clusters/table": wandb.Table(columns=columns, data=rows),
        "clusters/map": wandb.Plotly(Figure(map_figure(plan_summary["map"], with_text))),
    }


def plan_artifact(run_id: str, selection: Path, copy_dir: Path, with_text: bool) -> Any:
    """Returns the plan as an artifact, whose folder `selection.plan` can load.

    The files are copied to `copy_dir`, which an offline run needs until it is synced.
    """
    import pyarrow.parquet as pq
    import wandb
    from wandb.util import make_artifact_name_safe

    copy_dir.mkdir(parents=True, exist_ok=True)
    shutil.copy(selection / "plan.json", copy_dir)
    with (selection / "rows.parquet").open("rb") as source:
        rows = pq.read_table(source)
    with (copy_dir / "rows.parquet").open("wb") as target:
        pq.write_table(rows if with_text else rows.drop_columns("category"), target)
    artifact = wandb.Artifact(make_artifact_name_safe(f"plan-{run_id}"), type="plan")
    artifact.add_dir(str(copy_dir), policy="immutable", skip_cache=True)
    return artifact
