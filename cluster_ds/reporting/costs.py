"""Whether selecting saved time."""

from dataclasses import dataclass
from typing import Any

from cluster_ds.timing import SELECTION_PHASES


@dataclass(frozen=True)
class Costs:
    """In seconds. Loading, held-out loss and saving are left out; every run has those."""

    selecting: float
    training: float
    on_all_rows: float  # an estimate: as many passes over the pool, at the same tokens per second

    @classmethod
    def of(cls, summary: dict[str, Any]) -> "Costs | None":
        """None before any training."""
        if not summary.get("tokens_trained"):
            return None
        seconds = summary["seconds"]
        spent = sum(seconds.get(phase, 0) for phase in SELECTION_PHASES)
        selecting = summary.get("selection_seconds")
        epochs = summary["rows_trained"] / summary.get("rows_per_epoch", summary["rows_kept"])
        if summary.get("epoch_tokens"):  # then only the tokens are the same in every epoch
            epochs = summary["tokens_trained"] / summary["tokens_kept"]
        estimate = seconds["train"] * epochs * summary["tokens_in_pool"] / summary["tokens_trained"]
        return cls(spent if selecting is None else selecting, seconds["train"], estimate)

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
