"""Measures the held-out loss: for each row, and as means over rows, tokens, groups and labels."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from cluster_ds.config import Config
from cluster_ds.data.origins import label_codes
from cluster_ds.models.packed.inference import InferenceRunner, row_losses
from cluster_ds.run_summary import LARGE_SHARE, LabelLoss
from cluster_ds.selection.methods.balanced import held_out_groups
from cluster_ds.selection.non_finite import map_finite
from cluster_ds.selection.plan import Plan
from cluster_ds.selection.pool import Pool
from cluster_ds.selection.target.reading import is_held_out_off_target

_LABELS = 100


class Losses(NamedTuple):
    by_row: float
    by_token: float
    by_group: list[float | None] | None  # None for a group that has no held-out row
    of_rows: np.ndarray
    by_label: dict[str, list[LabelLoss]]  # for "category" and "source", if the rows have several


class HeldOutLoss:
    """Measures the pool's held-out rows. Every worker must make the same calls."""

    latest: Losses  # set by each measurement

    def __init__(self, config: Config, pool: Pool, plan: Plan) -> None:
        self._examples, self._workers, self._clock = pool.data.held_out, pool.workers, pool.clock
        self._config, self.data = config, pool.data
        # Only rank 0 has these, if the plan has groups. A row in no group has a negative one.
        self._groups: np.ndarray | None = None
        self.rows_by_group: list[int] = []
        has_groups = plan.interleaved and plan.k > 1 and not is_held_out_off_target(config, plan)
        if has_groups and len(self._examples) and self._workers.is_main:
            self._groups = groups = held_out_groups(plan, pool.data, config.selection)
            self.rows_by_group = np.bincount(groups[groups >= 0], minlength=plan.k).tolist()

    def __call__(self, runner: InferenceRunner, step: int) -> float | None:
        """Returns the mean of the rows' losses on every worker, or None if there are no rows.

        It raises if the loss of a row is not finite. `step` is the last one that was taken.
        """
        if not len(self._examples):
            return None
        with self._clock("evaluate"):
            measuring = (self._config, runner, row_losses, self._examples, "Held-out loss")
            blocks = list(map_finite(*measuring, held_out=True, after_step=step))
            self.latest = self._workers.on_main(lambda: self._means(np.concatenate(blocks)))
        return self.latest.by_row

    def _means(self, measured: np.ndarray) -> Losses:
        losses, by_group = measured[:, 0].astype(np.float64), None
        if self._groups is not None:
            members = [losses[self._groups == group] for group in range(len(self.rows_by_group))]
            by_group = [float(own.mean()) if len(own) else None for own in members]
        by_token = np.average(losses, weights=self._examples.trained_counts)
        by_label = {name: self._by_label(name, losses) for name in self._shares_of_pool}
        by_label = {name: labels for name, labels in by_label.items() if len(labels) > 1}
        return Losses(float(losses.mean()), float(by_token), by_group, losses, by_label)

    @cached_property
    def _shares_of_pool(self) -> dict[str, dict[str, float]]:
        """Each label's share, for "category" and "source"."""
        shares = {}
        for column in "category", "source":
            codes, names = label_codes(self.data.origins[column])
            shares[column] = dict(zip(names, np.bincount(codes) / len(codes), strict=True))
        if self.data.eval_report:  # its files are not the pool's
            shares["source"] = {}
        return shares

    def _by_label(self, column: str, losses: np.ndarray) -> list[LabelLoss]:
        """Returns the labels with the most held-out rows, and any large one that has none."""
        shares = self._shares_of_pool[column]
        codes, names = label_codes(self.data.held_out_origins[column])
        counts, sums = np.bincount(codes), np.bincount(codes, losses)
        found = {
            name: (int(n), total / n) for name, n, total in zip(names, counts, sums, strict=True)
        }
        unscored = {n: (0, None) for n, share in shares.items() if share >= LARGE_SHARE}
        largest = sorted((unscored | found).items(), key=lambda item: -item[1][0])[:_LABELS]
        return [
            {"name": name, "rows": rows, "share_of_pool": float(shares.get(name, 0)), "loss": loss}
            for name, (rows, loss) in largest
        ]
