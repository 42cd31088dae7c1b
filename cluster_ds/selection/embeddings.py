"""Each row's gradient proxy: the mean of (p − 1)·h over its response tokens, at length 1."""

import numpy as np
import torch
import torch.nn.functional as F

from cluster_ds.config import Config
from cluster_ds.models.forward import Scores
from cluster_ds.models.packing import PackedBatch
from cluster_ds.selection.passes import cached_pass
from cluster_ds.selection.pool import Pool


def cached_embeddings(config: Config, pool: Pool) -> np.ndarray | None:
    """[rows, width] on the first worker, memory-mapped; None on the others."""
    return cached_pass(config, pool, gradient_proxy, "embeddings", "Embedding")


def gradient_proxy(batch: PackedBatch, scores: Scores) -> torch.Tensor:
    proxies = scores.log_probs.expm1()[:, None] * scores.hidden.float()
    return F.normalize(batch.row_means(proxies), dim=1, eps=1e-30)
