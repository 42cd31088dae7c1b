"""Checks that a job can be compared, and gives it a fair rate. It imports no slow library."""

from dataclasses import replace

from cluster_ds.config import AUTO, OptimizerConfig, with_overrides
from cluster_ds.config.compose import Job
from cluster_ds.errors import UserError


def check_comparison(job: Job) -> None:
    config = with_fair_rate(job).config
    selection = config.selection
    if job.sweep:
        raise UserError(
            "`cluster-ds compare` takes one job, and compare.seeds repeats it. Leave out -m, or "
            "add --run if the config file asks for a sweep."
        )
    if not (config.data.holdout or config.data.eval_path):
        raise UserError(
            "`cluster-ds compare` judges on held-out rows. Set data.holdout or data.eval_path."
        )
    if (
        config.optimizer.lr == AUTO
        and not selection.plan
        and selection.traits.needs_rate(selection)
    ):
        raise UserError(
            f"Each arm would choose its own rate, but the warm-up of selection={selection.method} "
            "needs one first. Give optimizer.lr a number, which all the arms then share."
        )


def with_fair_rate(job: Job) -> Job:
    """Returns the job with `optimizer.lr=auto`, unless it was given a rate.

    The controls share a given rate. With their own, random rows could beat random rows.
    """
    if "optimizer.lr" in job.written or job.config.optimizer.lr != OptimizerConfig().lr:
        return job
    return replace(job, config=with_overrides(job.config, {"optimizer.lr": AUTO}))
