"""Passes over the pool that all workers share, and whose results the first one caches."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack

import numpy as np

from cluster_ds.config import Config
from cluster_ds.console import log
from cluster_ds.errors import UserError
from cluster_ds.models.runner import RowMeasure, Runner
from cluster_ds.models.sharding import for_inference
from cluster_ds.selection.cache import RowCache
from cluster_ds.selection.pool import Pool


def cached_pass(
    config: Config, pool: Pool, measure: RowMeasure, kind: str, label: str
) -> np.ndarray | None:
    """`measure` of every row, from one forward pass."""

    def compute(first: int) -> Iterator[np.ndarray]:
        with for_inference(pool.model, config) as engine:
            runner = Runner(pool.model, engine, pool.workers, config.train.micro_batch_tokens)
            yield from runner.map(measure, pool.examples, label, first)

    return cached(config, pool, kind, pool.fingerprint(), compute)


def cached(
    config: Config,
    pool: Pool,
    kind: str,
    key: str,
    compute: Callable[[int], Iterable[np.ndarray | None]],
    n_rows: int | None = None,
    resumable: bool = True,
) -> np.ndarray | None:
    """A memory-mapped matrix on the first worker, and None on the others.

    Every worker runs `compute(first row)`, and the first one gets blocks of rows from it. The
    matrix has a row for each of the pool's, unless `n_rows` is given.
    """
    workers, clock, n_rows = pool.workers, pool.clock, n_rows or len(pool.examples)
    cache, asked = RowCache(config.cache_folder() / kind, key, n_rows), clock.cost()
    what = kind.replace("_", " ")
    with ExitStack() as stack:
        claim = cache.claimed(f"computing the same {what}")
        stored = workers.on_main(lambda: stack.enter_context(claim))
        if stored < n_rows and not resumable:
            cache.start_over()
            stored = 0
        if stored:
            which = what.capitalize() if stored == n_rows else f"The first {stored:,} {what}"
            log.info(f"{which} come from the cache: {cache.path}")
        clock.spare(cache.seconds - (clock.cost() - asked))  # a wait for another job is no work
        since = clock.cost()
        for block in compute(stored) if stored < n_rows else ():
            if block is not None:
                _require_finite(block, config.model.dtype)
                cache.append(block, clock.cost() - since)
                since = clock.cost()
    return cache.read() if workers.is_main else None


def _require_finite(block: np.ndarray, dtype: str) -> None:
    if not np.isfinite(block).all():
        raise UserError(
            f"The model's output is not finite in {dtype}. Try model.dtype=bfloat16 or "
            "float32; if it stays so, the model's weights are damaged."
        )
