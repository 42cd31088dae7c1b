"""Collects the values for run.html, the report of a single run."""

import shlex
from typing import Any

from cluster_ds.audit.counts import describe_audit, describe_dropped
from cluster_ds.config import flatten
from cluster_ds.reporting.analysis_tables import describe_analysis
from cluster_ds.reporting.costs import Costs
from cluster_ds.reporting.headline import label_changes, mixed_result
from cluster_ds.reporting.report_html.figures import Figure, curve, figure, load_figure, map_figure
from cluster_ds.reporting.run_warnings import all_warnings
from cluster_ds.reporting.trained_rows import as_trained, trained_mask
from cluster_ds.run_dir.folder import as_value
from cluster_ds.run_dir.json_files import ANALYSIS, PLAN_SUMMARY, SAMPLE_ANSWERS, read_run_json
from cluster_ds.run_dir.run import Run
from cluster_ds.run_summary import Tuning

_CLUSTER_CURVES = 12


def run_page(run: Run) -> dict[str, Any]:
    plan_summary, analysis, samples = (
        read_run_json(run.path, name) for name in (PLAN_SUMMARY, ANALYSIS, SAMPLE_ANSWERS)
    )
    trained = trained_mask(run) if run.summary.is_finished else None
    if plan_summary and trained is not None:
        plan_summary = as_trained(plan_summary, run, trained)
    return {
        "title": run.path.resolve().name,
        "config": run.config,
        "settings": {key: v for key, v in flatten(run.config).items() if v is not None},
        "summary": run.summary,
        "job_warnings": all_warnings(run, plan_summary["warnings"] if plan_summary else ()),
        "audit_notes": _audit_notes(run),
        "run_argument": shlex.quote(f"run={as_value(run.path.resolve())}"),
        "best_step_saved": run.best_step_saved,
        "rows_trained": None if trained is None else int(trained.sum()),
        "mixed": mixed_result(run.summary),
        "labels": label_changes(run.summary),
        "costs": Costs.of(run.summary),
        "overview": run.overview,
        "plan_summary": plan_summary,
        "map": plan_summary and map_figure(plan_summary["map"]),
        "curves": _curves(run),
        "trials": _trials(run.summary.tuning) if run.summary.tuning else None,
        "scores": run.scores,
        "samples": samples,
        "analysis": analysis and describe_analysis(analysis),
    }


def _audit_notes(run: Run) -> list[str]:
    summary, notes = run.summary, []
    if summary.dropped:
        notes.append(describe_dropped(summary.rows_dropped, summary.rows_in_pool, summary.dropped))
    if summary.audit and summary.has_plan:
        notes.append(describe_audit(summary.audit, summary.rows_in_pool, run.config))
    return [note for note in notes if note not in summary.warnings]


def _trials(tuning: Tuning) -> Figure:
    """Draws each trial's loss against its rate, and a line at the rate that the job took."""
    points = sorted((t["lr"], t["loss"]) for t in tuning["trials"] if t["loss"] is not None)
    losses = [loss for _, loss in points]
    chosen = curve("chosen for the job", [(tuning["lr"], end(losses)) for end in (min, max)], 1)
    chosen |= {"mode": "lines", "line": chosen["line"] | {"dash": "dash"}}
    axis = {"type": "log", "tickvals": [rate for rate, _ in points], "tickformat": ".2~e"}
    return figure([curve("trials", points), chosen], "learning rate", "loss", xaxis=axis)


def _curves(run: Run) -> dict[str, Figure]:
    steps, summary = run.steps(), run.summary
    if not steps:
        return {}

    def points(name: str) -> list[tuple[int, float]]:
        return [(step["step"], step[name]) for step in steps if step.get(name) is not None]

    held_out = {0: summary.eval_loss_before, **dict(points("eval_loss"))}
    held_out.setdefault(summary.steps, summary.eval_loss)
    measured = [(step, loss) for step, loss in held_out.items() if loss is not None]
    losses = [curve("training", points("loss"))]
    if measured:
        # Draw no line between only two points, as the loss between them is unknown.
        mode = {"mode": "markers", "marker": {"size": 9}} if len(measured) < 3 else {}
        losses.append(curve("held out", measured, 1) | mode)
    if (saved := run.best_step_saved) and summary.best_eval_loss is not None:
        ring = {
            "mode": "markers",
            "marker": {"size": 14, "symbol": "circle-open", "color": "black"},
        }
        losses.append(curve("saved", [(saved, summary.best_eval_loss)]) | ring)
    figures = {"Loss": figure(losses, "step", "loss")}

    split = [step for step in steps if "cluster_losses" in step]
    if 1 < (k := len(split[0]["cluster_losses"]) if split else 0) <= _CLUSTER_CURVES:
        by_cluster = (
            [(step["step"], step["cluster_losses"][c]) for step in split] for c in range(k)
        )
        traces = [
            curve(f"cluster {c}", drawn, c)
            for c, own in enumerate(by_cluster)
            if (drawn := [point for point in own if point[1] is not None])
        ]
        figures["Loss by cluster"] = figure(traces, "step", "loss")
    others = {
        "Gradient norm": ("grad_norm", "before clipping"),
        "Learning rate": ("lr", "rate"),
        "Worker redundancy": ("redundancy", "mean cosine between workers"),
        "Load-balancing loss": ("router_loss", "before its coefficient"),
        "Busiest expert": ("expert_imbalance", "tokens, over its layer's mean"),
    }
    for title, (name, unit) in others.items():
        if values := points(name):
            figures[title] = figure(
                [curve(title, values)], "step", unit, yaxis={"exponentformat": "e"}
            )
    if with_load := [step for step in steps if "expert_load" in step]:
        last = with_load[-1]
        figures[f"Experts' load at step {last['step']:,}"] = load_figure(last["expert_load"])
    return figures
