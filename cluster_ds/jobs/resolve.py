"""Fills in the settings that a job left unset, from the machine, its folder and its plan."""

import copy
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from cluster_ds.config import Config, PeftConfig
from cluster_ds.config.compose import Job
from cluster_ds.config.unused import unused_on_this_machine
from cluster_ds.console import log
from cluster_ds.distributed.workers import Workers
from cluster_ds.errors import UserError
from cluster_ds.jobs.model_commit import commit_for
from cluster_ds.models.adapter_options import RefusedOption
from cluster_ds.models.hub import load_hf_config
from cluster_ds.models.loading import choose_dtype
from cluster_ds.models.location import locate
from cluster_ds.models.lora_targets import DEFAULT_TARGETS
from cluster_ds.models.saved_adapter import SavedAdapter
from cluster_ds.run_dir.folder import sweep_folder
from cluster_ds.run_dir.run import Run
from cluster_ds.selection.loading import with_settings_of_plan
from cluster_ds.tracking.wandb_run import with_wandb_variables


def resolve(job: Job, workers: Workers, output_dir: Path | None) -> Config:
    """Returns a copy of the job's config with the unset values filled in. Call it on rank 0.

    The run stores this copy as config.yaml, so that the file says what was really used. The
    settings for memory stay `auto`, since they depend on the data.
    """
    config = replace(copy.deepcopy(job.config), workers=workers.count)
    config.model.dtype = choose_dtype(config.model.dtype, workers.device)
    config.cache_dir = str(config.cache_folder())
    config.wandb = with_wandb_variables(config.wandb)
    if output_dir:
        config.output_dir = str(output_dir)
    if output_dir and "data.holdout_by" not in job.written:
        config.data.holdout_by = _earlier_split(job, output_dir) or config.data.holdout_by
    if config.selection.plan:
        config = with_settings_of_plan(config, job.written)
    elif config.selection.k is None and not config.selection.traits.finds_groups:
        earlier = _earlier_default_k(output_dir) if output_dir else None
        config.selection.k = earlier or config.selection.cluster_count(workers.count)
    if config.selection.size == ("r", 1):
        config.selection.r = 1.0
    if config.train.epochs is None and config.train.max_steps is None:
        config.train.epochs = 1
    config.model.revision = commit_for(job, output_dir)
    if adapter := locate(config.model.name).adapter:
        config.peft = _settings_to_go_on_from(adapter, job, output_dir)
    elif config.peft.method == "lora" and not config.peft.target_modules:
        config.peft.target_modules = _default_targets(config, output_dir)
    for warning in unused_on_this_machine(job, config):
        log.warning(warning)
    return config


def _earlier_split(job: Job, folder: Path) -> str | None:
    """A stored run keeps its held-out rows, and so does a sweep that a job joins."""
    run = Run.read_to_resume(folder)
    if run and (run.checkpoint or run.summary.is_finished):
        return run.config.data.holdout_by
    others = Run.jobs_in(sweep_folder(job, folder)) if job.varied else []
    return next((each.config.data.holdout_by for each in others if each.summary.is_finished), None)


def _default_targets(config: Config, output_dir: Path | None) -> list[str] | None:
    """Returns None where peft's own default applies."""
    own = Run.read_to_resume(output_dir) if output_dir else None
    if own and (own.checkpoint or own.summary.is_finished) and not own.config.peft.target_modules:
        return None  # it goes on as it began
    with suppress(UserError):  # the job reports it when it loads the model
        return list(DEFAULT_TARGETS.get(load_hf_config(config.model).model_type, ())) or None
    return None


def _settings_to_go_on_from(adapter: Path, job: Job, output_dir: Path | None) -> PeftConfig:
    requested = job.config.peft
    earlier = Run.read(adapter.parent) if adapter.name == "model" else None
    if earlier and earlier.config.peft.method == "qlora" and requested.method != "qlora":
        log.warning(
            f"The adapter in {adapter} was trained on 4-bit weights, and now gets the original "
            "ones. Set peft=qlora to go on from exactly where it ended."
        )
    own = Run.read_to_resume(output_dir) if output_dir else None
    if (
        own
        and own.summary.has_earlier_adapter_rules
        and (own.checkpoint or own.summary.is_finished)
    ):
        return _settings_of_earlier_release(adapter, job, own)
    if requested.method != "none":
        log.info(f"Tuning goes on with the adapter in {adapter}.")
        return SavedAdapter.read(adapter).continued(requested, job.written)
    log.info(
        f"The adapter in {adapter} is merged into its base, and all weights are tuned. With "
        "peft=lora, only the adapter would be."
    )
    return requested


def _settings_of_earlier_release(adapter: Path, job: Job, run: Run) -> PeftConfig:
    """Returns the settings as that release chose them, so that the same command goes on."""
    requested = job.config.peft
    try:
        saved = SavedAdapter.read(adapter, strict=not run.summary.is_finished)
        kept = requested if requested.method == "none" else saved.continued(requested)
    except RefusedOption as error:
        raise UserError(
            f"{error}\nAn earlier release began the run in {run.path}, and can finish it. Nothing "
            "there was changed, and `cluster_ds.load_run(…).load_model()` gives its weights so far."
        ) from None
    for key, value in vars(kept).items():
        if f"peft.{key}" in job.written and value != getattr(requested, key):
            log.warning(
                f"peft.{key}={getattr(requested, key)} has no effect on this run, which an earlier "
                f"release began with the adapter's {value}. It counts in another output_dir."
            )
    return kept


def _earlier_default_k(folder: Path) -> int | None:
    """Returns the K of the folder's earlier run, if it has a plan and K had its default value.

    The default K depends on the number of workers, but a run must keep its K when it resumes on
    another number.
    """
    run = Run.read_to_resume(folder)
    if not (run and run.folder.has_plan and run.config.workers):
        return None
    return run.config.selection.k if run.has_default_k else None
