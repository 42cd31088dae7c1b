"""K-means: plain, and with a floor and a cap on the size of every cluster."""

from typing import Any, NamedTuple

import numpy as np
import torch

from cluster_ds.console import log, progress
from cluster_ds.selection.assignment import assign, borders

_MAX_ROUNDS = 300
_BLOCK_ELEMENTS = 2**22


class Clustering(NamedTuple):
    clusters: np.ndarray  # [rows]
    distances: np.ndarray  # [rows], to the mean of the cluster's members


def plain_kmeans(
    points: np.ndarray, k: int, seed: int, device: torch.device, iterations: int = _MAX_ROUNDS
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
) -> Clustering:
    """From plain k-means' centres, alternates an exact bounded assignment with centroid updates."""
    library, kmeans = _kmeans_library(device)
    log.info(f"Clustering with {library}: K = {k}, {floor:,} to {cap:,} rows in each.")
    fitted = kmeans(n_clusters=k, n_init=restarts, random_state=seed).fit(embeddings)

    blocks = _blocks(torch.from_numpy(embeddings).to(device))
    centres = torch.as_tensor(np.asarray(fitted.cluster_centers_), device=device).double()
    clusters, prices = None, None
    with progress("Balancing clusters", _MAX_ROUNDS, "rounds", delay=2) as bar:
        for _ in range(_MAX_ROUNDS):
            costs = _costs(blocks, centres)
            proposal, prices = assign(costs, floor, cap, prices)
            # Identical rows can trade places for ever, so it is the cost that has to settle.
            if clusters is not None and _total(costs, proposal) >= _total(costs, clusters) - 1e-12:
                break
            clusters = proposal
            centres = _centroids(blocks, clusters, k)
            bar.update()
        bar.total = bar.n
    assert clusters is not None

    pairs = zip(blocks, clusters.split(len(blocks[0])), strict=True)
    distances = torch.cat([(block - centres[own]).norm(dim=1) for block, own in pairs])
    return Clustering(clusters.cpu().numpy(), distances.cpu().numpy())


def place_new_points(
    embeddings: np.ndarray, clusters: np.ndarray, floor: int, cap: int, new: np.ndarray
) -> np.ndarray:
    """The cluster of each `new` point. A bound moves a border away from halfway, for them too."""
    blocks, k = _blocks(torch.from_numpy(embeddings)), int(clusters.max()) + 1
    centres = _centroids(blocks, torch.tensor(clusters), k)
    prices = borders(_costs(blocks, centres), floor, cap)
    return (_costs(_blocks(torch.from_numpy(new)), centres).numpy() + prices).argmin(1)


def _blocks(points: torch.Tensor) -> tuple[torch.Tensor, ...]:
    return points.split(max(1, _BLOCK_ELEMENTS // points.size(1)))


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


def _costs(blocks: tuple[torch.Tensor, ...], centres: torch.Tensor) -> torch.Tensor:
    """[rows, k]: squared distances, less a constant for each row."""
    # Raw embeddings nearly coincide. Measured from their middle, float32 still tells them apart.
    origin = centres.mean(0).float()
    offsets = (centres - origin).float()
    products = torch.cat([(block - origin) @ offsets.T for block in blocks])
    return offsets.double().square().sum(1) - 2 * products.double()


def _total(costs: torch.Tensor, clusters: torch.Tensor) -> float:
    return costs.gather(1, clusters[:, None]).sum().item()


def _centroids(blocks: tuple[torch.Tensor, ...], clusters: torch.Tensor, k: int) -> torch.Tensor:
    sums = blocks[0].new_zeros(k, blocks[0].size(1), dtype=torch.float64)
    for block, own in zip(blocks, clusters.split(len(blocks[0])), strict=True):
        sums.index_add_(0, own, block.double())
    return sums / torch.bincount(clusters, minlength=k)[:, None]
