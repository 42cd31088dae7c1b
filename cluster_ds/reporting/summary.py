"""The tables that a job prints."""

from typing import Any

import numpy as np

from cluster_ds.data.examples import Examples
from cluster_ds.reporting.run_folder import RunFolder
from cluster_ds.selection.plan import Plan


def cluster_table(plan: Plan, pool: Examples) -> str:
    def mean_tokens(rows: np.ndarray | slice, counts: np.ndarray) -> np.ndarray:
        return np.bincount(plan.clusters[rows], pool.lengths[rows], plan.k) / counts

    columns = (
        plan.sizes,
        plan.weights,
        plan.kept,
        mean_tokens(slice(None), plan.sizes),
        mean_tokens(plan.selected, plan.kept),
    )
    lines = ["  cluster      rows  weight      kept  tokens/row  tokens/kept row"]
    for cluster, (size, weight, kept, every, chosen) in enumerate(zip(*columns, strict=True)):
        lines.append(f"{cluster:9}{size:10,}{weight:8.3f}{kept:10,}{every:12.0f}{chosen:17.0f}")
    return "\n".join(lines)


def closing_summary(summary: dict[str, Any], folder: RunFolder) -> str:
    lines = {}
    for unit in ("rows", "tokens"):
        kept, total = summary[f"{unit}_kept"], summary[f"{unit}_in_pool"]
        lines[f"{unit.capitalize()} kept"] = f"{kept:,} of {total:,} ({kept / total:.0%})"
    if (cost := summary["selection_seconds"]) is not None:
        lines["Selection"] = f"{_duration(cost)}, counting any work that came from the cache"
    lines["Time"] = ", ".join(
        f"{phase} {_duration(seconds)}" for phase, seconds in summary["seconds"].items() if seconds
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
    return "\n".join(f"{name:<15}{text}" for name, text in lines.items())


def _duration(seconds: float) -> str:
    if seconds < 600:
        return f"{seconds:.1f} s"
    return f"{seconds / 60:.1f} min" if seconds < 7200 else f"{seconds / 3600:.2f} h"
