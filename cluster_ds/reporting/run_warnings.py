"""A run's warnings: all of them for its own page, and short marks for a table of several runs."""

from collections.abc import Sequence

from cluster_ds.reporting.headline import mixed_result
from cluster_ds.run_dir.run import Run
from cluster_ds.run_summary import RunSummary

_OVERLAP = "also occur in training"


def all_warnings(run: Run, about_plan: Sequence[str] = ()) -> list[str]:
    """Returns each warning once. Earlier releases stored only those `about_plan`, and counts."""
    warnings, data = [*run.summary.warnings, *about_plan], run.summary.data or {}
    if data.get("held_out_in_training") and not any(_OVERLAP in text for text in warnings):
        warnings.append(
            f"{data['held_out_in_training']:,} of the {data['held_out']:,} held-out rows "
            f"{_OVERLAP}, so held-out loss will look better than it is."
        )
    return list(dict.fromkeys(warnings))


def result_marks(run: Run) -> list[str]:
    """Says in a few words each what is wrong with a finished run's rows or result.

    Warnings about the settings and the data are left out: most jobs of a sweep would share them.
    """
    marks = summary_marks(run.summary)
    for suite, entry in run.scores.items() if run.summary.is_finished else ():
        if entry["scores"] and next(iter(entry["scores"].values())) is None:
            marks.append(f"score of {suite} not finite")
    return marks


def summary_marks(summary: RunSummary) -> list[str]:
    """Returns the marks that the summary alone shows. None of them quotes a row."""
    marks = list(summary.plan_marks) if summary.is_finished else []
    if not (summary.is_finished and summary.steps):
        return marks
    if summary.diverged:
        marks.append("training diverged")
    before, after = summary.eval_loss_before, summary.eval_loss
    if after is None and summary.data["held_out"]:
        marks.append("held-out loss not finite")
    elif summary.eval_off_target:
        marks.append("held-out loss is not the target's")
    elif before is not None and after is not None and after > before:
        marks.append("held-out loss rose")
    elif mixed_result(summary):
        marks.append("mixed result")
    return marks
