"""What every selection method returns, and all that training knows of it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xxhash


@dataclass(frozen=True, eq=False)
class Plan:
    """Every array but `weights` has an entry for each row that selection chose from."""

    method: str
    rows: np.ndarray  # positions in the source, rising
    clusters: np.ndarray
    distances: np.ndarray  # to the centroid; NaN without clustering
    selected: np.ndarray  # bool
    weights: np.ndarray  # [clusters]
    origin: dict[str, Any] = field(default_factory=dict, repr=False)  # see docs/outputs.md
    details: dict[str, np.ndarray] = field(default_factory=dict, repr=False)  # a method's own
    seconds: float | None = None  # what it took to make; not stored with it

    @classmethod
    def unclustered(
        cls, method: str, rows: np.ndarray, kept: np.ndarray | slice, **details: np.ndarray
    ) -> "Plan":
        """One group of weight 1, for which the training formula is the plain mean over rows."""
        selected = np.zeros(len(rows), dtype=bool)
        selected[kept] = True
        clusters, distances = np.zeros(len(rows), np.int64), np.full(len(rows), np.nan)
        return cls(method, rows, clusters, distances, selected, np.ones(1), details=details)

    @property
    def k(self) -> int:
        return len(self.weights)

    @property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.clusters, minlength=self.k)

    @property
    def kept(self) -> np.ndarray:
        return np.bincount(self.clusters[self.selected], minlength=self.k)

    @property
    def kept_rows(self) -> np.ndarray:
        return self.rows[self.selected]

    def kept_in(self, cluster: int) -> np.ndarray:
        """Indices into the arrays, not positions in the source."""
        return np.flatnonzero(self.selected & (self.clusters == cluster))

    def digest(self) -> str:
        """Of all that decides how it trains."""
        kept = np.stack([self.rows, self.clusters])[:, self.selected].astype("<i8")
        return xxhash.xxh3_128_hexdigest(kept.tobytes() + self.weights.astype("<f8").tobytes())
