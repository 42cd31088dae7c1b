"""Finds out whether a finished run's data has changed since, before a job builds on that run."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from cluster_ds.config import Config, with_overrides
from cluster_ds.config.compose import Job
from cluster_ds.config.diff import result_settings
from cluster_ds.console import only_errors_logged
from cluster_ds.errors import UserError
from cluster_ds.run_dir.folder import sweep_folder
from cluster_ds.run_dir.run import Run

if TYPE_CHECKING:
    from cluster_ds.data.loading import Data


def refuse_changed_data(jobs: Sequence[Job], folders: Sequence[Path]) -> None:
    """Raises if a sweep's finished jobs had other data than their settings give now.

    Call it on one rank, before any job starts.
    """
    runs, config = list(map(Run.read, folders)), jobs[0].config
    if jobs[0].sweep and jobs[0].sweep.plugin:  # a search builds on every job in its folder
        runs = [*Run.jobs_in(sweep_folder(jobs[0], folders[0]))]
    checked = set()
    for run in runs:
        if not (run and run.summary.is_finished):
            continue
        settings = result_settings(run.config)
        read_by = [value for key, value in settings.items() if key.startswith(("data.", "model."))]
        inputs = run.summary.inputs
        key = repr([read_by, run.data_digest, inputs["data"], inputs["held_out"]])
        key += inputs.get("listed_rows", "") + inputs.get("target", "")
        if key not in checked and (change := data_change(run, config)):
            raise UserError(
                f"{run.path} holds a finished job, and since then {change}. New results could not "
                "be compared with it, so no job has started.\n"
                "Undo that to go on with the sweep, or choose another output_dir for a new one."
            )
        checked.add(key)


def data_change(run: Run, config: Config) -> str | None:
    """Reads the run's data again, and says how it differs. `config` is the present job's.

    It returns None if it cannot tell: a job that needs the data then reports what is wrong with it,
    and a table of runs warns of any that differ.
    """
    # These are slow to import, and submitting a new sweep to SLURM does not need them.
    from cluster_ds.data.listed_rows import listed_rows_hash
    from cluster_ds.data.loading import read_data
    from cluster_ds.data.read_report import TOKENISATION
    from cluster_ds.distributed.workers import Workers
    from cluster_ds.models.hub import load_tokenizer
    from cluster_ds.selection.target.reading import target_hash

    # The folder may be someone else's, so only the job may allow a model's code.
    own = {"cache_dir": config.cache_dir, "model.trust_remote_code": config.model.trust_remote_code}
    stored = with_overrides(run.config, own)
    try:
        with only_errors_logged():
            listed = run.summary.inputs.get("listed_rows")
            if listed and listed != listed_rows_hash(stored.data):
                return "data.drop_rows or data.keep_rows lists other rows"
            target = run.summary.inputs.get("target")
            if target and target != target_hash(stored, Workers()):
                return "selection.target_path gives other rows"
            data = read_data(stored, load_tokenizer(stored.model), Workers())
    except UserError:
        return None
    change = _difference(run, data)
    if change and run.summary.tokenisation < TOKENISATION:
        return f"{change}, or this release corrects how they are read"
    return change


def _difference(run: Run, data: "Data") -> str | None:
    inputs = run.summary.inputs
    if run.data_digest not in (None, data.report.digest):
        return "the rows of data.path have changed"
    # With a saved plan, the pool is that plan's rows.
    if not run.config.selection.plan and inputs["data"] != data.pool.content_hash:
        return "data.path gives other tokens (its content, the template or the tokenizer)"
    if run.config.data.eval_path and inputs["held_out"] != data.held_out.content_hash:
        return "data.eval_path gives other rows or tokens"
    return None
