"""Each row's gradient proxy: the mean of (p − 1)·h over its response tokens, at length 1."""

from collections.abc import Iterator
from contextlib import ExitStack

import numpy as np
import torch
import torch.nn.functional as F

from cluster_ds.config import Config
from cluster_ds.console import log
from cluster_ds.data.examples import Examples
from cluster_ds.errors import UserError
from cluster_ds.models.forward import Scores
from cluster_ds.models.packing import PackedBatch
from cluster_ds.models.runner import Runner
from cluster_ds.models.sharding import for_inference
from cluster_ds.selection.cache import RowCache
from cluster_ds.selection.pool import Pool


def embed(runner: Runner, examples: Examples, first: int = 0) -> Iterator[np.ndarray]:
    return runner.map(_gradient_proxy, examples, "Embedding", first)


def cached_embeddings(config: Config, pool: Pool) -> np.ndarray | None:
    """[rows, width] on the first worker, memory-mapped; None on the others."""
    workers, n_rows = pool.workers, len(pool.examples)
    cache = RowCache(config.cache_folder() / "embeddings", pool.fingerprint(), n_rows)
    with ExitStack() as stack:
        claim = cache.claimed("embedding the same rows")
        stored = workers.on_main(lambda: stack.enter_context(claim))
        if stored:
            which = "Embeddings" if stored == n_rows else f"The first {stored:,} embeddings"
            log.info(f"{which} come from the cache: {cache.path}")
        if stored < n_rows:
            with for_inference(pool.model, config) as engine:
                runner = Runner(pool.model, engine, workers, config.train.micro_batch_tokens)
                for block in _finite(embed(runner, pool.examples, stored), config.model.dtype):
                    cache.append(block)
    return cache.read() if workers.is_main else None


def _gradient_proxy(batch: PackedBatch, scores: Scores) -> torch.Tensor:
    proxies = scores.log_probs.expm1()[:, None] * scores.hidden.float()
    return F.normalize(batch.row_means(proxies), dim=1, eps=1e-30)


def _finite(blocks: Iterator[np.ndarray], dtype: str) -> Iterator[np.ndarray]:
    for block in blocks:
        if not np.isfinite(block).all():
            raise UserError(
                f"The model's output is not finite in {dtype}. Try model.dtype=bfloat16 or "
                "float32; if it stays so, the model's weights are damaged."
            )
        yield block
