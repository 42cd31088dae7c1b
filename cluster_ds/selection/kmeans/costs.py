"""The cost of each row in each cluster, which a large pool cannot hold all at once."""

from collections.abc import Iterable
from dataclasses import dataclass

import torch

from cluster_ds.selection.kmeans.points import Points

# These are float64, and an assignment makes about four copies of its costs.
_HELD_ELEMENTS = {"cpu": 2**25, "cuda": 2**27}
_BLOCK_ELEMENTS = 2**20


@dataclass(frozen=True)
class LazyCosts:
    """Stands for `points.costs(centres)`, and computes the rows that it is asked for."""

    points: Points
    centres: torch.Tensor

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.points), len(self.centres)

    @property
    def device(self) -> torch.device:
        return self.centres.device

    def __getitem__(self, rows: torch.Tensor) -> torch.Tensor:
        return self.points.take(rows).costs(self.centres)


Costs = torch.Tensor | LazyCosts  # float64 [rows, k]


def held_rows(costs: Costs) -> int:
    """Returns how many rows' costs may be in memory at once."""
    return max(1, _HELD_ELEMENTS[costs.device.type] // costs.shape[1])


def costs_of(points: Points, centres: torch.Tensor) -> Costs:
    lazy = LazyCosts(points, centres)
    return lazy if len(points) > held_rows(lazy) else points.costs(centres)


def blocks_of(costs: Costs) -> Iterable[torch.Tensor]:
    if isinstance(costs, LazyCosts):
        return costs.points.cost_blocks(costs.centres)
    return costs.split(max(1, _BLOCK_ELEMENTS // costs.size(1)))
