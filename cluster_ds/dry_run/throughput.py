"""How fast the job trains, and in how much memory."""

import math
from dataclasses import dataclass

import numpy as np

from cluster_ds.config import Config, with_overrides
from cluster_ds.data.examples import Examples
from cluster_ds.distributed.cpu_setup import peak_resident_bytes
from cluster_ds.distributed.zero import full_shape
from cluster_ds.dry_run.selection_cost import SelectionCost
from cluster_ds.models.packed.model import PackedModel
from cluster_ds.selection.plan import Plan
from cluster_ds.selection.pool import Pool
from cluster_ds.training.sampler import ClusterBalancedSampler
from cluster_ds.training.trainer import Trainer

_TIMED_ROWS, _LEAST_STEPS, _MOST_STEPS = 48, 3, 6
_ROWS_COUNTED = 4096


@dataclass(frozen=True)
class Throughput:
    kept_row: float  # seconds for a row of the subset, on average
    any_row: float
    start: float  # what the first steps take on top, while memory is new
    rows_per_step: int
    memory_gb: float  # the most that a worker needed


def measure_throughput(config: Config, pool: Pool, preview: SelectionCost) -> Throughput:
    """Trains on rows like those kept. The first step and the last are not typical, nor timed."""
    timed = math.ceil(_TIMED_ROWS / config.train.global_batch)
    steps = 2 + int(np.clip(timed, _LEAST_STEPS, _MOST_STEPS))
    batch = min(config.train.global_batch, preview.rows_per_epoch)
    few = with_overrides(
        config, {"train.global_batch": batch, "train.epochs": 1, "train.max_steps": None}
    )
    plan, examples = _stand_in(few, pool, preview.plan, steps)
    work, every = _Work(pool.model), pool.examples
    with Trainer(few, pool.model, plan, examples, pool.workers) as trainer:
        measured = list(trainer.steps("Timing"))

    seconds = np.array([step.seconds for step in measured])
    done = np.array([work.of(every.take(every.rows.searchsorted(s.rows))) for s in measured])
    rate = float(np.median((seconds / done)[1:-1]))
    memory = max(step.memory_gb for step in measured)
    if pool.workers.device.type == "cpu":
        memory = peak_resident_bytes() / 1e9
    return Throughput(
        kept_row=rate * work.of(preview.kept) / len(preview.kept),
        any_row=rate * work.of(every) / len(every),
        start=max(0, float((seconds - rate * done)[:-1].sum())),
        rows_per_step=len(measured[0].rows),
        memory_gb=max(pool.workers.gather(memory), default=memory),
    )


def _stand_in(config: Config, pool: Pool, real: Plan, steps: int) -> tuple[Plan, Examples]:
    """A plan of so many steps. Its last has the pool's longest row, which needs the most memory."""
    batch, generator = config.train.global_batch, np.random.default_rng(0)
    each = max(1, batch // real.k)
    drawn = [np.resize(generator.permutation(real.kept_in(c)), each * steps) for c in range(real.k)]
    rows = real.rows[np.concatenate(drawn)]
    clusters = np.repeat(np.arange(real.k), each * steps)
    plan = Plan(real.method, rows, clusters, np.zeros(len(rows)), rows >= 0, real.weights)

    *_, last = ClusterBalancedSampler(plan, batch, 1, None, config.seed)
    indices = pool.examples.rows.searchsorted(rows)
    indices[last[0][0]] = pool.examples.lengths.argmax()
    return plan, pool.examples.take(indices)


class _Work:
    """Multiplications in a forward pass. The layers see every token, the head responses."""

    def __init__(self, model: PackedModel) -> None:
        self._head = model.vocabulary * model.width
        sizes = [full_shape(weight) for weight in model.transformer.base_model.parameters()]
        self._layers = sum(size.numel() for size in sizes) - self._head

    def of(self, examples: Examples) -> float:
        counted = examples.take(slice(None, None, 1 + len(examples) // _ROWS_COUNTED))
        responses = sum(int(row.trained.sum()) for row in counted) / counted.lengths.sum()
        return float(examples.lengths.sum() * (self._layers + self._head * responses))
