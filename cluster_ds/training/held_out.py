"""Measures the held-out loss: as a mean over rows, over tokens, and for each group."""

from typing import Any

import numpy as np

from cluster_ds.data.examples import Examples
from cluster_ds.models.packed.inference import InferenceRunner, row_losses
from cluster_ds.timing import Clock


class HeldOutLoss:
    """`groups` has each row's group, of `k`. A negative one is in none."""

    def __init__(
        self, examples: Examples, clock: Clock, groups: np.ndarray | None = None, k: int = 1
    ) -> None:
        self._examples, self._clock, self._groups, self._k = examples, clock, groups, k
        self.details: dict[str, Any] = {}  # of the latest measurement, as summary.json names them

    def __call__(self, runner: InferenceRunner) -> float | None:
        """Returns the mean of the rows' losses on rank 0, and None elsewhere or without rows."""
        with self._clock("evaluate"):
            rows = self._examples
            measured = runner.collect(row_losses, rows, "Held-out loss") if len(rows) else None
        if measured is None:
            return None
        losses = measured[:, 0].astype(np.float64)
        self.details = {
            "eval_loss_by_token": float(np.average(losses, weights=rows.trained_counts))
        }
        if self._groups is not None:
            members = [losses[self._groups == group] for group in range(self._k)]
            self.details["eval_loss_by_group"] = [
                float(own.mean()) if len(own) else None for own in members
            ]
        return float(losses.mean())
