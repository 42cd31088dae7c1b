"""The tables that a job prints."""

from pathlib import Path
from typing import Any

import numpy as np

from cluster_ds.data.examples import Examples
from cluster_ds.reporting.costs import Costs, duration
from cluster_ds.reporting.run_folder import RunFolder
from cluster_ds.selection.plan import Plan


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


def closing_summary(summary: dict[str, Any], folder: RunFolder, report: Path | None) -> str:
    lines = {}
    for unit in ("rows", "tokens"):
        kept, total = summary[f"{unit}_kept"], summary[f"{unit}_in_pool"]
        lines[f"{unit.capitalize()} kept"] = share_of(kept, total)
    if summary["resample"]:
        lines["Rows kept"] += " for the first epoch; each later one takes the next"
    if (cost := summary["selection_seconds"]) is not None:
        lines["Selection"] = f"{duration(cost)}, counting any work that came from the cache"
    lines["Time"] = ", ".join(
        f"{phase} {duration(seconds)}" for phase, seconds in summary["seconds"].items() if seconds
    )
    if (costs := Costs.of(summary)) and summary["rows_kept"] < summary["rows_in_pool"]:
        lines["Against all"] = (
            f"selecting and training took {costs.share:.0%} of an estimated "
            f"{duration(costs.on_all_rows)} on all rows"
        )
    if not summary["steps"]:
        lines["Subset"] = str(folder.subset)
    else:
        before, after = summary["eval_loss_before"], summary["eval_loss"]
        lines["Held-out loss"] = (
            "not measured; set data.holdout or data.eval_path"
            if after is None
            else f"{before:.3f} before, {after:.3f} after step {summary['steps']:,}"
        )
        lines["Model"] = str(folder.model)
    if report:
        lines["Report"] = str(report)
    return labelled(lines)


def share_of(part: int, whole: int) -> str:
    return f"{part:,} of {whole:,} ({part / whole:.0%})"


def labelled(lines: dict[str, str]) -> str:
    return "\n".join(f"{name:<15}{text}" for name, text in lines.items())
