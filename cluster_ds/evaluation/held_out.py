"""Loss on rows that were not trained on."""

import numpy as np

from cluster_ds.clock import Clock
from cluster_ds.data.examples import Examples
from cluster_ds.models.runner import Runner, row_losses


def held_out_loss(examples: Examples, clock: Clock, runner: Runner) -> float | None:
    """The mean over rows of each row's loss. None without rows, and on all but the first worker."""
    with clock("evaluate"):
        losses = runner.collect(row_losses, examples, "Held-out loss") if len(examples) else None
    return None if losses is None else float(losses.mean(dtype=np.float64))
