"""Saves and loads a plan as two files, plan.json and rows.parquet."""

import json
import os
from dataclasses import asdict, replace
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import xxhash

from cluster_ds.config import Config
from cluster_ds.config.schema import DROP_KEYS
from cluster_ds.data.loading import Data
from cluster_ds.data.read_report import TOKENISATION
from cluster_ds.errors import UserError, first_line, require_known_version
from cluster_ds.files import atomic_write
from cluster_ds.selection.cache import model_key
from cluster_ds.selection.plan import Plan
from cluster_ds.selection.pool import Pool
from cluster_ds.selection.target.reading import target_hash

# Version 2 adds ranks, and rows without a cluster. Version 3 adds `interleaved`, and version 4
# `paced`. A plan is written in the oldest version that holds it.
FORMAT_VERSION = 4
OVERVIEW, _ROWS = "plan.json", "rows.parquet"
_COLUMNS = ["row", "cluster", "distance", "selected"]
_DETAILS = ["score", "target", "trajectory_cluster", "dropped", "copy_of"]
_GROUP_ROWS = 2**20
_QUEUE_FIELDS = ["ordered", "resample", "epoch_tokens"]
FILE_ORDER_WARNING = (
    "is from a release that took rows with the same response in the file's order. If the file is "
    "sorted, the plan neglects its later part."
)


def plan_origin(config: Config, pool: Pool) -> dict[str, Any]:
    """Describes the inputs of a plan. Two plans with the same origin are interchangeable."""
    inputs = model_key(config, pool)
    origin: dict[str, Any] = {
        "model": config.model.name,
        "seed": config.seed,
        "selection": asdict(config.selection),
        "order": config.train.order,
        "ties": "seed",  # earlier releases broke them by the file's order
        "data": {
            "path": config.data.path,
            "rows": pool.data.report.counts.read,
            "digest": pool.data.report.digest,
            "tokenisation": TOKENISATION,
        },
        "inputs": xxhash.xxh3_128_hexdigest(inputs.encode() + pool.examples.rows.tobytes()),
    }
    if config.data.holdout_by != "position":  # which is how plans without this key were split
        origin["data"]["holdout_by"] = config.data.holdout_by
    if config.data.drops_rows:
        digest = xxhash.xxh3_128_hexdigest(repr(sorted(pool.dropped.items())).encode())
        origin["drop"] = {**{key: attrgetter(key)(config) for key in DROP_KEYS}, "digest": digest}
    if target := target_hash(config, pool.workers):
        origin["target"] = target
    return origin


def follows_file_order(plan: Plan) -> bool:
    """Returns whether an earlier release made the plan, and had many ties to break."""
    if "ties" in plan.origin or plan.origin.get("selection", {}).get("embedding") != "tokens":
        return False
    distances = plan.distances[plan.candidates]
    # Rows with the same response lie equally far from their centroid.
    has_ties = len(np.unique(distances)) < 0.9 * len(distances)
    return has_ties and (plan.ordered or not np.isnan(distances).all())


def save_plan(plan: Plan, data: Data, folder: Path) -> None:
    """Writes the plan into `folder`.

    plan.json is removed first and written last, so a folder that has it holds a complete plan.
    """
    (folder / OVERVIEW).unlink(missing_ok=True)
    version = 1
    if plan.paced:
        version = 4
    elif plan.interleaved:
        version = 3
    elif plan.ranks is not None or not plan.candidates.all():
        version = 2
    rows = {
        "row": plan.rows,
        "cluster": plan.clusters,
        "distance": pa.array(plan.distances, pa.float64(), from_pandas=True),
        "selected": plan.selected,
        "weight": plan.weights[plan.clusters] * plan.candidates,
        "tokens": data.pool.lengths,
        **({} if plan.ranks is None else {"rank": plan.ranks}),
        **{name: data.origins[name] for name in data.origins.column_names},
        **{name: pa.array(values, from_pandas=True) for name, values in plan.details.items()},
    }
    with atomic_write(folder / _ROWS) as tmp:
        table = pa.table(rows, metadata={"format_version": str(version)})
        _write_with_plain_labels(table, tmp)
    overview = {
        "format_version": version,
        "method": plan.method,
        "n_rows": len(plan.rows),
        "k": plan.k,
        "sizes": plan.sizes.tolist(),
        "weights": plan.weights.tolist(),
        "kept": plan.kept.tolist(),
        **{name: getattr(plan, name) for name in _QUEUE_FIELDS if plan.ranks is not None},
        **({"interleaved": True} if plan.interleaved else {}),
        **({"paced": True} if plan.paced else {}),
        **({"target_parts": plan.target_parts} if plan.target_parts else {}),
        "origin": plan.origin,
    }
    with atomic_write(folder / OVERVIEW) as tmp:
        tmp.write_text(json.dumps(overview, indent=2) + "\n")


def _write_with_plain_labels(table: pa.Table, path: Path) -> None:
    """Sources and categories are dictionaries in memory, and strings to whoever reads the file."""
    schema = table.schema
    for name in "source", "category":
        schema = schema.set(schema.get_field_index(name), pa.field(name, pa.string()))
    with pq.ParquetWriter(path, schema, write_page_checksum=True) as writer:
        for start in range(0, len(table), _GROUP_ROWS):
            writer.write_table(table.slice(start, _GROUP_ROWS).cast(schema))


def load_plan(path: str | os.PathLike[str]) -> Plan:
    """Reads the plan in a run's folder, or in its `selection` folder."""
    folder = _find_plan_folder(Path(path).expanduser())
    try:
        overview = json.loads((folder / OVERVIEW).read_bytes())
        require_known_version(overview["format_version"], FORMAT_VERSION, f"The plan in {folder}")
        with (folder / _ROWS).open("rb") as file:
            table = pq.read_table(
                file, read_dictionary=["source", "category"], page_checksum_verification=True
            )
        rows, clusters, distances, selected = (table[name].to_numpy() for name in _COLUMNS)
        weights = np.array(overview["weights"], dtype=np.float64)
        origin = dict(overview.get("origin", {}))
        details = {name: table[name].to_numpy() for name in _DETAILS if name in table.column_names}
        plan = Plan(
            overview["method"], rows, clusters, distances, selected, weights, origin, details
        )
        if "rank" in table.column_names or overview.keys() & _QUEUE_FIELDS:
            queue_fields = {name: overview[name] for name in _QUEUE_FIELDS}
            ranks, tokens = table["rank"].to_numpy(), table["tokens"].to_numpy()
            plan = replace(plan, ranks=ranks, tokens=tokens, **queue_fields)
        if overview["format_version"] >= 3:
            plan = replace(plan, interleaved=bool(overview["interleaved"]))
        if overview["format_version"] >= 4:
            plan = replace(plan, paced=bool(overview["paced"]))
        plan = replace(plan, target_parts=list(overview.get("target_parts", [])))
        _require_consistent(plan, overview)
    except UserError:
        raise
    except (OSError, ValueError, KeyError, TypeError, IndexError, pa.ArrowException) as error:
        raise UserError(
            f"The plan in {folder} is damaged ({first_line(error)}). Copy {OVERVIEW} and {_ROWS} "
            "again, or make a new one with `cluster-ds select`."
        ) from None
    return plan


def _find_plan_folder(path: Path) -> Path:
    beside = [path.parent] if path.name in (OVERVIEW, _ROWS) else []
    for folder in (path / "selection", path, *beside):
        if (folder / OVERVIEW).is_file():
            return folder
    is_sweep = (path / "0/selection" / OVERVIEW).is_file()
    raise UserError(
        f"{path} is a sweep. Give one of its jobs, such as {path / '0'}."
        if is_sweep
        else f"{path} holds no plan. Give the output_dir of a run that got as far as selecting."
    )


def _require_consistent(plan: Plan, overview: dict[str, Any]) -> None:
    if plan.selected.dtype != bool or plan.rows.dtype.kind != "i":
        raise ValueError("a column has another type")
    if [plan.sizes.tolist(), plan.kept.tolist()] != [overview["sizes"], overview["kept"]]:
        raise ValueError("its two files disagree")
    if len(plan.sizes) != plan.k or not np.isfinite(plan.weights).all() or not plan.kept.all():
        raise ValueError("a cluster has no weight or no kept row")
    if (np.diff(plan.rows, prepend=-1) <= 0).any():
        raise ValueError("its rows are out of order")
    for cluster, kept in enumerate(plan.kept):
        if plan.selected[plan.queue(cluster)[:kept]].sum() != kept:
            raise ValueError("its ranks do not start with its kept rows")
