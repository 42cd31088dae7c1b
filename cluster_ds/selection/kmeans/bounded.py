"""K-means: plain, and with a floor and a cap on the size of every cluster."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch

from cluster_ds.console import log, progress
from cluster_ds.errors import first_line
from cluster_ds.selection.kmeans.assignment import border_prices
from cluster_ds.selection.kmeans.lloyd import Lloyd
from cluster_ds.selection.kmeans.points import Points

_PLAIN_ITERATIONS = 300
_INIT_ITERATIONS = 10
# The smallest sample has at least this many rows in total, and this many per cluster.
_SAMPLE_ROWS, _SAMPLE_ROWS_PER_CLUSTER = 2048, 64
# Relative tolerances on the inertia: one while the restarts compete, and one for the winner.
_ROUGH_TOLERANCE, _FINE_TOLERANCE = 1e-5, 1e-9


class Clustering(NamedTuple):
    clusters: np.ndarray  # [rows]
    distances: np.ndarray  # [rows], from each row to its cluster's centroid


def plain_kmeans(
    points: np.ndarray, k: int, seed: int, device: torch.device, iterations: int = _PLAIN_ITERATIONS
) -> np.ndarray:
    """Returns each point's cluster. Empty clusters are dropped, so there may be fewer than `k`."""
    _, kmeans = _kmeans_library(device)
    model = kmeans(n_clusters=min(k, len(points)), n_init=1, max_iter=iterations, random_state=seed)
    return np.unique(model.fit(np.ascontiguousarray(points)).labels_, return_inverse=True)[1]


def bounded_kmeans(
    embeddings: np.ndarray,
    k: int,
    floor: int,
    cap: int,
    restarts: int,
    seed: int,
    device: torch.device,
    standardize: bool = False,
    shuffle: bool = False,
) -> Clustering:
    """Runs size-bounded k-means from `restarts` starts, and returns the best clustering.

    Plain k-means gives each start its centres. On a large pool the starts compete by successive
    halving: each round runs on four times as many rows as the last, and keeps the better half.

    Where a bound divides equal points between clusters, it does so in their order. With `shuffle`,
    that order is random.
    """
    points, generator = Points.of(embeddings, device, standardize), np.random.default_rng(seed)
    if k == 1:
        clusters = torch.zeros(len(points), dtype=torch.long, device=device)
        return _clustering(points, points.sums(clusters, 1) / len(points), clusters)
    library, kmeans = _kmeans_library(device)
    log.info(f"Clustering with {library}: K = {k}, {floor:,} to {cap:,} rows in each.")
    n_rows, order = len(points), torch.from_numpy(generator.permutation(len(points)))
    sizes = _sample_sizes(n_rows, k)
    counts = [math.ceil(restarts / 2**halvings) for halvings in range(len(sizes))]

    first_sample = points.take(order[: sizes[0]]).to_tensor().cpu().numpy()
    starts: list[tuple[torch.Tensor, np.ndarray | None]] = []
    for state in generator.integers(2**31, size=restarts).tolist():
        model = kmeans(n_clusters=k, n_init=1, max_iter=_INIT_ITERATIONS, random_state=state)
        centres = np.asarray(model.fit(first_sample).cluster_centers_)
        starts.append((torch.as_tensor(centres, device=device).double(), None))

    with progress("Clustering", sum(counts) + 1, "descents", delay=2) as bar:
        for size, count in zip(sizes, counts, strict=True):
            if shuffle:
                sample = points.take(order[:size])
            else:
                sample = points if size == n_rows else points.take(order[:size].sort().values)
            bounds = max(1, floor * size // n_rows), -(-cap * size // n_rows)
            runs = []
            for start, prices in starts[:count]:
                runs.append(Lloyd(sample, start, *bounds, prices).run(_ROUGH_TOLERANCE))
                bar.update()
            runs.sort(key=lambda run: run.inertia)
            starts = [(run.centres, run.prices) for run in runs]
        best = runs[0].run(_FINE_TOLERANCE)
        bar.update()
    clusters = best.clusters[order.argsort().to(device)] if shuffle else best.clusters
    return _clustering(points, best.centres, clusters)


def assign_new_points(
    embeddings: np.ndarray,
    clusters: np.ndarray,
    floor: int,
    cap: int,
    new: np.ndarray,
    standardize: bool = False,
) -> np.ndarray:
    """Returns the cluster of each `new` point, given the clustering of `embeddings`.

    A size bound shifts a border away from the midpoint between two centres. New points are assigned
    by the shifted borders, not simply to the nearest centre.
    """
    points, labels = Points.of(embeddings, torch.device("cpu"), standardize), torch.tensor(clusters)
    sizes = torch.bincount(labels)
    centres = points.sums(labels, len(sizes)) / sizes[:, None]
    prices = border_prices(points.costs(centres), floor, cap)
    costs = replace(points, embeddings=torch.from_numpy(new)).costs(centres)
    return (costs.numpy() + prices).argmin(1)


def _clustering(points: Points, centres: torch.Tensor, clusters: torch.Tensor) -> Clustering:
    return Clustering(clusters.cpu().numpy(), points.distances(centres, clusters).cpu().numpy())


def _sample_sizes(n_rows: int, k: int) -> list[int]:
    """Returns the number of rows in each round of successive halving. The last is `n_rows`."""
    sizes = [n_rows]
    while sizes[0] // 4 >= max(_SAMPLE_ROWS, _SAMPLE_ROWS_PER_CLUSTER * k):
        sizes.insert(0, sizes[0] // 4)
    return sizes


def _kmeans_library(device: torch.device) -> tuple[str, Any]:
    if device.type == "cuda":
        try:
            from cuml.cluster import KMeans

            return "cuML", KMeans
        except Exception as error:  # with another CUDA or driver, it fails in many ways
            extra = "cuda13" if (torch.version.cuda or "").startswith("13") else "cuda12"
            log.warning(
                f"There is a GPU but no cuML ({first_line(error)}), so k-means starts on the CPU. "
                f"Install cluster_ds with its {extra} extra: pip install '.[{extra}]' in the "
                "checkout."
            )
    import sklearn.cluster

    return "scikit-learn", sklearn.cluster.KMeans
