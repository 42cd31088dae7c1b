"""One job's dry run. It writes to the cache alone, and tells wandb nothing."""

from cluster_ds.clock import Clock
from cluster_ds.config import Config
from cluster_ds.dry_run.estimate import Estimate
from cluster_ds.dry_run.pace import measure_pace
from cluster_ds.dry_run.preview import preview
from cluster_ds.models.loading import Demands, load_model
from cluster_ds.models.pretrained import load_tokenizer
from cluster_ds.selection import Pool
from cluster_ds.selection.given import load_data_and_plan
from cluster_ds.training.loop import Trainer
from cluster_ds.training.metrics import memory_in_use
from cluster_ds.workers import Workers


def estimate_job(config: Config, workers: Workers, trains: bool) -> Estimate:
    memory_in_use(workers.device)  # forgets the peak of an earlier job
    tokenizer = load_tokenizer(config.model)
    data, given = load_data_and_plan(config, tokenizer, workers)
    model = load_model(config, workers, Demands.of(data, tokenizer))
    pool = Pool(data.pool, model, workers, Clock(), data, tokenizer, Trainer.on_every_row)
    seen = preview(config, pool, given)
    return Estimate(
        config,
        rows=len(data.pool),
        tokens=int(data.pool.lengths.sum()),
        rows_kept=seen.rows_per_epoch,
        tokens_kept=round(seen.rows_per_epoch * seen.kept.lengths.mean()),
        selecting=seen.seconds,
        sample=len(seen.examples) if len(seen.examples) < len(data.pool) else None,
        pace=measure_pace(config, pool, seen) if trains else None,
    )
