"""The files in a run's folder. docs/outputs.md describes them."""

import itertools
import json
import math
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from cluster_ds.config import Config, DataConfig
from cluster_ds.data.examples import Examples
from cluster_ds.data.preparation import Input
from cluster_ds.data.record import to_json
from cluster_ds.errors import UserError
from cluster_ds.files import staged
from cluster_ds.overrides import Job, to_yaml
from cluster_ds.selection.plan import Plan

FORMAT_VERSION = 1


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.config = path / "config.yaml"
        self.summary = path / "summary.json"
        self.metrics = path / "metrics.jsonl"
        self.selection = path / "selection"
        self.subset = self.selection / "subset.jsonl"
        self.model = path / "model"

    def require_free(self) -> None:
        """Only what an unfinished run left behind may be written over."""
        try:
            summary = json.loads(self.summary.read_text())
            status = summary["status"] if summary["format_version"] == FORMAT_VERSION else None
        except (OSError, ValueError, KeyError, TypeError):
            status = None
        if status == "finished":
            raise UserError(f"{self.path} holds a finished run. Choose another output_dir.")
        ours = [] if status else [self.config, self.summary, self.metrics, self.selection]
        if taken := [path.name for path in (*ours, self.model) if path.exists()]:
            raise UserError(
                f"{self.path} already holds {', '.join(taken)}, which the run would overwrite. "
                "Choose another output_dir."
            )

    def start(self, config: Config) -> None:
        self.path.mkdir(parents=True, exist_ok=True)
        for stale in (self.metrics, self.subset):
            stale.unlink(missing_ok=True)
        self.config.write_text(to_yaml(config), encoding="utf-8")

    def write_summary(self, summary: dict[str, Any]) -> None:
        # JSON has no NaN.
        values = {k: None if _is_not_finite(v) else v for k, v in summary.items()}
        with staged(self.summary) as draft:
            draft.write_text(json.dumps({"format_version": FORMAT_VERSION, **values}, indent=2))

    def append_metrics(self, metrics: dict[str, Any]) -> None:
        with self.metrics.open("a") as file:
            file.write(json.dumps(metrics) + "\n")

    def write_subset(self, plan: Plan, pool: Examples, config: DataConfig) -> None:
        """The kept rows with their own columns, then `cluster` and `weight`."""
        kept = zip(pool.rows[plan.selected], plan.clusters[plan.selected].tolist(), strict=True)
        cluster_of = dict(kept)
        records = Input(config).records()
        with (
            staged(self.subset) as draft,
            draft.open("w", encoding="utf-8", errors="backslashreplace") as file,
        ):
            for row, record in enumerate(records):
                if (cluster := cluster_of.get(row)) is not None:
                    added = {"cluster": cluster, "weight": float(plan.weights[cluster])}
                    file.write(to_json(_beside(record.columns, added)) + "\n")


def choose_folders(jobs: Sequence[Job], multirun: bool) -> list[Path]:
    """Each job's folder. One worker decides, or each would take its own time for the name."""
    try:
        default = None if all(job.config.output_dir for job in jobs) else _new_folder()
        folders = []
        for index, job in enumerate(jobs):
            root = Path(job.config.output_dir or default or "").expanduser()
            folders.append(root / str(index) if multirun else root)
            RunFolder(folders[-1]).require_free()
            root.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=root).close()
    except OSError as error:
        raise UserError(
            f"{error.filename} cannot be written: {error.strerror}. Choose another output_dir."
        ) from None
    return folders


def _new_folder() -> Path:
    name = time.strftime("%Y-%m-%d_%H-%M-%S")
    for attempt in itertools.count():
        folder = Path("runs", f"{name}_{attempt}" if attempt else name)
        try:
            folder.mkdir(parents=True)
            return folder
        except FileExistsError:
            continue
    raise AssertionError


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


def _is_not_finite(value: object) -> bool:
    return isinstance(value, float) and not math.isfinite(value)
