"""Lloyd's algorithm with bounds on the clusters' sizes, from one start."""

import numpy as np
import torch

from cluster_ds.selection.kmeans.assignment import assign_clusters, best_offers
from cluster_ds.selection.kmeans.points import Points

_MAX_ROUNDS = 300
_FEW_ROWS = 2048
_BORDER_SHARE = 8  # one row in so many counts as near a border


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
        self.clusters, self.prices = assign_clusters(points.costs(centres), floor, cap, prices)
        self._sums = points.sums(self.clusters, k)
        self._sizes = torch.bincount(self.clusters, minlength=k)

    @property
    def centres(self) -> torch.Tensor:
        return self._sums / self._sizes[:, None]

    @property
    def inertia(self) -> float:
        return self._points.scatter - (self._sums * self.centres).sum().item()

    def run(self, tolerance: float) -> "Lloyd":
        """Until a round over all rows gains no more than this share of the inertia."""
        # Identical rows can trade places for ever, so it is the cost that has to settle.
        least = max(tolerance * self.inertia, 1e-12)
        self._rounds(self._points, self.clusters, least, _MAX_ROUNDS)
        return self

    def _rounds(self, points: Points, clusters: torch.Tensor, least: float, rounds: int) -> None:
        """Moves `points` alone, in `clusters`. All other rows stay, and count towards the sizes."""
        k = len(self._sizes)
        staying = (self._sizes - torch.bincount(clusters, minlength=k)).cpu().numpy()
        floors, caps = self._floors - staying, self._caps - staying
        for _ in range(rounds):
            costs = points.costs(self.centres)
            proposal, self.prices = assign_clusters(costs, floors, caps, self.prices)
            moved = (proposal != clusters).nonzero()[:, 0]
            old, new = clusters[moved], proposal[moved]
            if (costs[moved, old] - costs[moved, new]).sum() <= least:
                return
            self._sums += points.take(moved).sums(new, k, less=old)
            self._sizes += torch.bincount(new, minlength=k) - torch.bincount(old, minlength=k)
            clusters[moved] = new

            # Most rounds move few rows, all near a border, and need not read the others.
            count = len(points) // _BORDER_SHARE
            if len(points) > _FEW_ROWS and len(moved) < count // 4:
                margins = best_offers(costs, self.prices)[1]
                del costs
                near = margins.topk(count, largest=False, sorted=False).indices.sort().values
                self._rounds(points.take(near), own := clusters[near], least, _BORDER_SHARE)
                clusters[near] = own
