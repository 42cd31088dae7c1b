"""Each row's gradient proxy: the mean of (p − 1)·h over its response tokens, at length 1."""

import numpy as np
import torch
import torch.nn.functional as F

from cluster_ds.config import Config
from cluster_ds.models.forward import Scores
from cluster_ds.models.packing import PackedBatch
from cluster_ds.selection.cache import RowCache
from cluster_ds.selection.passes import cached_pass
from cluster_ds.selection.pool import Pool

_KIND = "embeddings"


def cached_embeddings(config: Config, pool: Pool) -> np.ndarray | None:
    """[rows, width] on the first worker, memory-mapped; None on the others."""
    return cached_pass(config, pool, gradient_proxy, _KIND, "Embedding")


def stored_embeddings(config: Config, pool: Pool) -> np.ndarray | None:
    """The same, only if they cost nothing. One worker may ask, once the pool has its digest."""
    return RowCache(config.cache_folder() / _KIND, pool.fingerprint(), len(pool.examples)).peek()


def gradient_proxy(batch: PackedBatch, scores: Scores) -> torch.Tensor:
    proxies = scores.log_probs.expm1()[:, None] * scores.hidden.float()
    return F.normalize(batch.row_means(proxies), dim=1, eps=1e-30)
