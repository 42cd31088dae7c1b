"""Assigns a step's rows to the workers. Placement changes the speed, never the gradient."""

import numpy as np

from cluster_ds.models.packed.batch import longest_first, split_by_tokens
from cluster_ds.training.sampler import Draw

# Keeping clusters together gives fewer and larger micro-batches, so it is preferred as long as the
# busiest worker gets at most this many times the tokens that it otherwise would.
_TOLERANCE = 1.05


def place_rows(draw: Draw, lengths: np.ndarray, workers: int, placement: str) -> list[np.ndarray]:
    """Returns each worker's rows, as indices into the pool."""
    if placement == "pinned":
        return _pinned(draw, lengths, workers)
    together = _clusters_together(draw, lengths, workers)
    scattered = split_by_tokens(np.concatenate(draw), lengths, workers)
    slowest = [max(lengths[rows].sum() for rows in shares) for shares in (together, scattered)]
    return together if slowest[0] <= _TOLERANCE * slowest[1] else scattered


def _pinned(draw: Draw, lengths: np.ndarray, workers: int) -> list[np.ndarray]:
    """Puts cluster c on worker c. Extra clusters wrap around, and extra workers share a cluster."""
    k = len(draw)
    if k >= workers:
        return [np.concatenate(draw[worker::workers]) for worker in range(workers)]
    parts = [split_by_tokens(draw[c], lengths, len(range(c, workers, k))) for c in range(k)]
    return [parts[worker % k][worker // k] for worker in range(workers)]


def _clusters_together(draw: Draw, lengths: np.ndarray, workers: int) -> list[np.ndarray]:
    """Fills one worker after another, splitting only the cluster at which a worker becomes full."""
    per_worker = sum(int(lengths[rows].sum()) for rows in draw) / workers
    shares: list[list[int]] = [[]]
    room = per_worker
    for rows in draw:
        waiting = longest_first(rows, lengths)
        while waiting:
            too_long = []
            for row in waiting:
                if lengths[row] <= room or len(shares) == workers:
                    shares[-1].append(row)
                    room -= lengths[row]
                else:
                    too_long.append(row)
            waiting = too_long
            if waiting:
                if lengths[waiting[-1]] < 2 * room:  # overshooting is the smaller error
                    room -= lengths[waiting[-1]]
                    shares[-1].append(waiting.pop())
                shares.append([])
                room += per_worker
    shares += [[]] * (workers - len(shares))
    return [np.array(share, dtype=np.int64) for share in shares]
