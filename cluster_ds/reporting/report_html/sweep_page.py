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
    LOSS,
    comparability_warnings,
    input_versions,
    run_name,
    version_labels,
)
from cluster_ds.reporting.report_html.comparison import (
    Entry,
    entries_of,
    run_labels,
    verdict,
)
from cluster_ds.reporting.report_html.decision import Decision
from cluster_ds.reporting.report_html.sweep_figures import (
    method_colour,
    quality_figures,
    sensitivity_figures,
)
from cluster_ds.reporting.run_warnings import all_warnings, result_marks
from cluster_ds.run_dir.run import Run

_COSTS = ("rows kept", "tokens kept", "selecting", "training", "total")
CSV_START = "method,budget,settings,seeds,"


def sweep_page(runs: Sequence[Run], folder: Path) -> dict[str, Any]:
    entries = entries_of(runs)
    metrics = _metrics(entries)
    decision = Decision.of(entries)
    shown = metrics or ["rows kept"]  # runs that only selected have no metric

    def finding(entry: Entry, metric: str) -> str:
        if metric != LOSS or decision.obstacle:
            return verdict(entry, entries, metric)
        return decision.against_random(entry, entries) if decision.choice else ""

    return {
        "title": folder.resolve().name,
        "entries": entries,
        "metrics": metrics,
        "verdict": finding,
        "marks": _marks,
        "doubts": [*comparability_warnings(runs, folder), *_time_warnings(entries)],
        "decision": decision,
        "is_trained": any(entry.runs[0].summary.steps for entry in entries),
        "quality": quality_figures(entries, metrics, decision),
        "sensitivity": sensitivity_figures(entries, shown),
        "colour_of": method_colour,
        "jobs": _job_rows(runs, entries, folder),
    }


def choice_text(runs: Sequence[Run]) -> str:
    """Returns the choice for the terminal, or nothing if the runs only selected."""
    if not any(run.summary.steps for run in runs):
        return ""
    decision = Decision.of(entries_of(runs))
    first, *gaps = decision.lines()
    lines = [first, *(f"  {line}" for line in (*gaps, *decision.notes()))]
    if command := decision.command():
        lines.append(f"  To run it: {command}")
    return "".join(f"{line}\n" for line in [*lines, ""])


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
    decision = Decision.of(entries)
    later: dict[str, list[Any]] = {
        "tokens trained": [entry.tokens_trained for entry in entries],
        "against the best": list(map(decision.standing, entries)),
        "warnings": [" ".join([*_warnings(entry), *doubts]) for entry in entries],
    }
    for title, cells in later.items():
        if any(cells):
            rows = [[*row, cell] for row, cell in zip(rows, [title, *cells], strict=True)]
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
    """Says what is wrong with the results of an entry's runs, and with how many if not all."""
    counts, seeds = (
        Counter(mark for run in entry.runs for mark in result_marks(run)),
        len(entry.runs),
    )
    return [mark if n == seeds else f"{mark} in {n} of {seeds} seeds" for mark, n in counts.items()]


def _warnings(entry: Entry) -> list[str]:
    texts = (" ".join(text.split()) for run in entry.runs for text in all_warnings(run))
    return [*(f"{mark}." for mark in _marks(entry)), *dict.fromkeys(texts)]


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
        rows.append(
            {
                "name": run_name(run, folder),
                "link": f"./{quote(os.fsencode(path))}/report.html",
                "has_page": (run.path / "report.html").exists(),
                "settings": " ".join([label, *version_labels(versions)]),
                "summary": run.summary,
                "marks": result_marks(run),
                "warnings": all_warnings(run),
                "same_as": run.summary.same_as and Path(run.summary.same_as).name,
                "repeats": counted.get(run.path),
            }
        )
    return rows
