"""The entry point: `deepspeed --module cluster_ds.train KEY=VALUE…`."""

from functools import partial
from typing import TYPE_CHECKING

from cluster_ds.config import Config
from cluster_ds.jobs.worker_main import run_jobs

if TYPE_CHECKING:
    from cluster_ds.distributed.workers import Workers
    from cluster_ds.tracking.wandb_run import JobLabel


def run(config: Config, workers: "Workers", label: "JobLabel") -> str:
    """One job, on every worker. Returns its closing summary."""
    # Imported here, so that a mistyped key is answered before torch and DeepSpeed have loaded.
    from cluster_ds.jobs.recorder import record_run
    from cluster_ds.models.saving import save_model
    from cluster_ds.selection.loading import load_pool
    from cluster_ds.selection.select import apply_train_order, select_plan
    from cluster_ds.training.metrics import held_out_loss
    from cluster_ds.training.trainer import Trainer

    with record_run(config, workers, label) as recorder:
        clock = recorder.clock
        pool, saved_plan = load_pool(config, workers, clock, Trainer.on_every_row, recorder.data)
        recorder.inputs(pool)

        plan = recorder.earlier_plan(saved_plan) or saved_plan or select_plan(config, pool)
        plan = apply_train_order(config, pool, plan)
        recorder.plan(plan, pool)

        if label.command == "train":
            model, tokenizer, data = pool.model, pool.tokenizer, pool.data
            checkpointer = recorder.checkpointer(tokenizer)
            with Trainer(config, model, plan, data.pool, workers, checkpointer) as trainer:
                evaluate = partial(held_out_loss, data.held_out, clock)
                if not recorder.measured_before:
                    recorder.loss_before(evaluate(trainer.runner))
                with clock("train"):
                    for metrics in trainer.steps(evaluate=evaluate):
                        recorder.step(metrics)
                recorder.loss_after(evaluate(trainer.runner))
                with clock("save"):
                    save_model(model, tokenizer, recorder.model_folder(), workers)
    return recorder.closing_summary()


if __name__ == "__main__":
    run_jobs(run)
