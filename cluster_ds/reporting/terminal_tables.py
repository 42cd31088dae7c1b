"""The tables that a job prints."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cluster_ds.console import printable
from cluster_ds.data.examples import Examples
from cluster_ds.reporting.costs import Costs, format_duration
from cluster_ds.run_dir.run import Run
from cluster_ds.selection.plan import Plan

_GROUPS_PRINTED = 20


def cluster_table(plan: Plan, pool: Examples) -> str:
    def mean_tokens(rows: np.ndarray, counts: np.ndarray) -> np.ndarray:
        return np.bincount(plan.clusters[rows], pool.lengths[rows], plan.k) / counts

    columns = (
        plan.sizes,
        plan.weights,
        plan.kept,
        mean_tokens(plan.candidates, plan.sizes),
        mean_tokens(plan.selected, plan.kept),
    )
    lines = ["  cluster      rows  weight      kept  tokens/row  tokens/kept row"]
    for cluster, (size, weight, kept, every, chosen) in enumerate(zip(*columns, strict=True)):
        lines.append(f"{cluster:9}{size:10,}{weight:8.3f}{kept:10,}{every:12.0f}{chosen:17.0f}")
    return "\n".join(lines)


def closing_summary(run: Run, report: Path | None) -> str:
    """Returns the lines that a job prints last: what it kept, its times, its loss and its files."""
    summary, lines = run.summary, {}
    for unit, (kept, total) in summary.kept.items():
        lines[f"{unit.capitalize()} kept"] = format_share(kept, total)
    if summary.resample:
        lines["Rows kept"] += " for the first epoch; each later one takes the next"
    if (cost := summary.selection_seconds) is not None:
        lines["Selection"] = f"{format_duration(cost)}, counting any work that came from the cache"
    if tuning := summary.tuning:
        lines["Learning rate"] = f"{tuning['lr']:g}, from {len(tuning['trials'])} trials"
    lines["Time"] = ", ".join(
        f"{phase} {format_duration(seconds)}"
        for phase, seconds in summary.seconds.items()
        if seconds
    )
    if (costs := Costs.of(summary)) and summary.rows_kept < summary.rows_in_pool:
        lines["Against all"] = (
            f"selecting and training took {costs.share:.0%} of an estimated "
            f"{format_duration(costs.on_all_rows)} on all rows"
        )
    if not summary.steps:
        lines["Subset"] = str(run.folder.subset)
    else:
        before, after = summary.eval_loss_before, summary.eval_loss
        step = run.best_step_saved or summary.steps
        lines["Held-out loss"] = (
            "not measured; set data.holdout or data.eval_path"
            if after is None
            else f"{before:.3f} before, {after:.3f} after step {step:,}"
        )
        if step < summary.steps:
            lines["Held-out loss"] += f", the best of {summary.steps:,}, which is the one saved"
        first, last = summary.eval_loss_by_token_before, summary.eval_loss_by_token
        if first is not None and last is not None:
            lines["By token"] = f"{first:.3f} before, {last:.3f} after"
        if 0 < len(by_group := summary.eval_loss_by_group or []) <= _GROUPS_PRINTED:
            losses = ("-" if loss is None else f"{loss:.3f}" for loss in by_group)
            lines["By group"] = f"{', '.join(losses)} after"
        lines["Model"] = str(run.folder.model)
    if report:
        lines["Report"] = str(report)
    return format_labelled_lines(lines)


def format_share(part: int, whole: int) -> str:
    return f"{part:,} of {whole:,} ({part / whole:.0%})"


def format_labelled_lines(lines: dict[str, str]) -> str:
    return "\n".join(f"{name:<15}{text}" for name, text in lines.items())


class Column(NamedTuple):
    """A column of the table of a suite's groups."""

    key: str
    title: str
    spec: str = ".3f"

    @property
    def width(self) -> int:
        return max(10, len(self.title) + 2)

    def cell(self, group: dict[str, Any]) -> str:
        return "-" if group.get(self.key) is None else format(group[self.key], self.spec)


def group_columns(suite: str, entry: dict[str, Any]) -> list[Column]:
    if suite != "loss":
        return [Column(name, name) for name in entry["scores"]]
    shares = [Column(f"share_of_{name}", f"of {name}", ".1%") for name in ("pool", "kept")]
    return [*shares, Column("loss_before", "before"), Column("loss", "loss")]


def scores_table(suite: str, entry: dict[str, Any]) -> str:
    """Formats one suite's scores, and its largest groups."""
    limited = ", under a limit" if entry["asked"]["limit"] else ""
    width = max(map(len, entry["scores"]), default=0) + 2
    lines = [f"{suite} ({entry['rows']:,} rows{limited})"]
    lines += [f"  {name:<{width}}{score:.4f}" for name, score in entry["scores"].items()]
    lines += [f"  Note: {note}" for note in entry.get("notes", ())]
    for kind, groups in entry.get("groups", {}).items():
        shown = sorted(groups, key=lambda group: -group["rows"])[:_GROUPS_PRINTED]
        columns = group_columns(suite, entry)
        lines += ["", f"  {kind:<28}held out" + "".join(f"{c.title:>{c.width}}" for c in columns)]
        for group in (group for group in groups if group in shown):
            name = printable(" ".join(str(group["name"]).split()))
            cells = "".join(f"{column.cell(group):>{column.width}}" for column in columns)
            name = name if len(name) < 28 else f"…{name[-26:]}"
            lines.append(f"  {name:<28}{group['rows']:8,}{cells}")
        if more := len(groups) - len(shown):
            lines.append(f"  and {more:,} smaller ones")
    return printable("\n".join(lines))
