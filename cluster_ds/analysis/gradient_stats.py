"""Statistics of per-row gradients, all computed from `gram`, their [rows, rows] Gram matrix."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from cluster_ds.models.row_gradients import mean_cosine

_BATCHES, _PERMUTATIONS = 200, 9999


class Stratum(NamedTuple):
    """A set of rows, such as a cluster, represented by a uniform sample of them."""

    sample: np.ndarray  # indices into `gram`
    size: int  # rows in the whole set
    share: float = 1.0  # the weight of the set's mean gradient in the overall gradient


Subset = Sequence[Stratum]


def sample_variance(gram: np.ndarray, sample: np.ndarray) -> float:
    """Returns S²: the sum of the gradients' squared distances from their mean, over n − 1."""
    block, n = gram[np.ix_(sample, sample)], len(sample)
    return max(0.0, float(block.trace() - block.sum() / n) / (n - 1)) if n > 1 else 0.0


def batches(subset: Subset, rows: int, generator: np.random.Generator) -> Iterator[np.ndarray]:
    """Yields random batches that take equally from each stratum, as [strata, rows per stratum]."""
    for _ in range(_BATCHES):
        yield np.stack([generator.choice(s.sample, rows // len(subset), False) for s in subset])


def diversity(gram: np.ndarray, drawn: Iterator[np.ndarray]) -> float:
    """Returns the mean over batches of Σ‖g‖² / ‖Σg‖²."""
    blocks = (gram[np.ix_(batch.ravel(), batch.ravel())] for batch in drawn)
    return float(np.mean([block.trace() / block.sum() for block in blocks]))


def redundancy(gram: np.ndarray, drawn: Iterator[np.ndarray], workers: int) -> float | None:
    """Returns the mean cosine between the workers' gradients, averaged over the batches.

    Each worker takes consecutive rows of a batch, so a stratum's rows stay on one worker.
    """
    cosines = []
    for batch in drawn:
        block = gram[np.ix_(batch.ravel(), batch.ravel())]
        cosines.append(mean_cosine(block.reshape([workers, batch.size // workers] * 2).sum((1, 3))))
    return None if None in cosines else float(np.mean(np.array(cosines)))


def variance_split(gram: np.ndarray, pool: Subset, batch: int) -> dict[str, float]:
    """Splits the gradient variance into its parts within and between clusters.

    It also returns the variance of a batch's gradient, for a random batch and for a weighted batch
    that takes equally from each cluster. With equal clusters these are (1−f)/B·(S²_intra +
    S²_inter) and (1−f)/B·S²_intra, where B is `batch` and f is B / rows.
    """
    n_rows, per_stratum = sum(s.size for s in pool), batch // len(pool)
    intra = sum(s.share * sample_variance(gram, s.sample) for s in pool)
    squared_norms = (s.share * _squared_norm(gram, [s._replace(share=1.0)]) for s in pool)
    inter = max(0.0, sum(squared_norms) - _squared_norm(gram, pool))
    within = sum((s.size - 1) * sample_variance(gram, s.sample) for s in pool)
    total = (within + n_rows * inter) / (n_rows - 1)
    return {
        "intra": intra,
        "inter": inter,
        "total": total,
        "random_batch": (1 - batch / n_rows) / batch * total,
        "stratified_batch": sum(
            s.share**2 * (1 - per_stratum / s.size) / per_stratum * sample_variance(gram, s.sample)
            for s in pool
        ),
    }


def proxy_validity(
    gram: np.ndarray, clusters: np.ndarray, generator: np.random.Generator
) -> dict[str, Any]:
    """Returns the mean gradient cosine within and between clusters, with a permutation test.

    `p` is how often shuffled cluster labels give as high a cosine within clusters.
    """
    norms = np.sqrt(gram.diagonal()).clip(1e-30)
    cosines = gram / np.outer(norms, norms)
    np.fill_diagonal(cosines, 0)
    sizes = np.bincount(clusters)
    pairs_within = int((sizes * (sizes - 1)).sum())
    pairs = len(clusters) * (len(clusters) - 1)
    if pairs_within in (0, pairs):
        return dict.fromkeys(("within", "between", "shuffled", "p"))

    def within(labels: np.ndarray) -> float:
        return float(cosines[labels[:, None] == labels].sum())

    observed = within(clusters)
    as_good = sum(
        within(generator.permutation(clusters)) >= observed - 1e-9 for _ in range(_PERMUTATIONS)
    )
    return {
        "within": observed / pairs_within,
        "between": float(cosines.sum() - observed) / (pairs - pairs_within),
        "shuffled": float(cosines.sum()) / pairs,
        "p": (1 + as_good) / (1 + _PERMUTATIONS),
    }


def gradient_error(gram: np.ndarray, subset: Subset, pool: Subset) -> dict[str, float | None]:
    """Estimates ‖g_subset − g_pool‖ / ‖g_pool‖, with a range of two jackknife standard errors.

    The two samples must have been drawn independently.
    """
    signed = [*subset, *(s._replace(share=-s.share) for s in pool)]
    estimate, variance = _squared_norm(gram, signed), 0.0
    for position, stratum in enumerate(signed):
        if 2 < (n := len(stratum.sample)) < stratum.size:
            rest = signed[:position] + signed[position + 1 :]
            leave_one_out = (
                stratum._replace(sample=np.delete(stratum.sample, out)) for out in range(n)
            )
            values = [_squared_norm(gram, [*rest, reduced]) for reduced in leave_one_out]
            variance += (1 - n / stratum.size) * (n - 1) * float(np.var(values))
    margin = 2 * variance**0.5
    squares = {"error": estimate, "low": estimate - margin, "high": estimate + margin}
    return {name: _relative(square, gram, pool) for name, square in squares.items()}


def random_error(gram: np.ndarray, pool: Subset, count: int) -> float | None:
    """Returns the root mean square of `gradient_error` over all subsets of `count` rows."""
    n_rows = sum(s.size for s in pool)
    total = variance_split(gram, pool, len(pool))["total"]
    return _relative((1 - count / n_rows) / count * total, gram, pool)


def _relative(square: float, gram: np.ndarray, pool: Subset) -> float | None:
    squared_norm = _squared_norm(gram, pool)
    return (max(0.0, square) / squared_norm) ** 0.5 if squared_norm > 0 else None


def _squared_norm(gram: np.ndarray, strata: Subset) -> float:
    """Estimates ‖Σ share · mean gradient‖² over the strata.

    Sampling noise inflates the squared norm of a sample's mean, so its variance is subtracted.
    """
    weights, noise = np.zeros(len(gram)), 0.0
    for sample, size, share in strata:
        weights[sample] += share / len(sample)
        noise += share**2 * (1 - len(sample) / size) / len(sample) * sample_variance(gram, sample)
    return float(weights @ gram @ weights) - noise
