"""Statistics of rows' gradients. All follow from `products`, the matrix of their inner products."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from cluster_ds.models.row_gradients import mean_cosine

_BATCHES, _PERMUTATIONS = 200, 9999


class Stratum(NamedTuple):
    """A set of rows, known through a uniform sample of them."""

    sample: np.ndarray  # indices into `products`
    size: int
    share: float = 1.0  # of the gradient


Subset = Sequence[Stratum]


def spread(products: np.ndarray, sample: np.ndarray) -> float:
    """S²: the squared distances from the mean, over n − 1."""
    block, n = products[np.ix_(sample, sample)], len(sample)
    return max(0.0, float(block.trace() - block.sum() / n) / (n - 1)) if n > 1 else 0.0


def batches(subset: Subset, rows: int, generator: np.random.Generator) -> Iterator[np.ndarray]:
    """Each is [strata, rows of each]."""
    for _ in range(_BATCHES):
        yield np.stack([generator.choice(s.sample, rows // len(subset), False) for s in subset])


def diversity(products: np.ndarray, drawn: Iterator[np.ndarray]) -> float:
    """The mean over batches of Σ‖g‖² / ‖Σg‖²."""
    blocks = (products[np.ix_(batch.ravel(), batch.ravel())] for batch in drawn)
    return float(np.mean([block.trace() / block.sum() for block in blocks]))


def redundancy(products: np.ndarray, drawn: Iterator[np.ndarray], workers: int) -> float | None:
    """The mean over batches of the workers' mean cosine. A stratum's rows share a worker."""
    cosines = []
    for batch in drawn:
        block = products[np.ix_(batch.ravel(), batch.ravel())]
        cosines.append(mean_cosine(block.reshape([workers, batch.size // workers] * 2).sum((1, 3))))
    return None if None in cosines else float(np.mean(np.array(cosines)))


def variance_split(products: np.ndarray, pool: Subset, batch: int) -> dict[str, float]:
    """And the variance of a batch's gradient, drawn at random or evenly with weights.

    With equal clusters these are (1−f)/B·(S²_intra + S²_inter) and (1−f)/B·S²_intra.
    """
    n_rows, each = sum(s.size for s in pool), batch // len(pool)
    intra = sum(s.share * spread(products, s.sample) for s in pool)
    lengths = (s.share * _squared_length(products, [s._replace(share=1.0)]) for s in pool)
    inter = max(0.0, sum(lengths) - _squared_length(products, pool))
    within = sum((s.size - 1) * spread(products, s.sample) for s in pool)
    total = (within + n_rows * inter) / (n_rows - 1)
    return {
        "intra": intra,
        "inter": inter,
        "total": total,
        "random_batch": (1 - batch / n_rows) / batch * total,
        "stratified_batch": sum(
            s.share**2 * (1 - each / s.size) / each * spread(products, s.sample) for s in pool
        ),
    }


def proxy_validity(
    products: np.ndarray, clusters: np.ndarray, generator: np.random.Generator
) -> dict[str, Any]:
    """Cosines within and between clusters, and how often shuffled labels do as well."""
    norms = np.sqrt(products.diagonal()).clip(1e-30)
    cosines = products / np.outer(norms, norms)
    np.fill_diagonal(cosines, 0)
    sizes = np.bincount(clusters)
    alike, pairs = int((sizes * (sizes - 1)).sum()), len(clusters) * (len(clusters) - 1)
    if alike in (0, pairs):
        return dict.fromkeys(("within", "between", "shuffled", "p"))

    def within(labels: np.ndarray) -> float:
        return float(cosines[labels[:, None] == labels].sum())

    own = within(clusters)
    as_good = sum(
        within(generator.permutation(clusters)) >= own - 1e-9 for _ in range(_PERMUTATIONS)
    )
    return {
        "within": own / alike,
        "between": float(cosines.sum() - own) / (pairs - alike),
        "shuffled": float(cosines.sum()) / pairs,
        "p": (1 + as_good) / (1 + _PERMUTATIONS),
    }


def gradient_error(products: np.ndarray, subset: Subset, pool: Subset) -> dict[str, float | None]:
    """‖g_subset − g_pool‖ / ‖g_pool‖, with two standard errors of a jackknife on either side.

    The two samples must have been drawn independently.
    """
    signed = [*subset, *(s._replace(share=-s.share) for s in pool)]
    estimate, variance = _squared_length(products, signed), 0.0
    for position, stratum in enumerate(signed):
        if 2 < (n := len(stratum.sample)) < stratum.size:
            rest = signed[:position] + signed[position + 1 :]
            fewer = (stratum._replace(sample=np.delete(stratum.sample, out)) for out in range(n))
            values = [_squared_length(products, [*rest, less]) for less in fewer]
            variance += (1 - n / stratum.size) * (n - 1) * float(np.var(values))
    margin = 2 * variance**0.5
    squares = {"error": estimate, "low": estimate - margin, "high": estimate + margin}
    return {name: _relative(square, products, pool) for name, square in squares.items()}


def random_error(products: np.ndarray, pool: Subset, count: int) -> float | None:
    """The same for a random subset of `count` rows, as the root mean square over all of them."""
    n_rows = sum(s.size for s in pool)
    total = variance_split(products, pool, len(pool))["total"]
    return _relative((1 - count / n_rows) / count * total, products, pool)


def _relative(square: float, products: np.ndarray, pool: Subset) -> float | None:
    length = _squared_length(products, pool)
    return (max(0.0, square) / length) ** 0.5 if length > 0 else None


def _squared_length(products: np.ndarray, strata: Subset) -> float:
    """Of Σ share · the stratum's mean gradient. A sample's mean is too long by its own noise."""
    weights, noise = np.zeros(len(products)), 0.0
    for sample, size, share in strata:
        weights[sample] += share / len(sample)
        noise += share**2 * (1 - len(sample) / size) / len(sample) * spread(products, sample)
    return float(weights @ products @ weights) - noise
