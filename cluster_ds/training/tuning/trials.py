"""Runs the trials. Each trains on the job's first steps, and is scored on the rows of the next."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cluster_ds.config import Config, with_overrides
from cluster_ds.config.choices import LENGTH_POWERS
from cluster_ds.console import only_errors_logged, progress
from cluster_ds.data.examples import Examples
from cluster_ds.data.prefixes import with_prompts_trained
from cluster_ds.errors import Diverged, UserError
from cluster_ds.models.loading import DataRequirements, hash_weights, load_model
from cluster_ds.models.lora import add_adapter
from cluster_ds.models.packed.inference import row_losses
from cluster_ds.run_summary import Trial, Tuning
from cluster_ds.selection.plan import Plan
from cluster_ds.selection.pool import Pool
from cluster_ds.training.optimizer import warmup_steps
from cluster_ds.training.sampler import ClusterBalancedSampler
from cluster_ds.training.trainer import Trainer
from cluster_ds.training.tuning.search import next_rate, rate_for_job, usual_rate

_TRIAL_SHARE, _FEWEST_STEPS, _MOST_STEPS = 0.025, 5, 100
_FEWEST_ROWS, _MOST_ROWS = 32, 512  # to score on; between these, half as many as a trial trains on


class _Design(NamedTuple):
    job_steps: int
    trial_steps: int
    scored: np.ndarray  # indices into the pool, of rows that no trial trains on


def tune_rate(
    config: Config, pool: Pool, plan: Plan, tuned_tokens: Sequence[int]
) -> tuple[Tuning, Pool]:
    """Returns the summary's `tuning`, and the pool to go on with. Every worker calls this.

    `pool.model` is trained and then freed, so the result has a newly loaded one. Loading the model
    again after each trial, instead of copying it, means that they need no more memory than the job.
    """
    design = _design_trials(config, plan)
    requirements = DataRequirements.of(pool.data, pool.tokenizer)
    usual = usual_rate(config, pool.model.width, design.job_steps)
    losses: dict[float, float] = {}
    untrained = math.inf

    def run_trial(rate: float) -> tuple[float, float]:
        """Returns the loss before and after. Only the first trial measures the one before."""
        add_adapter(pool.model, config, tuned_tokens)
        with _trial(config, rate, pool, plan, design) as trainer:
            trainer.explains_divergence = False  # a trial may well diverge
            before = untrained if losses else _score(trainer, config, pool, plan, design.scored)
            try:
                list(trainer.steps())
            except Diverged:
                return before, math.inf
            return before, _score(trainer, config, pool, plan, design.scored)

    with pool.clock("tune"), progress("Choosing the rate", None, "trials") as bar:
        while rate := next_rate(losses, usual, untrained):
            with only_errors_logged():
                untrained, losses[rate] = run_trial(rate)
                pool.model.free()
                pool = replace(pool, model=load_model(config, pool.workers, requirements))
            bar.update()
        if hash_weights(pool.model, pool.workers) != pool.weights_hash:
            raise UserError(
                f"model.name={config.model.name} has changed during the trials. Start again."
            )
    trials = [Trial(lr=lr, loss=loss if loss < math.inf else None) for lr, loss in losses.items()]
    return {
        "lr": rate_for_job(losses, usual, untrained, design.trial_steps / design.job_steps),
        "trials": trials,
        "untrained_loss": untrained,
        "trial_steps": design.trial_steps,
        "job_steps": design.job_steps,
        "rows": len(design.scored),
    }, pool


def trial_size(job_steps: int, steps_per_epoch: int, rows_per_step: int) -> tuple[int, int]:
    """Returns the steps that a trial trains for, and the later steps whose rows score it."""
    if steps_per_epoch < 2:
        raise UserError(
            "optimizer.lr=auto needs two steps in an epoch, one to train on and one to score on. "
            "Lower train.global_batch, keep more rows, or give a number."
        )
    trained = int(np.clip(round(_TRIAL_SHARE * job_steps), _FEWEST_STEPS, _MOST_STEPS))
    rows = np.clip(trained * rows_per_step / 2, _FEWEST_ROWS, _MOST_ROWS)
    scored = min(math.ceil(rows / rows_per_step), steps_per_epoch // 2)
    return min(trained, job_steps, steps_per_epoch - scored), scored


def _design_trials(config: Config, plan: Plan) -> _Design:
    job, batch = ClusterBalancedSampler.of(config, plan), config.train.global_batch
    trained, scored = trial_size(job.steps, job.steps_per_epoch, job.rows_per_step)
    epoch = ClusterBalancedSampler(plan, batch, 1, trained + scored, config.seed)
    steps = list(map(np.concatenate, epoch))
    # A cluster that keeps fewer rows than the others repeats them within the epoch.
    unseen = np.setdiff1d(np.concatenate(steps[trained:]), np.concatenate(steps[:trained]))
    return _Design(job.steps, trained, unseen)


def _trial(config: Config, rate: float, pool: Pool, plan: Plan, design: _Design) -> Trainer:
    """Returns the job's trainer, with its whole schedule pressed into the trial's steps."""
    share = warmup_steps(config.schedule, design.job_steps) / design.job_steps
    warmup = min(int(share * design.trial_steps), design.trial_steps)
    settings = {"optimizer.lr": rate, "train.max_steps": design.trial_steps}
    settings |= {"schedule.warmup": float(warmup)}
    trial = with_overrides(config, {**settings, "train.redundancy_every": None})
    return Trainer(trial, pool.model, plan, pool.examples, pool.workers)


def _score(trainer: Trainer, config: Config, pool: Pool, plan: Plan, scored: np.ndarray) -> float:
    """Returns the job's own loss on the `scored` rows, or infinity if it is not finite."""
    rows, weights = pool.examples.take(scored), plan.weights[plan.clusters[scored]]
    if config.data.train_on_prompt:
        rows = Examples.of(map(with_prompts_trained, rows))
    weights = weights * rows.trained_counts ** LENGTH_POWERS[config.train.loss]
    losses = trainer.runner.collect(row_losses, rows, "Scoring")
    loss = pool.workers.sum(0 if losses is None else np.average(losses[:, 0], weights=weights))
    return loss if math.isfinite(loss) else math.inf
