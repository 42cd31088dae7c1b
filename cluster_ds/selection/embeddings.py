"""Each row's gradient proxy: the mean of (p − 1)·h over its response tokens, at length 1."""

from collections.abc import Iterator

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
from cluster_ds.selection.cache import RowCache, fingerprint
from cluster_ds.selection.pool import Pool


def embed(runner: Runner, examples: Examples) -> Iterator[np.ndarray]:
    return runner.map(_gradient_proxy, examples, "Embedding")


def cached_embeddings(config: Config, pool: Pool) -> np.ndarray | None:
    """[rows, width] on the first worker, memory-mapped; None on the others."""
    workers, n_rows = pool.workers, len(pool.examples)
    key = fingerprint(pool.model, pool.examples, workers)
    cache = RowCache(config.cache_folder() / "embeddings", key, n_rows)
    if workers.on_main(cache.prepare):
        log.info(f"Embeddings come from the cache: {cache.path}")
    else:
        with for_inference(pool.model, config) as engine:
            runner = Runner(pool.model, engine, workers, config.train.micro_batch_tokens)
            cache.write(_finite(embed(runner, pool.examples), config.model.dtype))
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
