"""Says what a run's held-out losses show, when its mean over rows does not tell the whole story."""

from collections.abc import Iterator
from typing import NamedTuple

from cluster_ds.reporting.quoting import quote
from cluster_ds.run_summary import LARGE_SHARE, RunSummary

_ENOUGH_ROWS = 5  # for a label that is a small part of the pool to count
_LABELS_NAMED = 3


class LabelChange(NamedTuple):
    name: str
    rows: int
    share_of_pool: float
    before: float | None  # None without held-out rows
    after: float | None

    @property
    def has_risen(self) -> bool:
        return self.before is not None and self.after is not None and self.after > self.before


def label_changes(summary: RunSummary) -> dict[str, list[LabelChange]]:
    """Returns the held-out losses of each label, for "category" and "source"."""
    changes = {}
    for kind, labels in (summary.eval_loss_by_label or {}).items():
        earlier = (summary.eval_loss_by_label_before or {}).get(kind, ())
        before = {label["name"]: label["loss"] for label in earlier}
        changes[kind] = [
            LabelChange(
                each["name"] or "(none)",
                each["rows"],
                each["share_of_pool"],
                before.get(each["name"]),
                each["loss"],
            )
            for each in labels
        ]
    return changes


def mixed_result(summary: RunSummary) -> str | None:
    """Returns what got worse although the mean over rows fell, as the end of a sentence."""
    before, after = summary.eval_loss_before, summary.eval_loss
    if before is None or after is None or after >= before or summary.eval_off_target:
        return None
    return "; and ".join(_rises(summary)) or None


def _rises(summary: RunSummary) -> Iterator[str]:
    before, after = summary.eval_loss_by_token_before, summary.eval_loss_by_token
    if before is not None and after is not None and after > before:
        yield f"by token it rose from {before:.3f} to {after:.3f}"
    for kind, labels in label_changes(summary).items():
        large = (e for e in labels if e.rows >= _ENOUGH_ROWS or e.share_of_pool >= LARGE_SHARE)
        if worse := sorted((e for e in large if e.has_risen), key=lambda e: -e.share_of_pool):
            text = f"it rose for the {kind} {', and for '.join(map(_rise, worse[:_LABELS_NAMED]))}"
            more = len(worse) - _LABELS_NAMED
            yield f"{text}, and for {more:,} more" if more > 0 else text
            return  # the sources would mostly repeat the categories


def _rise(label: LabelChange) -> str:
    share = f", {label.share_of_pool:.0%} of the pool," if label.share_of_pool else ""
    return f"{quote(label.name, 60)}{share} from {label.before:.3f} to {label.after:.3f}"
