"""Makes the converted keys agree with each other, so that the job starts without a complaint."""

import os

from cluster_ds.config import Config, with_overrides
from cluster_ds.config.fields import flatten, settings_of
from cluster_ds.config.layers import DEFAULTS
from cluster_ds.config.unused import keys_asked_for, unused_keys
from cluster_ds.config.validation import value_problems
from cluster_ds.convert.conversion import NOT_NEEDED, NOT_SUPPORTED, TURNED_OFF, Conversion
from cluster_ds.errors import UserError, combine_problems

_FROM_ADAPTER = (
    "peft.r",
    "peft.alpha",
    "peft.target_modules",
    "peft.use_rslora",
    "peft.modules_to_save",
    "model.revision",
)
_ALWAYS_WRITTEN = ("model.name", "data.max_length", "optimizer.lr")


def reconcile(job: Conversion) -> None:
    values = job.values
    if "model.name" not in values:
        raise UserError(f"{job.path} leaves the model empty. Name one.")
    job.set("train.loss", "token")
    job.differences.append("The seed draws other held-out rows, another order and other dropout.")
    for ours in "train.patience", "train.keep_checkpoints":
        if values.get(ours) == 0:
            job.unset(ours, NOT_NEEDED, TURNED_OFF)
    _check_each_value(job)

    if job.has_adapter:
        for ours in _FROM_ADAPTER:
            if ours in values:
                job.unset(ours, NOT_NEEDED, "The adapter that the job goes on from decides it.")
    if values.get("peft.method") == "qlora":
        job.differences.append("The 4-bit scales are not quantised a second time.")
    if not (values.get("data.holdout") or values.get("data.eval_path")):
        for ours in "train.patience", "train.keep_best":
            if ours in values:
                job.unset(ours, NOT_NEEDED, "The job has no held-out rows.")
    _reconcile_sharding(job)
    _keep_clear_of_peers_output(job)

    config = with_overrides(DEFAULTS, values)
    for ours, advice in unused_keys(config, keys_asked_for(config, values)).items():
        job.unset(ours, NOT_NEEDED, f"It would count only with {advice}.")
    if problems := list(value_problems(with_overrides(DEFAULTS, values))):
        raise combine_problems([f"{job.path} gives keys that conflict: {p}" for p in problems])
    defaults = flatten(DEFAULTS)
    for ours in list(values):
        if (
            ours not in job.origins
            and values[ours] == defaults[ours]
            and ours not in _ALWAYS_WRITTEN
        ):
            del values[ours]


def _check_each_value(job: Conversion) -> None:
    declared, problems = settings_of(Config), []
    for ours, value in job.values.items():
        if (rule := declared[ours].rule) and not rule.accepts(value):
            key = job.origins.get(ours, "a default")
            problems.append(f"In {job.path}, {key} would be {ours}={value}. Give {rule.wanted}.")
    if problems:
        raise combine_problems(problems)


def _reconcile_sharding(job: Conversion) -> None:
    values = job.values
    is_sharded = job.is_sharded or values.get("zero.stage") or values.get("zero.offload") == "cpu"
    if is_sharded and values.get("optimizer.name") in ("adamw_8bit", "adafactor"):
        reason = f"{values['optimizer.name']} cannot be sharded, so AdamW replaces it."
        job.unset("optimizer.name", NOT_SUPPORTED, reason)
    whole = values.get("peft.method", "none") != "none" and values.get("peft.modules_to_save")
    if values.get("zero.stage") == 3 and (whole or values.get("peft.method") == "qlora"):
        reason = "Stage 3 shards neither 4-bit weights nor modules_to_save, so the stage is 2."
        job.leave_out(NOT_SUPPORTED, job.origins["zero.stage"], reason)
        values["zero.stage"] = 2
        values.pop("zero.options", None)


def _keep_clear_of_peers_output(job: Conversion) -> None:
    folder = job.values.get("output_dir")
    if folder and os.path.isdir(folder):  # noqa: PTH112 (unlike pathlib, it accepts any text)
        job.values["output_dir"] = f"{folder.rstrip('/')}-cluster-ds"
        job.facts.append(f"{folder} exists, so output_dir is {job.values['output_dir']}.")
