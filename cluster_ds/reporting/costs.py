"""Compares the time of selecting and training with an estimate for training on all rows."""

from dataclasses import dataclass

from cluster_ds.run_summary import RunSummary
from cluster_ds.timing import SELECTION_PHASES


@dataclass(frozen=True)
class Costs:
    """A run's times in seconds, without what a run on all rows would also spend.

    That is loading, choosing the rate, the held-out loss and saving.
    """

    selecting: float
    training: float
    on_all_rows: float  # estimated for as many epochs on the whole pool, at the same throughput

    @classmethod
    def of(cls, summary: RunSummary) -> "Costs | None":
        """Reads the costs from a run's summary. Returns None if nothing has been trained."""
        if not summary.tokens_trained:
            return None
        seconds = summary.seconds
        spent = sum(seconds.get(phase, 0) for phase in SELECTION_PHASES)
        selecting = summary.selection_seconds
        epochs = summary.rows_trained / summary.rows_per_epoch
        if summary.epoch_tokens:  # epochs then have equal tokens, but not equal rows
            epochs = summary.tokens_trained / summary.tokens_kept
        training = summary.same_as_seconds if summary.same_as else seconds["train"]
        estimate = training * epochs * summary.tokens_in_pool / summary.tokens_trained
        return cls(spent if selecting is None else selecting, training, estimate)

    @property
    def total(self) -> float:
        return self.selecting + self.training

    @property
    def share(self) -> float:
        return self.total / self.on_all_rows


def format_duration(seconds: float) -> str:
    if seconds < 600:
        return f"{seconds:.1f} s"
    return f"{seconds / 60:.1f} min" if seconds < 7200 else f"{seconds / 3600:.2f} h"
