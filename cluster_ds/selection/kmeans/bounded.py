"""K-means: plain, and with a floor and a cap on the size of every cluster."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from cluster_ds.console import log, progress
from cluster_ds.selection.kmeans.assignment import border_prices
from cluster_ds.selection.kmeans.library import KMeansLibrary
from cluster_ds.selection.kmeans.lloyd import Lloyd
from cluster_ds.selection.kmeans.points import Points
from cluster_ds.selection.ngrams import Embeddings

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
    rows = np.ascontiguousarray(points, np.float32 if device.type == "cuda" else None)
    model = KMeansLibrary(device).fit(rows, min(k, len(points)), seed, iterations)
    return np.unique(model.labels_, return_inverse=True)[1]


def bounded_kmeans(
    embeddings: Embeddings,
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
    Before the round on all rows, cuML moves the best start's centres on all of them.

    Where a bound divides equal points between clusters, it does so in their order. With `shuffle`,
    that order is random.
    """
    points, generator = Points.of(embeddings, device, standardize), np.random.default_rng(seed)
    if k == 1:
        clusters = torch.zeros(len(points), dtype=torch.long, device=device)
        return _clustering(points, points.sums(clusters, 1) / len(points), clusters)
    library = KMeansLibrary(device)
    log.info(f"Clustering with {library.name}: K = {k}, {floor:,} to {cap:,} rows in each.")
    n_rows, order = len(points), torch.from_numpy(generator.permutation(len(points)))
    sizes = _sample_sizes(n_rows, k)
    counts = [math.ceil(restarts / 2**halvings) for halvings in range(len(sizes))]

    first_sample = points.take(order[: sizes[0]]).to_array()
    starts: list[tuple[torch.Tensor, np.ndarray | None]] = []
    for state in generator.integers(2**31, size=restarts).tolist():
        centres = np.asarray(library.fit(first_sample, k, state, _INIT_ITERATIONS).cluster_centers_)
        starts.append((torch.as_tensor(centres, device=device).double(), None))

    with progress("Clustering", sum(counts) + 1, "descents", delay=2) as bar:
        for size, count in zip(sizes, counts, strict=True):
            if shuffle:
                sample = points.take(order[:size])
            else:
                sample = points if size == n_rows else points.take(order[:size].sort().values)
            bounds = max(1, floor * size // n_rows), -(-cap * size // n_rows)
            refined = library.refine(points, starts[0][0], seed) if size == n_rows else None
            runs = [Lloyd(sample, start, *bounds, prices) for start, prices in starts[:count]]
            if refined is not None:
                # cuML knows no bounds and does not centre the points, so its start may be worse.
                rival = Lloyd(sample, refined, *bounds, starts[0][1])
                runs[0] = min(rival, runs[0], key=lambda run: run.inertia)
            for run in runs:
                run.run(_ROUGH_TOLERANCE)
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
    costs = replace(points, embeddings=new).costs(centres)
    return (costs.numpy() + prices).argmin(1)


def _clustering(points: Points, centres: torch.Tensor, clusters: torch.Tensor) -> Clustering:
    return Clustering(clusters.cpu().numpy(), points.distances(centres, clusters).cpu().numpy())


def _sample_sizes(n_rows: int, k: int) -> list[int]:
    """Returns the number of rows in each round of successive halving. The last is `n_rows`."""
    sizes = [n_rows]
    while sizes[0] // 4 >= max(_SAMPLE_ROWS, _SAMPLE_ROWS_PER_CLUSTER * k):
        sizes.insert(0, sizes[0] // 4)
    return sizes
