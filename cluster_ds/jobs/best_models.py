"""`sweep.keep_models`: removes the weights of all but a sweep's best jobs."""

from pathlib import Path

from cluster_ds.config.compose import Job
from cluster_ds.console import log
from cluster_ds.run_dir.folder import sweep_folder
from cluster_ds.run_dir.run import Run
from cluster_ds.run_dir.writer import remove_weights


def keep_best_models(job: Job, folder: Path) -> None:
    """`folder` is the job's. A job without a held-out loss of the same rows is never touched."""
    if (limit := job.config.sweep.keep_models) is None:
        return
    own = Run.read(folder)
    if own is None or not own.summary.is_finished:
        return
    by_loss: dict[float, list[Run]] = {}  # jobs that were the same run share their weights
    for run in Run.jobs_in(sweep_folder(job, folder)):
        summary = run.summary
        if not summary.is_finished or summary.eval_loss is None or summary.eval_off_target:
            continue
        if summary.data.get("held_out_hash") == own.summary.data.get("held_out_hash"):
            by_loss.setdefault(summary.eval_loss, []).append(run)
    for loss in sorted(by_loss)[limit:]:
        for run in by_loss[loss]:
            if not run.summary.model_removed:
                log.info(f"sweep.keep_models={limit} removes the weights in {run.path}.")
                remove_weights(run.folder, run.summary)
