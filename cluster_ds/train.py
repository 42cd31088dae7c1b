"""The entry point: `deepspeed --module cluster_ds.train KEY=VALUE…`."""

from functools import partial
from typing import TYPE_CHECKING

from cluster_ds.config import Config
from cluster_ds.entry import run_jobs

if TYPE_CHECKING:
    from cluster_ds.reporting.tracker import Role
    from cluster_ds.workers import Workers


def run(config: Config, workers: "Workers", role: "Role") -> str:
    """One job, on every worker. Returns its closing summary."""
    # Imported here, so that a mistyped key is answered before torch and DeepSpeed have loaded.
    from cluster_ds.evaluation.held_out import held_out_loss
    from cluster_ds.models.loading import Demands, load_model
    from cluster_ds.models.pretrained import load_tokenizer
    from cluster_ds.models.saving import save_model
    from cluster_ds.reporting.record import record_run
    from cluster_ds.selection import Pool, in_order, select
    from cluster_ds.selection.given import load_data_and_plan
    from cluster_ds.training.loop import Trainer

    with record_run(config, workers, role) as record:
        tokenizer = load_tokenizer(config.model)
        data, given = load_data_and_plan(config, tokenizer, workers)
        record.data(data)
        model = load_model(config, workers, Demands.of(data, tokenizer))
        pool = Pool(data.pool, model, workers, record.clock, data, tokenizer, Trainer.on_every_row)
        record.inputs(pool, data)

        plan = record.earlier_plan(given) or given or select(config, pool)
        plan = in_order(config, pool, plan)
        record.plan(plan, pool)

        if role.command == "train":
            checkpointing = record.checkpointing(tokenizer)
            with Trainer(config, model, plan, data.pool, workers, checkpointing) as trainer:
                evaluate = partial(held_out_loss, data.held_out, record.clock)
                if not record.measured_before:
                    record.loss_before(evaluate(trainer.runner))
                with record.clock("train"):
                    for metrics in trainer.steps(evaluate=evaluate):
                        record.step(metrics)
                record.loss_after(evaluate(trainer.runner))
                with record.clock("save"):
                    save_model(model, tokenizer, record.model_folder(), workers)
    return record.closing_summary()


if __name__ == "__main__":
    run_jobs(run)
