"""The tables that a job prints."""

from pathlib import Path
from typing import Any

import numpy as np

from cluster_ds.audit.counts import format_counts
from cluster_ds.console import format_table, printable
from cluster_ds.data.examples import Examples
from cluster_ds.reporting.costs import Costs, format_duration
from cluster_ds.reporting.headline import LabelChange, label_changes, mixed_result
from cluster_ds.reporting.quoting import quote, short_name
from cluster_ds.reporting.trained_rows import trained_mask
from cluster_ds.run_dir.run import Run
from cluster_ds.selection.plan import Plan

_GROUPS_PRINTED, _LABELS_PRINTED = 20, 8
# Maps each column's title to its key in a group's scores, and to its format.
_LOSS_COLUMNS = {"of pool": ("share_of_pool", ".1%"), "of kept": ("share_of_kept", ".1%")}
_LOSS_COLUMNS |= {"before": ("loss_before", ".3f"), "loss": ("loss", ".3f")}


def cluster_table(plan: Plan, pool: Examples) -> str:
    def mean_tokens(rows: np.ndarray, counts: np.ndarray) -> list[str]:
        totals = np.bincount(plan.clusters[rows], pool.lengths[rows], plan.k)
        return [f"{mean:.0f}" for mean in totals / counts]

    columns = [
        ["cluster", *map(str, range(plan.k))],
        ["rows", *(f"{size:,}" for size in plan.sizes)],
        ["weight", *(f"{weight:.3f}" for weight in plan.weights)],
        ["kept", *(f"{kept:,}" for kept in plan.kept)],
        ["tokens/row", *mean_tokens(plan.candidates, plan.sizes)],
        ["tokens/kept row", *mean_tokens(plan.selected, plan.kept)],
    ]
    return format_table(list(zip(*columns, strict=True)), left=(), indent="  ")


def target_table(parts: list[dict[str, Any]]) -> str:
    """Says what was kept for each part of a target, with the most and the least similar row."""
    counts, lines = ("part", "rows", "relevant", "copies", "kept", "tokens"), []
    rows = [["part", "its rows", *counts[2:], "why it stopped"]]
    for part in parts[:_GROUPS_PRINTED]:
        rows.append([*(f"{part[key]:,}" for key in counts), part["why"]])
        name = f" ({printable(part['name'])})" if part["name"] else ""
        lines.append(f"  Part {part['part']}{name}, such as {_one_line(part['example'])}")
        for label, shown in ("best", part["best"][:1]), ("last", part["last"][-1:]):
            lines += [f"    {label} kept, row {r['row']}: {_one_line(r['text'])}" for r in shown]
    if more := len(parts[_GROUPS_PRINTED:]):
        lines.append(f"  and {more:,} more parts, which the report lists")
    return "\n".join([format_table(rows, left=(6,), indent="  "), *lines])


def _one_line(turns: list[str]) -> str:
    return " → ".join(quote(turn, 48) for turn in turns[:2] if turn)


def closing_summary(run: Run, report: Path | None) -> str:
    """Returns the lines that a job prints last: what it kept, its times, its loss and its files."""
    summary, lines = run.summary, {}
    for unit, (kept, total) in summary.kept.items():
        lines[f"{unit.capitalize()} kept"] = format_share(kept, total)
    if summary.resample:
        lines["Rows kept"] += " for the first epoch; each later one takes the next"
    trained = trained_mask(run)
    if trained is not None and trained.sum() != summary.rows_kept:
        share = format_share(int(trained.sum()), summary.rows_in_pool)
        lines["Rows trained"] = f"{share}, over all steps"
    if summary.same_as:
        lines["Same as"] = f"{summary.same_as}, so it was not trained again"
    if summary.dropped:
        share = format_share(summary.rows_dropped, summary.rows_in_pool)
        lines["Rows dropped"] = f"{share}; {format_counts(summary.dropped)}"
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
        if summary.eval_off_target:
            lines["Held-out loss"] += "; it is of the whole pool, and not of the target"
        first, last = summary.eval_loss_by_token_before, summary.eval_loss_by_token
        if first is not None and last is not None:
            lines["By token"] = f"{first:.3f} before, {last:.3f} after"
        if 0 < len(by_group := summary.eval_loss_by_group or []) <= _GROUPS_PRINTED:
            losses = map(format_number, by_group)
            lines["By group"] = f"{', '.join(losses)} after"
        for kind, labels in label_changes(summary).items():
            lines[f"By {kind}"] = _label_table(labels)
        if mixed := mixed_result(summary):
            lines["Mixed result"] = f"the loss fell by row, but {mixed}"
        if not summary.model_removed:
            lines["Model"] = str(run.folder.model)
    if report:
        lines["Report"] = str(report)
    if summary.warnings:
        lines["Warnings"] = f"{len(summary.warnings):,}, above and in {run.folder.summary}"
    return format_labelled_lines(lines)


def _label_table(labels: list[LabelChange]) -> str:
    rows = [["", "held out", "before", "after", ""]]
    for label in labels[:_LABELS_PRINTED]:
        losses = map(format_number, (label.before, label.after))
        rows.append(
            [short_name(label.name), f"{label.rows:,}", *losses, "worse" if label.has_risen else ""]
        )
    lines = format_table(rows, left=(0, 4)).splitlines()
    if more := len(labels[_LABELS_PRINTED:]):
        lines.append(f"and {more:,} more, which the report lists")
    return f"\n{'':<15}".join(lines)


def format_share(part: int, whole: int) -> str:
    return f"{part:,} of {whole:,} ({part / whole:.0%})"


def format_labelled_lines(lines: dict[str, str]) -> str:
    return "\n".join(f"{name:<15}{text}" for name, text in lines.items())


def format_number(value: float | None, spec: str = ".3f") -> str:
    return "-" if value is None else format(value, spec)


def scores_table(suite: str, entry: dict[str, Any]) -> str:
    """Formats one suite's scores, and its largest groups."""
    limited = ", under a limit" if entry["asked"]["limit"] else ""
    lines = [f"{suite} ({entry['rows']:,} rows{limited})"]
    scores = [[name, f"{score:.4f}"] for name, score in entry["scores"].items()]
    lines += format_table(scores, indent="  ").splitlines()
    lines += [f"  Note: {note}" for note in entry.get("notes", ())]
    columns = _LOSS_COLUMNS if suite == "loss" else {key: (key, ".3f") for key in entry["scores"]}
    for kind, groups in entry.get("groups", {}).items():
        shown = sorted(groups, key=lambda group: -group["rows"])[:_GROUPS_PRINTED]
        rows = [[kind, "held out", *columns]]
        for group in (group for group in groups if group in shown):
            cells = (format_number(group.get(key), spec) for key, spec in columns.values())
            rows.append([short_name(str(group["name"])), f"{group['rows']:,}", *cells])
        lines += ["", format_table(rows, indent="  ")]
        if more := len(groups) - len(shown):
            lines.append(f"  and {more:,} smaller ones")
    return printable("\n".join(lines))
