"""Collects the values for sweep.html, the report of several runs, and builds its table as CSV."""

import csv
import io
import os
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from urllib.parse import quote

from cluster_ds.reporting.comparability import (
    comparability_warnings,
    input_versions,
    run_name,
    version_labels,
)
from cluster_ds.reporting.report_html.comparison import (
    Entry,
    entries_of,
    label_of,
    run_labels,
    verdict,
)
from cluster_ds.reporting.report_html.figures import Figure, error_bar_trace, figure
from cluster_ds.reporting.run_warnings import all_warnings, result_marks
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
DISPLACED_PAGE = "run_report.html"  # a run's own page, if a comparison has taken its report.html


def sweep_page(runs: Sequence[Run], folder: Path) -> dict[str, Any]:
    entries = entries_of(runs)
    metrics = _metrics(entries)
    shown = metrics or ["rows kept"]  # runs that only selected have no metric
    return {
        "title": folder.resolve().name,
        "entries": entries,
        "metrics": metrics,
        "verdict": lambda entry, metric: verdict(entry, entries, metric),
        "marks": _marks,
        "doubts": [*comparability_warnings(runs, folder), *_time_warnings(entries)],
        "against_time": {metric: _against_time(entries, metric) for metric in metrics},
        "sensitivity": {
            f"{metric.capitalize()} by {title}": drawn
            for metric in shown
            for axis, title in _AXES.items()
            if (drawn := _sensitivity(entries, metric, axis))
        },
        "jobs": _job_rows(runs, entries, folder),
    }


def sweep_csv(runs: Sequence[Run], folder: Path) -> str:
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
    doubts = comparability_warnings(runs, folder)
    warnings = [" ".join([*(f"{mark}." for mark in _marks(entry)), *doubts]) for entry in entries]
    if any(warnings):
        rows = [[*row, cell] for row, cell in zip(rows, ["warnings", *warnings], strict=True)]
    csv.writer(text).writerows([map(_escape_formula, row) for row in rows])
    return text.getvalue()


def _escape_formula(cell: Any) -> Any:
    """Prefixes a quote to text that a spreadsheet would run as a formula."""
    is_risky = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if is_risky else cell


def _metrics(entries: Sequence[Entry]) -> list[str]:
    return list(dict.fromkeys(n for entry in entries for n in entry.values if n not in _COSTS))


def _time_warnings(entries: Sequence[Entry]) -> list[str]:
    runs = [run for entry in entries for run in entry.runs]
    if len({(run.config.workers, run.config.model.dtype) for run in runs}) > 1:
        return ["These runs differ in their workers or their precision, and so in their times."]
    return []


def _marks(entry: Entry) -> list[str]:
    """Says what is wrong with the results of an entry's runs, and with how many of them."""
    counts, seeds = (
        Counter(mark for run in entry.runs for mark in result_marks(run)),
        len(entry.runs),
    )
    return [mark if seeds == 1 else f"{mark} in {n} of {seeds} seeds" for mark, n in counts.items()]


def _job_rows(runs: Sequence[Run], entries: Sequence[Entry], folder: Path) -> list[dict[str, Any]]:
    counted = {
        repeat.path: run_name(run, folder)
        for entry in entries
        for repeat in entry.repeats
        for run in entry.runs
        if run.config.seed == repeat.config.seed
    }
    rows = []
    for run, label, versions in zip(runs, run_labels(runs), input_versions(runs), strict=True):
        path = os.path.relpath(run.path, folder)
        page = DISPLACED_PAGE if path == "." else "report.html"
        rows.append(
            {
                "name": run_name(run, folder),
                "link": f"./{quote(os.fsencode(path))}/{page}",
                "has_page": (run.path / page).exists(),
                "settings": " ".join([label, *version_labels(versions)]),
                "summary": run.summary,
                "marks": result_marks(run),
                "warnings": all_warnings(run),
                "repeats": counted.get(run.path),
            }
        )
    return rows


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
        settings |= {f"{name} version": number for name, number in entry.versions.items()}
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
