"""Collects the values for sweep.html, the report of several runs, and builds its table as CSV."""

import csv
import io
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from urllib.parse import quote

from cluster_ds.reporting.report_html.comparison import (
    LOSS,
    Entry,
    differing_settings,
    entries_of,
    label_of,
    verdict,
)
from cluster_ds.reporting.report_html.figures import Figure, error_bar_trace, figure
from cluster_ds.run_dir.run import Run

_AXES = {
    "r": "r",
    "budget": "budget",
    "budget_tokens": "budget in tokens",
    "selection.alpha": "α",
    "selection.k": "K",
}
_COSTS = ("rows kept", "tokens kept", "selecting", "training", "total")
CSV_START = "method,budget,settings,seeds,"


def sweep_page(runs: Sequence[Run], folder: Path) -> dict[str, Any]:
    entries = entries_of(runs)
    metrics = _metrics(entries)
    shown = metrics or ["rows kept"]  # runs that only selected have no metric
    return {
        "title": folder.resolve().name,
        "entries": entries,
        "metrics": metrics,
        "verdict": lambda entry, metric: verdict(entry, entries, metric),
        "doubts": _comparability_warnings(entries),
        "against_time": {metric: _against_time(entries, metric) for metric in metrics},
        "sensitivity": {
            f"{metric.capitalize()} by {title}": drawn
            for metric in shown
            for axis, title in _AXES.items()
            if (drawn := _sensitivity(entries, metric, axis))
        },
        "jobs": [
            {
                "name": (name := os.path.relpath(run.path, folder)),
                "link": f"./{quote(os.fsencode(name))}/report.html",
                "has_page": name != "." and (run.path / "report.html").exists(),
                "settings": label_of(settings, [run]),
                "summary": run.summary,
            }
            for run, settings in zip(runs, differing_settings(runs), strict=True)
        ],
    }


def sweep_csv(runs: Sequence[Run]) -> str:
    entries = entries_of(runs)
    metrics, text = _metrics(entries), io.StringIO()
    names = [*_COSTS, *metrics]
    units = {name: f"{name} {'share' if 'kept' in name else 'seconds'}" for name in _COSTS}
    header = [f"{units.get(name, name)} {part}" for name in names for part in ("mean", "sd")]
    rows: list[list[Any]] = [
        [*CSV_START.split(",")[:-1], *header, *(f"{metric} verdict" for metric in metrics)]
    ]
    for entry in entries:
        numbers: list[Any] = [n for name in names for n in entry.values.get(name, (None, None))]
        verdicts = [verdict(entry, entries, metric) for metric in metrics]
        rows.append(
            [entry.method, entry.budget_label, entry.variant, len(entry.runs), *numbers, *verdicts]
        )
    csv.writer(text).writerows([map(_escape_formula, row) for row in rows])
    return text.getvalue()


def _escape_formula(cell: Any) -> Any:
    """Prefixes a quote to text that a spreadsheet would run as a formula."""
    is_risky = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if is_risky else cell


def _metrics(entries: Sequence[Entry]) -> list[str]:
    return list(dict.fromkeys(n for entry in entries for n in entry.values if n not in _COSTS))


def _comparability_warnings(entries: Sequence[Entry]) -> list[str]:
    runs = [run for entry in entries for run in entry.runs]
    measured = [run.summary.inputs for run in runs if run.summary.eval_loss is not None]
    doubts = []
    if len({inputs["held_out"] or inputs["data"] for inputs in measured}) > 1:
        doubts.append(
            f"These runs hold out different rows or tokens, so their {LOSS} cannot be compared."
        )
    if len({(run.config.workers, run.config.model.dtype) for run in runs}) > 1:
        doubts.append(
            "These runs differ in their workers or their precision, and so in their times."
        )
    return doubts


def _against_time(entries: Sequence[Entry], metric: str) -> Figure:
    lines: dict[str, list[Any]] = {}
    for entry in entries:
        if {metric, "total"} <= entry.values.keys():
            point = (entry.values["total"].mean, *entry.values[metric], entry.budget_label)
            lines.setdefault(entry.name, []).append(point)
    return figure(_traces(lines), "seconds, selection included", metric, showlegend=True)


def _sensitivity(entries: Sequence[Entry], metric: str, axis: str) -> Figure | None:
    """Plots `metric` against the setting `axis`. A line joins entries that differ only in that."""
    members: dict[str, list[tuple[Any, dict[str, Any], Entry]]] = {}
    several_budgets = len({entry.budget for entry in entries}) > 1
    for entry in entries:
        settings = {entry.budget[0]: entry.budget[1], **entry.settings}
        if axis in settings and metric in entry.values:
            value = settings.pop(axis)
            if not several_budgets:
                settings.pop(entry.budget[0], None)
            members.setdefault(repr((entry.method, settings)), []).append((value, settings, entry))
    lines: dict[str, list[Any]] = {}
    for line in (line for line in members.values() if len(line) > 1):
        _, settings, first = line[0]
        runs = [run for *_, entry in line for run in entry.runs if not entry.by_keys]
        name = f"{first.method} {label_of(settings, runs)}".strip()
        lines[name] = [(x, *entry.values[metric], entry.budget_label) for x, _, entry in line]
    ticks = sorted({point[0] for points in lines.values() for point in points})
    layout = {"xaxis": {"tickvals": ticks}, "showlegend": True}
    return figure(_traces(lines), _AXES[axis], metric, **layout) if lines else None


def _traces(lines: dict[str, list[Any]]) -> list[dict[str, Any]]:
    return [
        error_bar_trace(name, index, sorted(points, key=lambda point: point[0]))
        for index, (name, points) in enumerate(lines.items())
    ]
