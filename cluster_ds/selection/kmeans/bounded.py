"""K-means: plain, and with a floor and a cap on the size of every cluster."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch

from cluster_ds.console import log, progress
from cluster_ds.selection.kmeans.assignment import border_prices
from cluster_ds.selection.kmeans.lloyd import Lloyd
from cluster_ds.selection.kmeans.points import Points

_PLAIN_ROUNDS = 300
_STARTING_ROUNDS = 10
# The first heat has at least so many rows, and so many for each cluster.
_SAMPLE_ROWS, _SAMPLE_ROWS_PER_CLUSTER = 2048, 64
# Shares of the inertia that a round must gain: while starts compete, and for the winner.
_ROUGH, _FINE = 1e-5, 1e-9


class Clustering(NamedTuple):
    clusters: np.ndarray  # [rows]
    distances: np.ndarray  # [rows], to the mean of the cluster's members


def plain_kmeans(
    points: np.ndarray, k: int, seed: int, device: torch.device, iterations: int = _PLAIN_ROUNDS
) -> np.ndarray:
    """Each point's cluster. None is empty, so there may be fewer than `k`."""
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
) -> Clustering:
    """The best of `restarts` descents from plain k-means' centres.

    On many rows they compete in heats, each on four times the sample of the one before, and the
    better half goes on.
    """
    points, generator = Points.of(embeddings, device, standardize), np.random.default_rng(seed)
    if k == 1:
        clusters = torch.zeros(len(points), dtype=torch.long, device=device)
        return _clustering(points, points.sums(clusters, 1) / len(points), clusters)
    library, kmeans = _kmeans_library(device)
    log.info(f"Clustering with {library}: K = {k}, {floor:,} to {cap:,} rows in each.")
    n_rows, order = len(points), torch.from_numpy(generator.permutation(len(points)))
    sizes = _sample_sizes(n_rows, k)
    counts = [math.ceil(restarts / 2**heat) for heat in range(len(sizes))]

    first = points.take(order[: sizes[0]]).whole().cpu().numpy()
    starts: list[tuple[torch.Tensor, np.ndarray | None]] = []
    for state in generator.integers(2**31, size=restarts).tolist():
        model = kmeans(n_clusters=k, n_init=1, max_iter=_STARTING_ROUNDS, random_state=state)
        centres = np.asarray(model.fit(first).cluster_centers_)
        starts.append((torch.as_tensor(centres, device=device).double(), None))

    with progress("Clustering", sum(counts) + 1, "descents", delay=2) as bar:
        for size, count in zip(sizes, counts, strict=True):
            sample = points if size == n_rows else points.take(order[:size].sort().values)
            bounds = max(1, floor * size // n_rows), -(-cap * size // n_rows)
            heat = []
            for start, prices in starts[:count]:
                heat.append(Lloyd(sample, start, *bounds, prices).run(_ROUGH))
                bar.update()
            heat.sort(key=lambda descent: descent.inertia)
            starts = [(descent.centres, descent.prices) for descent in heat]
        best = heat[0].run(_FINE)
        bar.update()
    return _clustering(points, best.centres, best.clusters)


def _clustering(points: Points, centres: torch.Tensor, clusters: torch.Tensor) -> Clustering:
    return Clustering(clusters.cpu().numpy(), points.distances(centres, clusters).cpu().numpy())


def place_new_points(
    embeddings: np.ndarray,
    clusters: np.ndarray,
    floor: int,
    cap: int,
    new: np.ndarray,
    standardize: bool = False,
) -> np.ndarray:
    """The cluster of each `new` point. A bound moves a border away from halfway, for them too."""
    points, own = Points.of(embeddings, torch.device("cpu"), standardize), torch.tensor(clusters)
    sizes = torch.bincount(own)
    centres = points.sums(own, len(sizes)) / sizes[:, None]
    prices = border_prices(points.costs(centres), floor, cap)
    costs = replace(points, embeddings=torch.from_numpy(new)).costs(centres)
    return (costs.numpy() + prices).argmin(1)


def _sample_sizes(n_rows: int, k: int) -> list[int]:
    sizes = [n_rows]
    while sizes[0] // 4 >= max(_SAMPLE_ROWS, _SAMPLE_ROWS_PER_CLUSTER * k):
        sizes.insert(0, sizes[0] // 4)
    return sizes


def _kmeans_library(device: torch.device) -> tuple[str, Any]:
    if device.type == "cuda":
        try:
            from cuml.cluster import KMeans

            return "cuML", KMeans
        except ImportError:
            extra = "cuda13" if (torch.version.cuda or "").startswith("13") else "cuda12"
            log.warning(
                "There is a GPU but no cuML, so k-means starts on the CPU. Install cluster_ds "
                f"with its {extra} extra: pip install '.[{extra}]' in the checkout."
            )
    import sklearn.cluster

    return "scikit-learn", sklearn.cluster.KMeans
