"""Measures the speed and the memory use of training, from a few real steps."""

import math
from dataclasses import dataclass

import numpy as np

from cluster_ds.config import AUTO, Config, with_overrides
from cluster_ds.data.examples import Examples
from cluster_ds.distributed.cpu_setup import peak_resident_bytes
from cluster_ds.dry_run.selection_cost import SelectionCost
from cluster_ds.models.lora import add_adapter
from cluster_ds.models.packed.workload import computed_share
from cluster_ds.models.supported_settings import require_supported
from cluster_ds.selection.plan import Plan
from cluster_ds.selection.pool import Pool
from cluster_ds.training.sampler import ClusterBalancedSampler
from cluster_ds.training.trainer import Trainer
from cluster_ds.training.tuning.search import usual_rate

_TIMED_ROWS, _MIN_STEPS, _MAX_STEPS = 48, 3, 6
_SAMPLE_ROWS = 4096


@dataclass(frozen=True)
class Throughput:
    kept_row_seconds: float  # the mean time to train on a selected row
    pool_row_seconds: float  # the same for a row of the whole pool
    startup_seconds: float  # the extra time of the first steps, which allocate memory
    rows_per_step: int
    memory_gb: float  # the highest peak of any worker
    computed_share: float = 1  # of the selected rows' tokens, once prefixes are shared


def measure_throughput(config: Config, pool: Pool, selection: SelectionCost) -> Throughput:
    """Trains for a few steps on rows like the selected ones, and times them.

    The first and the last step are not typical, so the rate leaves them out.
    """
    require_supported(config, pool.model, pool.workers.count)
    timed = math.ceil(_TIMED_ROWS / config.train.global_batch)
    steps = 2 + int(np.clip(timed, _MIN_STEPS, _MAX_STEPS))
    batch = min(config.train.global_batch, selection.rows_per_epoch)
    timing_config = with_overrides(
        config, {"train.global_batch": batch, "train.epochs": 1, "train.max_steps": None}
    )
    if config.optimizer.lr == AUTO:
        timing_config.optimizer.lr = usual_rate(config, pool.model.width, steps) / 10  # a safe one
    plan, examples = _timing_plan(timing_config, pool, selection.plan, steps)
    all_rows, head_cost = pool.examples, pool.model.head_cost
    add_adapter(pool.model, config)
    with Trainer(timing_config, pool.model, plan, examples, pool.workers) as trainer:
        measured = list(trainer.steps("Timing"))

    def share_of(rows: Examples) -> float:
        packing = pool.workers.count, config.train.micro_batch_tokens, head_cost
        return computed_share(rows, batch, *packing) if trainer.shares_prefixes else 1

    def row_cost(rows: Examples, computed: float) -> float:
        """Returns a row's mean work, in tokens through the layers."""
        return (computed * rows.lengths.sum() + head_cost * _responses(rows)) / len(rows)

    seconds = np.array([step.seconds for step in measured])
    responses = [_responses(all_rows.take(all_rows.rows.searchsorted(s.rows))) for s in measured]
    step_costs = np.array([s.tokens_computed for s in measured]) + head_cost * np.array(responses)
    rate = float(np.median((seconds / step_costs)[1:-1]))
    kept_share = share_of(selection.kept)
    memory = max(step.memory_gb for step in measured)
    if pool.workers.device.type == "cpu":
        memory = peak_resident_bytes() / 1e9
    return Throughput(
        kept_row_seconds=rate * row_cost(selection.kept, kept_share),
        pool_row_seconds=rate * row_cost(all_rows, share_of(all_rows)),
        startup_seconds=max(0, float((seconds - rate * step_costs)[:-1].sum())),
        rows_per_step=len(measured[0].rows),
        computed_share=kept_share,
        memory_gb=max(pool.workers.gather(memory), default=memory),
    )


def _timing_plan(config: Config, pool: Pool, real: Plan, steps: int) -> tuple[Plan, Examples]:
    """Returns a plan of `steps` steps, and its rows.

    The last step includes the pool's longest row, which needs the most memory.
    """
    batch, generator = config.train.global_batch, np.random.default_rng(0)
    if real.interleaved:  # its steps are like those of its kept rows as one cluster
        real = Plan.unclustered(real.method, real.rows, real.selected)
    per_cluster = max(1, batch // real.k)
    drawn = [
        np.resize(generator.permutation(real.kept_in(c)), per_cluster * steps)
        for c in range(real.k)
    ]
    rows = real.rows[np.concatenate(drawn)]
    clusters = np.repeat(np.arange(real.k), per_cluster * steps)
    plan = Plan(real.method, rows, clusters, np.zeros(len(rows)), rows >= 0, real.weights)

    *_, last = ClusterBalancedSampler(plan, batch, 1, None, config.seed)
    indices = pool.examples.rows.searchsorted(rows)
    indices[last[0][0]] = pool.examples.lengths.argmax()
    return plan, pool.examples.take(indices)


def _responses(examples: Examples) -> float:
    """Estimates the number of response tokens, which also go through the head."""
    counted = examples.take(slice(None, None, 1 + len(examples) // _SAMPLE_ROWS))
    response_share = counted.trained_counts.sum() / counted.lengths.sum()
    return float(examples.lengths.sum() * response_share)
