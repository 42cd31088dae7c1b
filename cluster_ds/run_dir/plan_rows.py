"""Reads columns of a run's selection/rows.parquet. Unlike `load_plan`, this imports no torch."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from cluster_ds.run_dir.folder import RunFolder


def read_plan_rows(folder: RunFolder, columns: Sequence[str]) -> dict[str, np.ndarray]:
    """Returns those of `columns` that the file has, or none if it is missing or damaged."""
    try:
        with (folder.selection / "rows.parquet").open("rb") as file:
            stored = pq.ParquetFile(file, page_checksum_verification=True)
            table = stored.read([name for name in columns if name in stored.schema_arrow.names])
    except (OSError, pa.ArrowException):
        return {}
    return {name: table[name].to_numpy() for name in table.column_names}
