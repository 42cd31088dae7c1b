"""One job from top to bottom. `deepspeed --module cluster_ds.train KEY=VALUE…` starts here.

The functions import what they need when they run. A mistyped key is then reported at once, and not
after torch and DeepSpeed have loaded.
"""

import gc
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from cluster_ds.config import AUTO, Config, with_overrides
from cluster_ds.console import log
from cluster_ds.jobs.worker_main import run_jobs

if TYPE_CHECKING:
    from cluster_ds.distributed.workers import Workers
    from cluster_ds.jobs.recorder import RunRecorder
    from cluster_ds.selection.plan import Plan
    from cluster_ds.selection.pool import Pool
    from cluster_ds.tracking.callback import Callback
    from cluster_ds.tracking.job_label import JobLabel
    from cluster_ds.training.checkpoint.best_step import BestStep
    from cluster_ds.training.divergence import LossWatch
    from cluster_ds.training.held_out import HeldOutLoss
    from cluster_ds.training.trainer import Trainer


def run(
    config: Config, workers: "Workers", label: "JobLabel", callbacks: Sequence["Callback"] = ()
) -> str:
    """Runs one job, and returns its closing summary. Every worker calls this."""
    from cluster_ds.jobs.prepare import prepare_job
    from cluster_ds.jobs.recorder import RunRecorder
    from cluster_ds.jobs.same_jobs import find_same_job
    from cluster_ds.jobs.served_tokens import choose_tuned_tokens
    from cluster_ds.models.lora_targets import check_targets
    from cluster_ds.models.packed.recurrence import require_backward
    from cluster_ds.models.supported_settings import require_supported
    from cluster_ds.training.divergence import require_finite_base
    from cluster_ds.training.job_length import length_warnings
    from cluster_ds.training.trainer import Trainer

    recorder = RunRecorder(config, workers, label, callbacks)
    summary, checkpoint = recorder.summary, recorder.resume.checkpoint
    trains = label.command == "train"

    job = prepare_job(recorder.config, workers, trains, resumes=checkpoint is not None)
    config, summary.data = job.config, job.data.summary()
    recorder.record_config(config)
    pool = job.load_pool(recorder.clock, Trainer.on_every_row)
    if trains:
        require_backward(pool.model.decoder)
        require_supported(config, pool.model, workers.count)
    if trains and checkpoint is None:  # an earlier release let more pass, and its runs must resume
        check_targets(pool.model, config.peft)
    plan = _select(config, pool, job.saved_plan, recorder)
    config = recorder.config

    if trains and not checkpoint and (same := find_same_job(config, summary, label, workers)):
        recorder.record_same_result(same)
        trains = False
    if trains:
        for warning in length_warnings(config, plan):
            log.warning(warning)
        require_finite_base(config, pool, plan)
        summary.tuned_tokens = choose_tuned_tokens(config, pool, checkpoint)
        if config.optimizer.lr == AUTO:
            config, pool = _choose_rate(config, pool, plan, recorder)
            gc.collect()  # ZeRO-3's hooks tie the trials' adapters into cycles with the old pool
    if config.recipe == AUTO:
        config = recorder.record_choices(plan)
    if trains:
        _train_and_save(config, pool, plan, recorder)
    return recorder.close()


def _select(
    config: Config, pool: "Pool", saved_plan: "Plan | None", recorder: "RunRecorder"
) -> "Plan":
    """Reuses the plan of an earlier start, or the one that `selection.plan` names, or selects.

    It leaves `recorder.config` with the batch that suits the plan.
    """
    from cluster_ds.audit.job_audit import audit_job
    from cluster_ds.selection.plan_files import plan_origin
    from cluster_ds.selection.select import apply_train_order
    from cluster_ds.training.batch_size import with_chosen_batch

    resume, summary = recorder.resume, recorder.summary
    recorder.record_inputs(pool)
    resume.require_same_inputs(summary)

    audited = None if resume.checkpoint else audit_job(config, pool)
    origin = plan_origin(config, audited.applied_to(pool) if audited else pool)
    earlier_plan = pool.workers.on_main(lambda: resume.earlier_plan(saved_plan, origin))
    if (plan := earlier_plan or saved_plan) is None:
        audited = audited or audit_job(config, pool)  # a checkpoint's plan may be damaged
        plan = audited.select(config, pool)
    plan = apply_train_order(config, pool, plan)

    summary.inputs["plan"] = plan.digest()
    resume.require_same_inputs(summary)
    plan = replace(plan, origin=plan.origin or origin)
    row_tokens = pool.examples.lengths[plan.selected].mean()
    recorder.record_config(with_chosen_batch(config, plan, plan.rows_per_epoch, row_tokens))
    if audited:
        recorder.record_audit(audited, plan, pool)
    recorder.record_plan(plan, pool, is_stored=earlier_plan is not None)
    return plan


def _choose_rate(
    config: Config, pool: "Pool", plan: "Plan", recorder: "RunRecorder"
) -> tuple[Config, "Pool"]:
    """Returns the config with a rate, and the pool with a model that no trial has trained."""
    from cluster_ds.training.tuning.trials import tune_rate

    tuning = recorder.resume.earlier_tuning(recorder.summary.inputs)
    if tuning is None:
        tuning, pool = tune_rate(config, pool, plan, recorder.summary.tuned_tokens)
    log.info(
        f"Chose optimizer.lr={tuning['lr']:g} for {tuning['job_steps']:,} steps, from "
        f"{len(tuning['trials'])} trials of {tuning['trial_steps']:,}."
    )
    config = with_overrides(config, {"optimizer.lr": tuning["lr"]})
    recorder.summary.tuning = tuning
    recorder.save()
    recorder.record_config(config)
    return config, pool


def _train_and_save(config: Config, pool: "Pool", plan: "Plan", recorder: "RunRecorder") -> None:
    """Trains on the plan's rows, and saves a model that is ready to be served."""
    from cluster_ds.data.serving import served_tokenizer
    from cluster_ds.evaluation.sample_answers import SampleAnswers
    from cluster_ds.jobs.served_tokens import choose_stop_tokens
    from cluster_ds.models.lora import add_adapter
    from cluster_ds.models.packed.workload import larger_budget_advice
    from cluster_ds.models.saving import save_model
    from cluster_ds.run_dir.room import DiskRoom
    from cluster_ds.training.checkpoint.best_step import BestStep
    from cluster_ds.training.checkpoint.checkpointer import Checkpointer
    from cluster_ds.training.divergence import LossWatch
    from cluster_ds.training.held_out import HeldOutLoss
    from cluster_ds.training.sampler import ClusterBalancedSampler
    from cluster_ds.training.trainer import Trainer

    model, workers, clock, summary = pool.model, pool.workers, pool.clock, recorder.summary
    summary.data["stop_tokens"] = choose_stop_tokens(pool)
    tokenizer = served_tokenizer(pool.tokenizer, config.data, summary.data)
    recorder.record_train_start()
    samples = SampleAnswers(config, pool, tokenizer)
    samples.add("before")

    held_out = HeldOutLoss(config, pool, plan)
    if held_out.rows_by_group:
        summary.eval_rows_by_group = held_out.rows_by_group
    watch = LossWatch(config, pool, plan, recorder.earlier_steps())
    store, resumed = recorder.folder.checkpoints, recorder.resume.checkpoint
    best = BestStep(config, model, workers, store, summary)
    epoch = ClusterBalancedSampler.of(config, plan).steps_per_epoch
    checkpointer = Checkpointer(
        config, workers, clock, store, resumed, recorder.summary_for_checkpoint, tokenizer, epoch
    )
    add_adapter(model, config, summary.tuned_tokens, summary.has_earlier_adapter_rules)
    with (
        DiskRoom(config, pool, plan, recorder.folder, resumed) as room,
        Trainer(config, model, plan, pool.data.pool, workers, checkpointer) as trainer,
    ):
        packing = config.train.global_batch, workers.count, config.train.micro_batch_tokens
        is_split = config.train.sequence_parallel > 1  # then memory is short already
        advises = trainer.shares_prefixes and not is_split
        if advises and (advice := larger_budget_advice(pool.examples, *packing)):
            log.warning(advice)
        if not resumed and held_out(trainer.runner, 0) is not None:
            recorder.record_losses_before(held_out.latest)
            recorder.record_evaluation(summary.eval_loss_before)
        loss = _take_steps(trainer, held_out, best, watch, recorder)

        # From here on, the same command finishes the job after any failure, without training.
        room.release()
        trainer.keep_trained_weights(room.fits_final_checkpoint())
        recorder.record_divergence(watch.after_training(trainer.runner))
        summary.eval_loss = _choose_weights(loss, trainer, held_out, best, recorder)
        with clock("save"):
            save_model(model, tokenizer, recorder.claim_model_folder(), workers)
    samples.add("after")
    recorder.record_sample_answers(samples.to_record())

    before, after = summary.eval_loss_before, summary.eval_loss
    if before is not None and after is not None and after > before and not summary.eval_off_target:
        log.warning(
            "The saved model has a higher held-out loss than the model that it started from. "
            "Try a lower optimizer.lr, or fewer epochs."
        )


def _take_steps(
    trainer: "Trainer",
    held_out: "HeldOutLoss",
    best: "BestStep",
    watch: "LossWatch",
    recorder: "RunRecorder",
) -> float | None:
    """Trains, and returns the last step's held-out loss if that was measured."""

    def should_stop() -> bool:
        if recorder.summary.steps == 0:  # a run without a step would count as one of `select`
            return False
        return best.is_out_of_patience() or recorder.callbacks.should_stop()

    loss = None
    with recorder.clock("train"):
        for metrics in trainer.steps(evaluate=held_out, should_stop=should_stop):
            if (loss := metrics.eval_loss) is not None:
                _follow_best(metrics.step, held_out, best, recorder)
            recorder.record_divergence(watch.after_step(metrics.step, metrics.loss))
            recorder.record_step(metrics)
    return loss


def _choose_weights(
    last_loss: float | None,
    trainer: "Trainer",
    held_out: "HeldOutLoss",
    best: "BestStep",
    recorder: "RunRecorder",
) -> float | None:
    """Leaves the last step's or the best step's weights in the model, and returns their loss."""
    step = recorder.summary.steps
    if last_loss is None and (last_loss := held_out(trainer.runner, step)) is not None:
        _follow_best(step, held_out, best, recorder)
        recorder.record_last_evaluation(last_loss)
    if best.has_weights:
        best.restore()
        return best.loss
    if last_loss is not None:
        recorder.record_breakdown(held_out.latest, held_out.data)
    return last_loss


def _follow_best(
    step: int, held_out: "HeldOutLoss", best: "BestStep", recorder: "RunRecorder"
) -> None:
    """Weighs the held-out loss that was just measured against the best so far."""
    if not recorder.config.train.watches_loss or best.is_out_of_patience():
        return
    with recorder.clock("save"):
        best.observe(step, held_out.latest.by_row)
    recorder.record_best_step(best)
    if best.has_weights and best.step == step:
        recorder.record_breakdown(held_out.latest, held_out.data)


if __name__ == "__main__":
    run_jobs(run)
