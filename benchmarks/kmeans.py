"""Capped k-means against k-means-constrained, with the same cap and as many restarts."""

import argparse
from pathlib import Path

import numpy as np

from benchmarks.support import harness
from benchmarks.support.synthetic import embedding_blocks
from cluster_ds.selection.budget import size_cap


def ours(path: Path, k: int, cap: int, restarts: int) -> tuple[float, np.ndarray]:
    import sklearn.cluster  # noqa: F401  as the peer's import is not timed

    from cluster_ds.selection.kmeans.bounded import bounded_kmeans

    points, start = np.load(path, mmap_mode="c"), harness.now()
    clusters = bounded_kmeans(points, k, 1, cap, restarts, 0, harness.device()).clusters
    return harness.now() - start, clusters


def peer(path: Path, k: int, cap: int, restarts: int) -> tuple[float, np.ndarray]:
    """Its restarts run side by side, one to a core."""
    from joblib.externals.loky import get_reusable_executor
    from k_means_constrained import KMeansConstrained

    points, start = np.load(path), harness.now()
    model = KMeansConstrained(k, size_max=cap, n_init=restarts, random_state=0, n_jobs=-1)
    clusters, seconds = model.fit_predict(points), harness.now() - start
    get_reusable_executor(reuse=True).shutdown()  # or its idle workers hold the exit up for minutes
    return seconds, clusters


def inertia(points: np.ndarray, clusters: np.ndarray) -> float:
    members = (points[clusters == cluster].astype(np.float64) for cluster in np.unique(clusters))
    return sum(own.var(0).sum() * len(own) for own in members)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--embeddings", type=Path, help="a .npy file, in place of synthetic ones")
    parser.add_argument("--rows", type=int, default=75_000)
    parser.add_argument("--width", type=int, default=4096)
    parser.add_argument("--k", type=int, nargs="+", default=[4, 8])
    parser.add_argument("--alpha", type=float, default=1.5)
    parser.add_argument("--restarts", type=int, default=10)
    arguments = parser.parse_args()

    harness.print_header(
        "K",
        "seconds",
        "the peer's",
        "times as fast",
        "inertia",
        "the peer's",
        "largest, of the cap",
    )
    with harness.scratch() as folder:
        path = arguments.embeddings or folder / "points.npy"
        if not arguments.embeddings:
            np.save(path, np.concatenate(list(embedding_blocks(arguments.rows, arguments.width))))
        points = np.load(path, mmap_mode="r")
        for k in arguments.k:
            cap = size_cap(arguments.alpha, len(points), k)
            own, theirs = (
                harness.measure(way, path, k, cap, arguments.restarts) for way in (ours, peer)
            )
            harness.print_row(
                *(k, f"{own.seconds:.1f}", f"{theirs.seconds:.1f}"),
                f"{theirs.seconds / own.seconds:.1f}",
                *(f"{inertia(points, run.result):.4f}" for run in (own, theirs)),
                f"{np.bincount(own.result).max():,} of {cap:,}",
            )


if __name__ == "__main__":
    main()
