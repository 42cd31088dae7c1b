"""Herding: next comes the row that brings the running mean closest to the mean."""

import numpy as np
import torch

from cluster_ds.selection.points import Points
from cluster_ds.selection.ranking import Ranking


def herded(points: Points, groups: np.ndarray, seed: int) -> Ranking:
    def order_of(block: np.ndarray) -> np.ndarray:
        return herd(points.take(torch.from_numpy(block)).whole())

    return Ranking.in_blocks(groups, order_of, seed, "Matching")


def herd(vectors: torch.Tensor) -> np.ndarray:
    """With s the sum of the centred rows so far, the next y has the least ‖s + y‖², and so the
    least s·y + ‖y‖²/2. Taking a row adds its products with all the others to that."""
    centred = vectors - vectors.mean(0)
    products = (centred @ centred.T).cpu().numpy()
    costs, order = products.diagonal().astype(np.float64) / 2, np.empty(len(vectors), np.int64)
    for place in range(len(order)):
        order[place] = row = costs.argmin()
        costs += products[row]
        costs[row] = np.inf
    return order
