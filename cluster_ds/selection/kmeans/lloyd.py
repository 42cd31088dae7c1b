"""Lloyd's algorithm with bounds on the clusters' sizes, from one start."""

import numpy as np
import torch

from cluster_ds.selection.kmeans.assignment import assign_clusters, cheapest_clusters
from cluster_ds.selection.kmeans.costs import Costs, costs_of, held_rows
from cluster_ds.selection.kmeans.points import Points

_MAX_ITERATIONS = 300
_FEW_ROWS = 2048
# One row in this many counts as near a border. Those rows get up to this many extra iterations.
_BORDER_SHARE = 8


class Lloyd:
    """Alternates the exact bounded assignment with moving each centre to its members' mean."""

    def __init__(
        self,
        points: Points,
        centres: torch.Tensor,
        floor: int,
        cap: int,
        prices: np.ndarray | None = None,
    ) -> None:
        k = len(centres)
        self._points, self._floors, self._caps = points, np.full(k, floor), np.full(k, cap)
        self.clusters, self.prices = assign_clusters(costs_of(points, centres), floor, cap, prices)
        self._sums = points.sums(self.clusters, k)
        self._sizes = torch.bincount(self.clusters, minlength=k)

    @property
    def centres(self) -> torch.Tensor:
        return self._sums / self._sizes[:, None]

    @property
    def inertia(self) -> float:
        return self._points.scatter - (self._sums * self.centres).sum().item()

    def run(self, tolerance: float) -> "Lloyd":
        """Iterates until a pass over all rows lowers the inertia by at most this share of it."""
        # Identical rows can swap clusters for ever, so test the cost and not the assignment.
        min_gain = max(tolerance * self.inertia, 1e-12)
        self._iterate(self._points, self.clusters, min_gain, _MAX_ITERATIONS)
        return self

    def _iterate(
        self, points: Points, clusters: torch.Tensor, min_gain: float, iterations: int
    ) -> None:
        """Reassigns `points`, updating `clusters` in place.

        All other rows stay where they are, but still count towards the cluster sizes.
        """
        k = len(self._sizes)
        staying = (self._sizes - torch.bincount(clusters, minlength=k)).cpu().numpy()
        floors, caps = self._floors - staying, self._caps - staying
        for _ in range(iterations):
            costs = costs_of(points, self.centres)
            proposal, self.prices = assign_clusters(costs, floors, caps, self.prices)
            moved = (proposal != clusters).nonzero()[:, 0]
            old, new = clusters[moved], proposal[moved]
            if _gain(costs, moved, old, new) <= min_gain:
                return
            self._sums += points.take(moved).sums(new, k, subtract_from=old)
            self._sizes += torch.bincount(new, minlength=k) - torch.bincount(old, minlength=k)
            clusters[moved] = new

            # Most iterations move only a few rows near a border, so iterate on those alone.
            count = len(points) // _BORDER_SHARE
            if len(points) > _FEW_ROWS and len(moved) < count // 4:
                margins = cheapest_clusters(costs, self.prices)[1]
                del costs
                near = margins.topk(count, largest=False, sorted=False).indices.sort().values
                near_clusters = clusters[near]
                self._iterate(points.take(near), near_clusters, min_gain, _BORDER_SHARE)
                clusters[near] = near_clusters


def _gain(costs: Costs, moved: torch.Tensor, old: torch.Tensor, new: torch.Tensor) -> float:
    gain, size = 0.0, held_rows(costs)
    for rows, pairs in zip(moved.split(size), torch.stack([old, new], 1).split(size), strict=True):
        gain -= costs[rows].gather(1, pairs).diff().sum().item()
    return gain
