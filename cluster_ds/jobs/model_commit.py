"""Chooses the commit of a job's hub model. A run keeps to its own, and a sweep's jobs share one."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from cluster_ds.config.compose import Job
from cluster_ds.config.diff import refuse_changes
from cluster_ds.console import log
from cluster_ds.hub_cache import CachedRepository, is_commit
from cluster_ds.models.hub import fetched_commit, forget_commits, pin_model
from cluster_ds.models.location import locate
from cluster_ds.run_dir.folder import sweep_folder
from cluster_ds.run_dir.run import Run


def commit_for(job: Job, folder: Path | None) -> str | None:
    """Returns the commit for the job in `folder`, or None if its model is not from the hub."""
    if not job.sweep:  # the Python API runs many jobs in one process
        forget_commits()
    model = job.config.model
    location = locate(model.name, revision=model.revision)
    if not (folder and location.hub_id):
        return pin_model(model)
    if own := _own_run(job, folder):  # a run of an earlier release has stored no commit
        earlier = own.config.model.revision or fetched_commit(model)
    else:
        earlier = next(_commits_in_sweep(job, folder), None)
    # A run stores no branch, but the cache knows whether this one has moved on from that commit.
    of_revision = CachedRepository(location.hub_id, "model").commits(model.revision)
    if earlier and (not model.revision or earlier in of_revision):
        return pin_model(replace(model, revision=earlier))

    commit = pin_model(model)
    if own and earlier not in (None, commit):
        change = f"model.revision was {earlier}, and is now {model.revision}"
        if own.summary.is_finished:
            refuse_changes([change], f"{folder} holds a finished run")
        if own.summary.steps:
            log.warning(f"{change}. The run can resume only if that has the same weights.")
    return commit


def _own_run(job: Job, folder: Path) -> Run | None:
    run = Run.read_to_resume(folder)
    return run if run and _has_begun_with_model(run, job) else None


def _commits_in_sweep(job: Job, folder: Path) -> Iterator[str]:
    """Yields the commits of the sweep's other jobs that asked for the same model."""
    if not job.sweep:
        return
    root = sweep_folder(job, folder)
    for path in sorted(root.glob("*/" * len(folder.relative_to(root).parts))):
        run = Run.read(path)
        if run and _has_begun_with_model(run, job) and is_commit(run.config.model.revision):
            varied = (run.summary.role or {}).get("varied", ())
            if _revisions_in(varied) == _revisions_in(job.varied):
                yield str(run.config.model.revision)


def _has_begun_with_model(run: Run, job: Job) -> bool:
    """A job that failed before it had a plan does not count: a new commit may be the repair."""
    has_begun = run.summary.status != "failed" or run.folder.has_plan
    return has_begun and run.config.model.name == job.config.model.name


def _revisions_in(overrides: Sequence[str]) -> list[str]:
    return [text for text in overrides if text.lstrip("+").startswith("model.revision=")]
