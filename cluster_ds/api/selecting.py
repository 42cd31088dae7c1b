"""`cluster_ds.select`: selection as a function, for people who keep their own training loop."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist

from cluster_ds.api.arguments import Overrides, PathLike, Rows, as_data_path, as_overrides, paths_in
from cluster_ds.api.process import restored_environment
from cluster_ds.audit.job_audit import audit_job
from cluster_ds.config import Config, DataConfig
from cluster_ds.config.compose import Job, compose_config
from cluster_ds.console import log
from cluster_ds.data.examples import Examples
from cluster_ds.data.source_rows import SourceRows
from cluster_ds.data.sources.paths import missing_path_problems
from cluster_ds.distributed.watchdog import Watchdog
from cluster_ds.distributed.workers import (
    Workers,
    local_device,
    start_deepspeed,
    workers_in_process_group,
    workers_of_caller,
)
from cluster_ds.distributed.zero import deepspeed_patches_undone
from cluster_ds.errors import UserError
from cluster_ds.jobs.prepare import prepare_job
from cluster_ds.jobs.resolve import resolve
from cluster_ds.models.packed.model import PackedModel
from cluster_ds.reporting.target_summary import target_warnings
from cluster_ds.selection.plan import Plan
from cluster_ds.selection.plan_files import save_plan
from cluster_ds.selection.pool import WarmUp
from cluster_ds.timing import Clock


def select(
    data: Rows,
    model: PathLike,
    *,
    output_dir: PathLike | None = None,
    drop: str | Sequence[str] | None = None,
    overrides: Overrides = (),
    **settings: Any,
) -> Plan:
    """Chooses rows of `data` for tuning `model`, as `cluster-ds select` does.

    `data` is anything that `data.path` accepts, or the rows themselves. `settings` are the
    `selection.*` keys, and `drop` is `data.drop`. `overrides` sets any other key, written as on the
    command line. No rows are held out unless an override asks for it. With `output_dir`, the plan
    is also saved there.

    In a distributed job, every worker must call this, and all get the same plan.
    """
    values = {f"selection.{key}": value for key, value in settings.items()}
    if drop is not None:
        values["data.drop"] = drop
    overrides = ["data.holdout=0", "zero.stage=0", *as_overrides(overrides)]
    config = compose_config(overrides, values)
    config.model.name = os.fspath(model)
    if config.selection.plan or config.zero.stage:
        raise UserError(
            "select() takes neither selection.plan nor zero.stage. Call load_plan() for the one, "
            "and run `cluster-ds select` for the other."
        )
    workers = _callers_workers()
    # The caller's next random numbers must not depend on whether the cache was warm.
    with torch.random.fork_rng(), deepspeed_patches_undone():
        config.data.path = workers.on_main(lambda: _data_path(data, overrides))
        workers.on_main(lambda: _require_one_split(data, config.data))
        folder = workers.on_main(lambda: _plan_folder(output_dir))
        job = Job(config, varied=())
        return _select(workers.on_main(lambda: resolve(job, workers, None)), workers, folder)


def _select(config: Config, workers: Workers, folder: Path | None) -> Plan:
    job = prepare_job(config, workers, trains=False)
    config, pool = job.config, job.load_pool(Clock(), _warm_up)
    audited = audit_job(config, pool)
    plan = audited.select(config, pool)
    audited.log_counts(config, plan)
    for warning in target_warnings(plan, config):
        log.warning(warning)
    if folder:
        workers.on_main(lambda: audited.save(folder, config, pool))
        workers.on_main(lambda: save_plan(plan, pool.data, folder))
    return plan


@contextmanager
def _warm_up(
    config: Config, model: PackedModel, examples: Examples, workers: Workers
) -> Iterator[WarmUp]:
    """Yields a trainer for the methods that train briefly before they score the rows."""
    from cluster_ds.training.trainer import Trainer

    with (
        restored_environment(),
        workers_of_caller(),
        Trainer.on_every_row(config, model, examples, workers) as trainer,
    ):
        yield trainer


def _callers_workers() -> Workers:
    """Returns the workers of the caller's process group, or a single worker if it has none.

    If a launcher started several processes and there is no group yet, this creates it.
    """
    if int(os.environ.get("WORLD_SIZE", 1)) > 1 and not dist.is_initialized():
        start_deepspeed("nccl" if torch.cuda.is_available() else "gloo")
    device = local_device()
    return (
        workers_in_process_group(device, Watchdog())
        if dist.is_initialized()
        else Workers(device=device)
    )


def _data_path(data: Rows, overrides: Sequence[str]) -> str | list[str]:
    paths = as_data_path("data", data, overrides)
    if problems := list(missing_path_problems("data", paths)):
        raise UserError(" ".join(problems))
    return paths


def _require_one_split(data: Rows, settings: DataConfig) -> None:
    """Rows are numbered within their split, and a plan's must be positions in the caller's rows."""

    def count(split: str | None) -> int:
        whole = replace(settings, split=split, max_rows=None, max_rows_per_path=None)
        return sum(1 for _ in SourceRows(whole).records())

    if paths_in(data) is None and count(settings.split) < count("all"):
        raise UserError(
            "data has a column that divides it into splits. Pass select() only the rows of one, or "
            "choose from all of them with overrides=['data.split=all']."
        )


def _plan_folder(output_dir: PathLike | None) -> Path | None:
    if output_dir is None:
        return None
    folder = Path(output_dir).expanduser()
    if (folder / "summary.json").exists():
        raise UserError(f"{folder} holds a run, whose plan must stay. Choose another output_dir.")
    return folder / "selection"
