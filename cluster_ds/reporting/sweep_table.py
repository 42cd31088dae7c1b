"""The table of jobs that a sweep prints when it ends."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from cluster_ds.config.compose import Job
from cluster_ds.console import format_table, printable
from cluster_ds.errors import UserError
from cluster_ds.reporting.comparability import comparability_warnings
from cluster_ds.reporting.costs import Costs, format_duration
from cluster_ds.reporting.report_html.command import try_report
from cluster_ds.reporting.report_html.sweep_page import choice_text
from cluster_ds.reporting.run_warnings import result_marks
from cluster_ds.reporting.terminal_tables import format_number
from cluster_ds.run_dir.folder import sweep_folder
from cluster_ds.run_dir.run import Run

_CLUSTERS_LISTED, _WARNINGS_LISTED = 8, 12


def finish_sweep(jobs: Sequence[Job], folders: Sequence[Path], causes: dict[int, str]) -> str:
    """Writes the sweep's report, and returns the table of its jobs to print.

    `causes` maps the number of each job that has just failed to its error message.
    """
    rows, runs = [], []
    by_cause: dict[str, list[str]] = {}
    for job, folder in zip(jobs, folders, strict=True):
        row = {"job": str(job.number), "settings": " ".join(job.varied)}
        cause = causes.get(job.number)
        row["status"] = "failed" if cause else "finished"
        with suppress(UserError):
            runs.append(run := Run.open(folder))
            row |= {} if cause else _cells(run)
        rows.append(row)
        if cause:
            by_cause.setdefault(cause.splitlines()[0], []).append(str(job.number))
    notes = [f"{_jobs(numbers)}: {cause}" for cause, numbers in by_cause.items()]
    root = sweep_folder(jobs[0], folders[0])
    with suppress(UserError):  # the report names a damaged file
        if jobs[0].sweep and jobs[0].sweep.plugin:  # a stored study builds on its earlier jobs
            runs = Run.jobs_in(root) or runs
        notes += [f"Warning: {warning}" for warning in comparability_warnings(runs, root)]
    notes += _warning_lines(jobs, folders)
    choice = ""
    with suppress(UserError):
        choice = choice_text(runs)
    if report := try_report(runs, root, is_sweep=True):
        notes.append(f"Report: {report}")
    names = dict.fromkeys(name for row in rows for name in row)
    header = sorted(names, key=lambda name: name == "warnings")  # that column goes last
    left = [n for n, name in enumerate(header) if name in ("settings", "status", "warnings")]
    cells = [[row.get(name, "") for name in header] for row in rows]
    table = format_table([header, *cells], left)
    return printable(f"{choice}{table}\n\n" + "\n".join(notes))


def _warning_lines(jobs: Sequence[Job], folders: Sequence[Path]) -> list[str]:
    """Returns the first line of each distinct warning, with the jobs that gave it."""
    by_text: dict[str, list[str]] = {}
    for job, run in zip(jobs, map(Run.read, folders), strict=True):
        for warning in run.summary.warnings if run and run.summary.is_finished else ():
            by_text.setdefault(warning.splitlines()[0], []).append(str(job.number))
    lines = []
    for text, numbers in list(by_text.items())[:_WARNINGS_LISTED]:
        where = "every job" if len(numbers) == len(jobs) else _jobs(numbers).lower()
        lines.append(f"Warning in {where}: {text}")
    if more := len(by_text) - len(lines):
        lines.append(f"The report has {more:,} more warnings.")
    return lines


def _jobs(numbers: list[str]) -> str:
    return f"{'Jobs' if len(numbers) > 1 else 'Job'} {', '.join(numbers)}"


def _cells(run: Run) -> dict[str, str]:
    summary, cells = run.summary, {}
    if summary.same_as:
        cells["status"] = f"same as {Path(summary.same_as).name}"
    if marks := result_marks(run):
        cells["warnings"] = ", ".join(marks)
    for unit, (kept, total) in summary.kept.items():
        cells[f"{unit} kept"] = f"{kept:,} ({kept / total:.0%})"
    if costs := Costs.of(summary):
        if summary.resample:  # the rows and tokens kept are only the first epoch's
            cells["tokens trained"] = f"{summary.tokens_trained:,}"
        cells["selecting"] = format_duration(costs.selecting)
        cells["training"] = format_duration(costs.training)
        if summary.eval_loss is not None:
            cells["held-out loss"] = f"{summary.eval_loss:.4f}"
        for title, headline in run.headlines.items():
            cells[title] = format_number(headline.score, ".4f")
        return cells
    cells["selecting"] = format_duration(summary.selection_seconds or 0)
    if run.overview and len(sizes := run.overview["sizes"]) > 1:
        few = len(sizes) <= _CLUSTERS_LISTED
        cells["cluster sizes"] = (
            " ".join(map(str, sizes)) if few else f"{min(sizes)} to {max(sizes)}"
        )
    return cells
