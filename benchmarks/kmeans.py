"""Times size-capped k-means against k-means-constrained, with the same cap and restarts."""

import argparse
from pathlib import Path

import numpy as np

from benchmarks.support import harness
from benchmarks.support.synthetic import embedding_blocks
from cluster_ds.selection.budget import size_cap


def ours(path: Path, k: int, cap: int, restarts: int) -> tuple[float, np.ndarray]:
    import sklearn.cluster  # noqa: F401  imported before the timer starts, as for the peer

    from cluster_ds.selection.kmeans.bounded import bounded_kmeans

    points, start = np.load(path, mmap_mode="c"), harness.now()
    clusters = bounded_kmeans(points, k, 1, cap, restarts, 0, harness.device()).clusters
    return harness.now() - start, clusters


def peer(path: Path, k: int, cap: int, restarts: int) -> tuple[float, np.ndarray]:
    """Times k-means-constrained, which runs its restarts in parallel, one on each core."""
    from joblib.externals.loky import get_reusable_executor
    from k_means_constrained import KMeansConstrained

    points, start = np.load(path), harness.now()
    model = KMeansConstrained(k, size_max=cap, n_init=restarts, random_state=0, n_jobs=-1)
    clusters, seconds = model.fit_predict(points), harness.now() - start
    get_reusable_executor(reuse=True).shutdown()  # idle workers would delay the exit by minutes
    return seconds, clusters


def inertia(points: np.ndarray, clusters: np.ndarray) -> float:
    members = (points[clusters == cluster].astype(np.float64) for cluster in np.unique(clusters))
    return sum(group.var(0).sum() * len(group) for group in members)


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
            bounded, theirs = (
                harness.measure(contender, path, k, cap, arguments.restarts)
                for contender in (ours, peer)
            )
            harness.print_row(
                *(k, f"{bounded.seconds:.1f}", f"{theirs.seconds:.1f}"),
                f"{theirs.seconds / bounded.seconds:.1f}",
                *(f"{inertia(points, run.result):.4f}" for run in (bounded, theirs)),
                f"{np.bincount(bounded.result).max():,} of {cap:,}",
            )


if __name__ == "__main__":
    main()
