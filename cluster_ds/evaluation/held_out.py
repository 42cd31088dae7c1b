"""Loss on rows that were not trained on."""

import numpy as np
import torch

from cluster_ds.data.examples import Examples
from cluster_ds.models.forward import Scores
from cluster_ds.models.packing import PackedBatch
from cluster_ds.models.runner import Runner


def held_out_loss(runner: Runner, examples: Examples) -> float | None:
    """The mean over rows of each row's loss. None without rows, and on all but the first worker."""
    if not len(examples):
        return None
    blocks = list(runner.map(_row_losses, examples, "Held-out loss"))
    return float(np.concatenate(blocks).mean(dtype=np.float64)) if blocks else None


def _row_losses(batch: PackedBatch, scores: Scores) -> torch.Tensor:
    return -batch.row_means(scores.log_probs)
