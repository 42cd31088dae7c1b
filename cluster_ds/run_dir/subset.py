"""Writes subset.jsonl: the kept rows with their original columns, then `cluster` and `weight`."""

from pathlib import Path
from typing import Any

import numpy as np

from cluster_ds.config import DataConfig
from cluster_ds.data.rows.raw_row import to_json
from cluster_ds.data.source_rows import SourceRows
from cluster_ds.files import atomic_write
from cluster_ds.selection.plan import NONE, Plan


def write_subset(plan: Plan, config: DataConfig, path: Path) -> None:
    cluster_of = np.full(plan.kept_rows[-1] + 1, NONE)
    cluster_of[plan.kept_rows] = plan.clusters[plan.selected]
    with (
        atomic_write(path) as tmp,
        tmp.open("w", encoding="utf-8", errors="backslashreplace") as file,
    ):
        for cluster, record in zip(cluster_of, SourceRows(config).records(), strict=False):
            if cluster != NONE:
                added = {"cluster": int(cluster), "weight": float(plan.weights[cluster])}
                file.write(to_json(with_columns(record.columns, added)) + "\n")


def with_columns(columns: dict[str, Any], added: dict[str, Any]) -> dict[str, Any]:
    """Returns `columns` plus `added`. An original column that clashes gets the prefix `source_`."""
    merged = dict(columns)
    for name, value in added.items():
        if name in columns:
            new_name = f"source_{name}"
            while new_name in columns:
                new_name = f"source_{new_name}"
            merged[new_name] = merged.pop(name)
        merged[name] = value
    return merged
