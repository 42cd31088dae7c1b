"""Assigns a step's rows to the workers. Placement changes the speed, never the gradient."""

import numpy as np

from cluster_ds.models.packed.workload import Workload, longest_first
from cluster_ds.training.sampler import Draw

# Keeping clusters together gives fewer and larger micro-batches, so it is preferred as long as the
# busiest worker gets at most this many times the work that it otherwise would.
_TOLERANCE = 1.05


def place_rows(draw: Draw, work: Workload, workers: int, placement: str) -> list[np.ndarray]:
    """Returns each worker's rows. They and those of `draw` are indices into `work`."""
    if placement == "pinned":
        return _pinned(draw, work, workers)
    scattered = work.split(np.concatenate(draw), workers)
    if work.prefixes or workers == 1:
        return scattered
    together = _clusters_together(draw, work.costs, workers)
    slowest = [max(map(work.cost, shares)) for shares in (together, scattered)]
    return together if slowest[0] <= _TOLERANCE * slowest[1] else scattered


def _pinned(draw: Draw, work: Workload, workers: int) -> list[np.ndarray]:
    """Puts cluster c on worker c. Extra clusters wrap around, and extra workers share a cluster."""
    k = len(draw)
    if k >= workers:
        return [np.concatenate(draw[worker::workers]) for worker in range(workers)]
    parts = [work.split(draw[c], len(range(c, workers, k))) for c in range(k)]
    return [parts[worker % k][worker // k] for worker in range(workers)]


def _clusters_together(draw: Draw, costs: np.ndarray, workers: int) -> list[np.ndarray]:
    """Fills one worker after another, splitting only the cluster at which a worker becomes full."""
    per_worker = sum(costs[rows].sum() for rows in draw) / workers
    shares: list[list[int]] = [[]]
    room = per_worker
    for rows in draw:
        waiting = longest_first(rows, costs)
        while waiting:
            too_long = []
            for row in waiting:
                if costs[row] <= room or len(shares) == workers:
                    shares[-1].append(row)
                    room -= costs[row]
                else:
                    too_long.append(row)
            waiting = too_long
            if waiting:
                if costs[waiting[-1]] < 2 * room:  # overshooting is the smaller error
                    room -= costs[waiting[-1]]
                    shares[-1].append(waiting.pop())
                shares.append([])
                room += per_worker
    shares += [[]] * (workers - len(shares))
    return [np.array(share, dtype=np.int64) for share in shares]
