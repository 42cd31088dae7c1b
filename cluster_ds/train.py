"""The entry point: `deepspeed --module cluster_ds.train KEY=VALUE…`."""

from functools import partial
from typing import TYPE_CHECKING

from cluster_ds.config import Config
from cluster_ds.jobs.worker_main import run_jobs

if TYPE_CHECKING:
    from cluster_ds.distributed.workers import Workers
    from cluster_ds.tracking.wandb_run import JobLabel


def run(config: Config, workers: "Workers", label: "JobLabel") -> str:
    """Runs one job, and returns its closing summary. Every worker calls this."""
    # These imports are slow. Deferring them lets a mistyped key be reported before torch and
    # DeepSpeed load.
    from cluster_ds.jobs.recorder import record_run
    from cluster_ds.models.saving import save_model
    from cluster_ds.selection.loading import load_pool
    from cluster_ds.selection.select import apply_train_order, select_plan
    from cluster_ds.training.metrics import held_out_loss
    from cluster_ds.training.trainer import Trainer

    with record_run(config, workers, label) as recorder:
        clock = recorder.clock
        pool, saved_plan = load_pool(
            config, workers, clock, Trainer.on_every_row, recorder.record_data
        )
        recorder.record_inputs(pool)

        # Reuse the plan of an interrupted run, or the one that selection.plan names, or select.
        plan = recorder.load_earlier_plan(saved_plan) or saved_plan or select_plan(config, pool)
        plan = apply_train_order(config, pool, plan)
        recorder.record_plan(plan, pool)

        if label.command == "train":
            model, tokenizer, data = pool.model, pool.tokenizer, pool.data
            checkpointer = recorder.make_checkpointer(tokenizer)
            with Trainer(config, model, plan, data.pool, workers, checkpointer) as trainer:
                evaluate = partial(held_out_loss, data.held_out, clock)
                if not recorder.has_loss_before:
                    recorder.record_loss_before(evaluate(trainer.runner))
                with clock("train"):
                    for metrics in trainer.steps(evaluate=evaluate):
                        recorder.record_step(metrics)
                recorder.record_loss_after(evaluate(trainer.runner))
                with clock("save"):
                    save_model(model, tokenizer, recorder.claim_model_folder(), workers)
    return recorder.format_closing_summary()


if __name__ == "__main__":
    run_jobs(run)
