"""`cluster-ds dashboard`: creates a wandb workspace that plots the keys of `wandb_metrics`."""

import os
from typing import Any

import wandb
import wandb_workspaces.reports.v2 as panels
import wandb_workspaces.workspaces as workspaces

from cluster_ds.config import Config, DashboardConfig, with_overrides
from cluster_ds.config.validation import check_settings
from cluster_ds.errors import UserError, first_line
from cluster_ds.tracking.wandb_run import STEP, has_credentials, project_of

_PHASES = ("embed", "cluster", "train", "evaluate")
_AXES = {"r": "r", "alpha": "α", "k": "K"}
_CURVES = {
    "Loss": "train/loss",
    "Held-out loss": "eval/loss",
    "Gradient norm": "train/grad_norm",
    "Learning rate": "train/lr",
    "Tokens per second": "workers/tokens_per_second",
    "Busiest worker's tokens over the mean": "workers/imbalance",
    "Memory of rank 0, GB": "workers/memory_gb",
}
_BY_WANDB_STEP = "Curves against wandb's own step, for runs of earlier releases"


def dashboard(settings: DashboardConfig, shared: dict[str, Any]) -> None:
    check_settings(settings, shared)
    config = with_overrides(Config(), shared).wandb
    os.environ.setdefault("WANDB_SILENT", "true")
    if not has_credentials():
        raise UserError(
            "A dashboard lives on wandb's server, and there is no key. Run `wandb login` or set "
            "WANDB_API_KEY. Without an account, use `cluster-ds report DIR`."
        )
    project = project_of(config)
    try:
        entity = config.entity or os.environ.get("WANDB_ENTITY") or wandb.Api().default_entity
        if not entity:
            raise ValueError("your account has no default entity")
        url = build_workspace(entity, project, settings.name).save().url
    except Exception as error:  # wandb's client, its service and pydantic share no narrower class
        raise UserError(
            f"wandb did not take the workspace: {first_line(error).rstrip('.')}. Check "
            f"wandb.entity, and that the project {project} has a run; `wandb sync` uploads one."
        ) from None
    print(f"The dashboard is at {url}")


def build_workspace(entity: str, project: str, name: str) -> workspaces.Workspace:
    sections = {
        "Training": _curves(STEP),
        "Clusters": [
            _cluster_curves(STEP),
            panels.WeavePanelSummaryTable(table_name="clusters/table"),
            panels.MediaBrowser(title="Map", media_keys=["clusters/map"]),
        ],
        "Quality against cost": [
            _scatter("Held-out loss against seconds, selection included", "cost/total"),
            _scatter("Held-out loss against tokens trained", "tokens_trained"),
            panels.BarPlot(title="Seconds by phase", metrics=[f"time/{p}" for p in _PHASES]),
            panels.BarPlot(
                title="Time, as a share of training on all rows", metrics=["cost/share"]
            ),
        ],
        "Settings": [
            panels.ParallelCoordinatesPlot(
                title="r, α and K",
                columns=[
                    *(_column(panels.Config(key), label) for key, label in _AXES.items()),
                    _column(panels.SummaryMetric("kept/rows"), "share of rows"),
                    _column(panels.SummaryMetric("cost/total"), "seconds"),
                    _column(panels.SummaryMetric("eval_loss"), "held-out loss"),
                ],
            )
        ],
        # Runs of earlier releases have not logged `STEP`, so they show only here.
        _BY_WANDB_STEP: [*_curves("Step"), _cluster_curves("Step")],
    }
    return workspaces.Workspace(
        entity=entity,
        project=project,
        name=name,
        sections=[
            workspaces.Section(name=title, panels=plots, is_open=title != _BY_WANDB_STEP)
            for title, plots in sections.items()
        ],
        settings=workspaces.WorkspaceSettings(max_runs=50),
    )


def _curves(axis: str) -> list[panels.LinePlot]:
    return [panels.LinePlot(title=title, x=axis, y=[key]) for title, key in _CURVES.items()]


def _cluster_curves(axis: str) -> panels.LinePlot:
    return panels.LinePlot(title="Loss by cluster", x=axis, metric_regex=r"^clusters/loss_\d+$")


def _scatter(title: str, cost: str) -> panels.ScatterPlot:
    x, y = panels.SummaryMetric(cost), panels.SummaryMetric("eval_loss")
    return panels.ScatterPlot(title=title, x=x, y=y)


def _column(metric: object, label: str) -> panels.ParallelCoordinatesPlotColumn:
    return panels.ParallelCoordinatesPlotColumn(metric=metric, display_name=label)
