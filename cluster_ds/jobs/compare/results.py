"""Turns the arms' finished runs into the content of comparison.json."""

from dataclasses import dataclass, field
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np

from cluster_ds.config.compose import Job
from cluster_ds.jobs.compare import wording
from cluster_ds.jobs.compare.arms import NAMES
from cluster_ds.jobs.compare.held_out import HeldOut
from cluster_ds.reporting.costs import Costs
from cluster_ds.reporting.paired_interval import Difference, on_log_scale, paired_difference
from cluster_ds.reporting.run_warnings import all_warnings, result_marks
from cluster_ds.run_dir.run import Run

FORMAT_VERSION = 1
_VERDICTS = {-1: "better", 0: "unclear", 1: "worse"}  # by the sign of a difference in loss
_GROUP_ROWS = 5  # a smaller group gets no verdict
_LARGEST_LOG = 100  # JSON has no infinity
Scores = dict[str, np.ndarray]  # [runs, held-out rows] for each arm that has finished


@dataclass
class Arm:
    """An arm's finished runs, and each one's scores on the held-out rows."""

    runs: list[Run] = field(default_factory=list)
    losses: list[np.ndarray] = field(default_factory=list)
    matches: list[np.ndarray] = field(default_factory=list)  # NaN where no answer was scored
    error: str | None = None

    def add(self, run: Run, losses: np.ndarray, matches: np.ndarray) -> None:
        self.runs.append(run)
        self.losses.append(losses)
        self.matches.append(matches)


def compare_arms(job: Job, arms: dict[str, Arm], held_out: HeldOut) -> dict[str, Any]:
    is_judged = held_out.is_judged
    described = {name: _describe(arm, is_judged) for name, arm in arms.items()}
    against: dict[str, Any] = {}
    for control in "all", "random":
        if arms[control].error or arms[control].runs:
            against[control] = _judge(job, arms, control, held_out)
        elif arms["all"].error or arms["all"].runs:
            against[control] = against["all"] | {"same_as": "all"}
        else:
            against[control] = {"verdict": "unclear", "same_as": "job"}
        if "difference" in against[control]:
            own, other = described["job"], described[against[control].get("same_as", control)]
            against[control]["time_share"] = own["seconds"] / other["seconds"]
            against[control]["token_share"] = own["tokens"] / other["tokens"]
    rows = {"held_out": len(is_judged), "judged": int(is_judged.sum())}
    rows |= {"faulty": int(held_out.is_faulty.sum()), "leaked": int(held_out.is_leaked.sum())}
    against = {control: against[control] for control in ("random", "all")}
    return {
        "sentence": wording.sentence(against, rows),
        "format_version": FORMAT_VERSION,
        "title": Path(job.config.output_dir or "").expanduser().resolve().name,
        "against": against,
        "arms": described,
        "rows": rows,
        "warnings": list(wording.warnings(against, described, rows)),
        "notes": list(wording.notes(job.config, described, rows)),
    }


def _describe(arm: Arm, is_judged: np.ndarray) -> dict[str, Any]:
    runs = [
        {
            "folder": run.path.name,
            "seed": run.config.seed,
            "lr": run.config.optimizer.lr,
            "batch": run.config.train.global_batch,
            "steps": run.summary.steps,
            "tokens": run.summary.tokens_trained,
            "loss": float(losses[is_judged].mean()),
            "seconds": _whole_cost(run),
            "starts": run.summary.starts,
            "marks": result_marks(run),
            "warnings": all_warnings(run),
        }
        for run, losses in zip(arm.runs, arm.losses, strict=True)
    ]
    averaged = ("loss", "tokens", "seconds") if runs else ()
    means = {name: fmean(run[name] for run in runs) for name in averaged}
    return {**means, "runs": runs, "error": arm.error}


def _whole_cost(run: Run) -> float:
    """Returns the seconds of the audit, selection, trials and training, as with a cold cache."""
    costs = Costs.of(run.summary)
    assert costs
    return costs.total + run.summary.seconds.get("tune", 0)


def _judge(job: Job, arms: dict[str, Arm], control: str, held_out: HeldOut) -> dict[str, Any]:
    """Compares the job with one control."""
    arms = {name: arm for name, arm in arms.items() if arm.runs and not arm.error}
    retry = "Put right what the failed run reports, and give the same command again"
    if control not in arms:
        return _withheld(f"a run on {NAMES[control]} failed", retry)
    losses = {name: np.array(arm.losses) for name, arm in arms.items()}
    if max(map(len, losses.values())) < 2:
        return _withheld("the runs that would show the spread over seeds failed", retry)
    is_judged = held_out.is_judged
    result = _figures(losses, control, is_judged)
    if not is_judged.all():
        result["with_flagged_rows"] = _figures(losses, control, np.ones_like(is_judged))
    matches = {name: np.array(arm.matches) for name, arm in arms.items()}
    if (is_answered := is_judged & ~np.isnan(matches["job"][0])).sum() > 1:
        result["exact_match"] = _figures(matches, control, is_answered, is_loss=False)

    labels = held_out.labels
    names, counts = np.unique(labels[is_judged], return_counts=True)
    names = names[counts >= _GROUP_ROWS] if len(names) > 1 else names[:0]
    result["groups"] = [
        {"name": name, **_figures(losses, control, is_judged & (labels == name), len(names))}
        for name in names
    ]

    if result["verdict"] != "worse" and any(run.summary.diverged for run in arms[control].runs):
        lower = "Compare again at a lower optimizer.lr, in a new output_dir"
        result |= _withheld(f"training on {NAMES[control]} diverged", lower)
    elif result["verdict"] == "unclear":
        runs = min(len(losses["job"]), len(losses[control]))
        result |= wording.advice(
            job, _difference(losses, control, is_judged, 1, logs=True), result, runs
        )
    return result


def _withheld(reason: str, advice: str) -> dict[str, Any]:
    return {"verdict": "unclear", "reason": reason, "advice": advice}


def _difference(
    scores: Scores, control: str, rows: np.ndarray, tests: int, logs: bool
) -> Difference:
    others = {name: arm[:, rows] for name, arm in scores.items()}
    if logs:
        others = {name: on_log_scale(arm) for name, arm in others.items()}
    own, other = others.pop("job"), others.pop(control)
    return paired_difference(own, other, list(others.values()), tests)


def _figures(
    scores: Scores, control: str, rows: np.ndarray, tests: int = 1, is_loss: bool = True
) -> dict[str, Any]:
    """The difference of two losses is given as a share of the control's."""
    found = _difference(scores, control, rows, tests, logs=is_loss)
    if not is_loss:  # if no row of n differs, up to 3 in n of all such rows still may
        found = found._replace(margin=max(found.margin, 3 / rows.sum()))
    values = found.mean + found.margin * np.array([0, -1, 1])
    if is_loss:
        values = np.expm1(values.clip(max=_LARGEST_LOG))
    return {
        "verdict": _VERDICTS[found.sign if is_loss else -found.sign],
        "job": float(scores["job"][:, rows].mean()),
        "control": float(scores[control][:, rows].mean()),
        "difference": float(values[0]),
        "interval": values[1:].tolist(),
        "rows": int(rows.sum()),
    }
