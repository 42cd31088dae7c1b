"""Corrects a plan summary by the rows that its run really trained on.

The summary is made before training. Patience or a callback may end that early, and the summaries of
earlier releases have only the first epoch's rows.
"""

import copy
from typing import Any

import numpy as np

from cluster_ds.data.row_records import times_trained
from cluster_ds.run_dir.plan_rows import read_plan_rows
from cluster_ds.run_dir.run import Run


def trained_mask(run: Run) -> np.ndarray | None:
    """Returns whether each row was trained on, or None unless metrics.jsonl has every step."""
    times = times_trained(run.path)
    return times > 0 if run.summary.steps and times.sum() >= run.summary.rows_trained else None


def as_trained(plan_summary: dict[str, Any], run: Run, is_trained: np.ndarray) -> dict[str, Any]:
    """Returns a copy in which the kept rows are the trained ones, and each cluster counts them."""
    summary, trained = copy.deepcopy(plan_summary), np.flatnonzero(is_trained)
    summary["map"]["kept"] = np.isin(summary["map"]["row"], trained).tolist()
    plan = read_plan_rows(run.folder, ["row", "cluster"])
    for cluster in summary["clusters"]:
        if plan:
            cluster["trained"] = int(
                np.isin(plan["row"][plan["cluster"] == cluster["cluster"]], trained).sum()
            )
        if examples := cluster.get("examples"):
            shown = [*examples["kept"], *examples["dropped"]]
            is_kept = np.isin([each["row"] for each in shown], trained)
            examples["kept"] = [each for each, kept in zip(shown, is_kept, strict=True) if kept]
            examples["dropped"] = [each for each in shown if each not in examples["kept"]]
    return summary
