"""The entry point: `deepspeed --module cluster_ds.train KEY=VALUE…`."""

from typing import TYPE_CHECKING

from cluster_ds.config import AUTO, Config
from cluster_ds.jobs.worker_main import run_jobs

if TYPE_CHECKING:
    from cluster_ds.distributed.workers import Workers
    from cluster_ds.jobs.recorder import RunRecorder
    from cluster_ds.selection.plan import Plan
    from cluster_ds.selection.pool import Pool
    from cluster_ds.tracking.wandb_run import JobLabel


def run(config: Config, workers: "Workers", label: "JobLabel") -> str:
    """Runs one job, and returns its closing summary. Every worker calls this."""
    # These imports are slow. Deferring them lets a mistyped key be reported before torch and
    # DeepSpeed load.
    from cluster_ds.jobs.recorder import record_run
    from cluster_ds.models.hub import load_tokenizer
    from cluster_ds.selection.loading import load_data_and_plan, load_pool
    from cluster_ds.selection.select import apply_train_order, select_plan
    from cluster_ds.training.trainer import Trainer
    from cluster_ds.training.tuning.trials import tune_rate

    with record_run(config, workers, label) as recorder:
        tokenizer = load_tokenizer(config.model)
        data, saved_plan = load_data_and_plan(config, tokenizer, workers)
        recorder.record_data(data)

        # The longest row is known now, so a job that cannot fit stops before it reads the weights.
        config = recorder.record_memory_settings(data)
        pool = load_pool(config, data, tokenizer, workers, recorder.clock, Trainer.on_every_row)
        recorder.record_inputs(pool)

        # Reuse the plan of an interrupted run, or the one that selection.plan names, or select.
        plan = recorder.load_earlier_plan(saved_plan) or saved_plan or select_plan(config, pool)
        plan = apply_train_order(config, pool, plan)
        recorder.record_plan(plan, pool)

        if label.command == "train":
            pool.model.tuned_tokens = recorder.record_tuned_tokens(pool)
            if config.optimizer.lr == AUTO:
                if not (tuning := recorder.earlier_tuning()):
                    tuning, pool = tune_rate(config, pool, plan)
                config = recorder.record_tuning(tuning)
            _train(config, pool, plan, recorder)
    return recorder.format_closing_summary()


def _train(config: Config, pool: "Pool", plan: "Plan", recorder: "RunRecorder") -> None:
    """Trains on the plan's rows, and saves a model that is ready to be served."""
    from cluster_ds.evaluation.sample_answers import SampleAnswers
    from cluster_ds.models.saving import save_model
    from cluster_ds.training.trainer import Trainer

    model, data, workers, clock = pool.model, pool.data, pool.workers, pool.clock
    tokenizer = recorder.record_serving(pool)
    samples = SampleAnswers(config, pool, tokenizer)
    samples.add("before")

    evaluate = recorder.make_held_out_loss(plan, data)
    checkpointer, best = recorder.make_checkpointer(tokenizer), recorder.make_best_step(model)
    with Trainer(config, model, plan, data.pool, workers, checkpointer) as trainer:
        if not recorder.has_loss_before:
            recorder.record_loss_before(evaluate(trainer.runner))
        with clock("train"):
            for metrics in trainer.steps(evaluate=evaluate, should_stop=best.is_out_of_patience):
                with clock("save"):
                    best.observe(metrics.step, metrics.eval_loss)
                recorder.record_step(metrics)
        recorder.record_loss_after(best.restore() if best.has_weights else evaluate(trainer.runner))
        with clock("save"):
            save_model(model, tokenizer, recorder.claim_model_folder(), workers)
    samples.add("after")
    recorder.record_sample_answers(samples)


if __name__ == "__main__":
    run_jobs(run)
