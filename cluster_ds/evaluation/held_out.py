"""Loss on rows that were not trained on."""

import numpy as np

from cluster_ds.data.examples import Examples
from cluster_ds.models.runner import Runner, row_losses


def held_out_loss(runner: Runner, examples: Examples) -> float | None:
    """The mean over rows of each row's loss. None without rows, and on all but the first worker."""
    losses = runner.collect(row_losses, examples, "Held-out loss") if len(examples) else None
    return None if losses is None else float(losses.mean(dtype=np.float64))
