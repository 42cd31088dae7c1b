"""A disk cache of per-row results, such as embeddings and losses.

All workers compute the results, and rank 0 writes them a block at a time, so an interrupted pass
can resume. The key is a hash of everything that the results depend on.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from functools import partial
from typing import cast

import numpy as np

from cluster_ds.config import Config
from cluster_ds.config.fields import as_list
from cluster_ds.console import log
from cluster_ds.data.cache_entries import describe_sources
from cluster_ds.data.examples import Examples
from cluster_ds.data.sources.find import BUILT_IN
from cluster_ds.distributed.zero import inference_engine
from cluster_ds.errors import UserError
from cluster_ds.models.identity import beyond_weights
from cluster_ds.models.packed.inference import InferenceRunner, RowFunction
from cluster_ds.selection.non_finite import map_finite
from cluster_ds.selection.pool import Pool
from cluster_ds.selection.row_cache import RowCache
from cluster_ds.selection.row_reuse import RowSources, list_rows

# Computes the results of some rows from a given one on, and yields them in blocks on rank 0.
ComputeRows = Callable[[Examples, int], Iterable[np.ndarray]]
_EMBEDDINGS = ("embeddings", "hidden_states")


def cached_forward_pass(
    config: Config,
    pool: Pool,
    measure: RowFunction,
    kind: str,
    label: str,
    layers: int | None = None,
) -> np.ndarray | None:
    """Returns `measure` of every row on rank 0, from the cache or from one forward pass.

    With `layers`, that pass runs only so many layers, and no head.
    """

    def compute(examples: Examples, first_row: int) -> Iterator[np.ndarray]:
        with inference_engine(pool.model, config) as engine, pool.model.first_layers(layers):
            runner = InferenceRunner(
                pool.model, engine, pool.workers, config.train.micro_batch_tokens
            )
            yield from map_finite(config, runner, measure, examples, label, first_row)

    key = pass_key(config, pool, layers)
    if kind not in _EMBEDDINGS:
        return compute_cached(config, pool, kind, key, partial(compute, pool.examples))
    family = pass_key(config, pool.take(np.arange(0)), layers)
    return cached_by_row(config, pool, kind, key, family, compute)


def cached_by_row(
    config: Config, pool: Pool, kind: str, key: str, family: str, compute: ComputeRows
) -> np.ndarray | None:
    """Is `compute_cached` for embeddings, which each depend on their own row alone.

    A row that any entry of the `family` has is not computed again.
    """
    examples, workers = pool.examples, pool.workers
    entry = RowCache(config.cache_folder() / kind, key, len(examples))
    if workers.is_main:
        list_rows(entry, family, examples)

    def compute_new(first_row: int) -> Iterator[np.ndarray]:
        sources = RowSources(entry, family, examples) if workers.is_main else None
        computed = workers.on_main(lambda: cast(RowSources, sources).computed)
        done = int(computed.searchsorted(first_row))
        blocks = compute(examples.take(computed), done) if done < len(computed) else ()
        if sources is None:
            yield from blocks
            return
        is_new = sources.is_new[first_row:]
        if not is_new.all():
            log.info(
                f"The cache has the {kind.replace('_', ' ')} of {(~is_new).sum():,} rows from "
                f"other data, and {is_new.sum():,} rows are new."
            )
        pool.clock.add_cached_time(sources.seconds_saved(first_row))
        pool.embedded_rows.append(examples.rows[first_row:][is_new])
        yield from sources.merge(blocks, first_row)

    return compute_cached(config, pool, kind, key, compute_new)


def model_key(config: Config, pool: Pool, *settings: object) -> str:
    """Returns the key of a result of the pool's model and rows, and of `settings`."""
    return pool.fingerprint(*settings, *beyond_weights(config.model, pool.model))


def pass_key(config: Config, pool: Pool, layers: int | None) -> str:
    return model_key(config, pool, {"layers": layers}) if layers else model_key(config, pool)


def compute_cached(
    config: Config,
    pool: Pool,
    kind: str,
    key: str,
    compute: Callable[[int], Iterable[np.ndarray | None]],
    n_rows: int | None = None,
    resumable: bool = True,
) -> np.ndarray | None:
    """Computes the rows that the cache lacks. Returns the memory-mapped matrix on rank 0, or None.

    Every worker runs `compute(first_row)`, which must yield blocks of rows on rank 0. The matrix
    has one row per example of the pool, unless `n_rows` is given. If `resumable` is false, an
    unfinished entry is recomputed from row 0.
    """
    workers, clock, n_rows = pool.workers, pool.clock, n_rows or len(pool.examples)
    cache = RowCache(config.cache_folder() / kind, key, n_rows, _about(config, pool))
    what, start = kind.replace("_", " "), clock.elapsed_with_cached()
    with ExitStack() as stack:
        claim = cache.claimed(f"computing the same {what}")
        n_stored = workers.on_main(lambda: stack.enter_context(claim))
        if n_stored < n_rows and not resumable:
            cache.start_over()
            n_stored = 0
        if n_stored:
            which = what.capitalize() if n_stored == n_rows else f"The first {n_stored:,} {what}"
            log.info(f"{which} come from the cache: {cache.path}")
        # Time spent waiting for another job is already on the clock, so it is not added twice.
        clock.add_cached_time(cache.seconds - (clock.elapsed_with_cached() - start))
        since = clock.elapsed_with_cached()
        missing_blocks = compute(n_stored) if n_stored < n_rows else ()
        for block in missing_blocks:
            if block is not None:
                _require_finite(block, config.model.dtype)
                cache.append(block, clock.elapsed_with_cached() - since)
                since = clock.elapsed_with_cached()
    return cache.read() if workers.is_main else None


def _about(config: Config, pool: Pool) -> str:
    paths = describe_sources(as_list(config.data.path or BUILT_IN))
    return f"{len(pool.examples):,} rows of {paths}, for {config.model.name}"


def _require_finite(block: np.ndarray, dtype: str) -> None:
    if not np.isfinite(block).all():
        raise UserError(
            f"The model's output is not finite in {dtype}. Try model.dtype=bfloat16 or "
            "float32; if it stays so, the model's weights are damaged."
        )
