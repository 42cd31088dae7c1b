"""subset.jsonl: the kept rows with their own columns, then `cluster` and `weight`."""

from pathlib import Path
from typing import Any

from cluster_ds.config import DataConfig
from cluster_ds.data.preprocess import SourceRows
from cluster_ds.data.rows.raw_row import to_json
from cluster_ds.files import atomic_write
from cluster_ds.selection.plan import Plan


def write_subset(plan: Plan, config: DataConfig, path: Path) -> None:
    cluster_of = dict(zip(plan.kept_rows, plan.clusters[plan.selected].tolist(), strict=True))
    with (
        atomic_write(path) as tmp,
        tmp.open("w", encoding="utf-8", errors="backslashreplace") as file,
    ):
        for row, record in enumerate(SourceRows(config).records()):
            if (cluster := cluster_of.get(row)) is not None:
                added = {"cluster": cluster, "weight": float(plan.weights[cluster])}
                file.write(to_json(_beside(record.columns, added)) + "\n")


def _beside(columns: dict[str, Any], added: dict[str, Any]) -> dict[str, Any]:
    """A source's own `cluster` or `weight` survives as `source_cluster` or `source_weight`."""
    merged = dict(columns)
    for name, value in added.items():
        if name in columns:
            spare = f"source_{name}"
            while spare in columns:
                spare = f"source_{spare}"
            merged[spare] = merged.pop(name)
        merged[name] = value
    return merged
