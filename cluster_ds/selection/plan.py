"""What every selection method returns, and all that training knows of it."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from cluster_ds.data.examples import Examples
from cluster_ds.files import staged

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Plan:
    method: str
    clusters: np.ndarray  # [rows of the pool]
    distances: np.ndarray  # [rows of the pool], to the centroid; NaN without clustering
    selected: np.ndarray  # [rows of the pool], bool
    weights: np.ndarray  # [clusters]

    @classmethod
    def unclustered(cls, method: str, selected: np.ndarray) -> "Plan":
        """One group of weight 1, for which the training formula is the plain mean over rows."""
        n_rows = len(selected)
        return cls(
            method, np.zeros(n_rows, np.int64), np.full(n_rows, np.nan), selected, np.ones(1)
        )

    @property
    def k(self) -> int:
        return len(self.weights)

    @property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.clusters, minlength=self.k)

    @property
    def kept(self) -> np.ndarray:
        return np.bincount(self.clusters[self.selected], minlength=self.k)

    def kept_in(self, cluster: int) -> np.ndarray:
        return np.flatnonzero(self.selected & (self.clusters == cluster))

    def save(self, folder: Path, pool: Examples, origins: pa.Table) -> None:
        rows = {
            "row": pool.rows,
            "cluster": self.clusters,
            "distance": pa.array(self.distances, pa.float64(), from_pandas=True),
            "selected": self.selected,
            "weight": self.weights[self.clusters],
            "tokens": pool.lengths,
            **{name: origins[name] for name in origins.column_names},
        }
        with staged(folder / "rows.parquet") as draft:
            metadata = {"format_version": str(FORMAT_VERSION)}
            pq.write_table(pa.table(rows, metadata=metadata), draft)
        overview = {
            "format_version": FORMAT_VERSION,
            "method": self.method,
            "n_rows": len(self.selected),
            "k": self.k,
            "sizes": self.sizes.tolist(),
            "weights": self.weights.tolist(),
            "kept": self.kept.tolist(),
        }
        with staged(folder / "plan.json") as draft:
            draft.write_text(json.dumps(overview, indent=2) + "\n")
