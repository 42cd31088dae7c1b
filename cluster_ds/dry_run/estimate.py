"""The figures of a dry run, and what follows from them.

One job's dry run. It writes to the cache alone, and tells wandb nothing.
"""

import math
from dataclasses import dataclass

from cluster_ds.config import Config
from cluster_ds.distributed.workers import Workers
from cluster_ds.dry_run.selection_cost import estimate_selection
from cluster_ds.dry_run.throughput import Throughput, measure_throughput
from cluster_ds.reporting.costs import format_duration
from cluster_ds.reporting.terminal_tables import format_labelled_lines, format_share
from cluster_ds.selection.loading import load_pool
from cluster_ds.timing import Clock
from cluster_ds.training.metrics import memory_in_use
from cluster_ds.training.sampler import total_steps
from cluster_ds.training.trainer import Trainer

# A smaller saving than this share is within the estimates' error.
_TOO_CLOSE = 0.1


@dataclass(frozen=True)
class Estimate:
    config: Config
    rows: int
    tokens: int
    rows_kept: int  # those of an epoch
    tokens_kept: int
    selecting: float
    sample: int | None  # its rows, unless the plan is the real one
    throughput: Throughput | None  # None where the job would not train

    @property
    def steps_per_epoch(self) -> int:
        assert self.throughput
        return math.ceil(self.rows_kept / self.throughput.rows_per_step)

    @property
    def steps(self) -> int:
        train = self.config.train
        return total_steps(self.steps_per_epoch, train.epochs, train.max_steps)

    @property
    def epochs(self) -> float:
        assert self.throughput
        whole, steps = divmod(self.steps, self.steps_per_epoch)
        return whole + steps * self.throughput.rows_per_step / self.rows_kept

    def __str__(self) -> str:
        about = "about " if self.sample else ""
        settings = self.config.selection
        sized_by = "budget" if settings.traits.keeps_all_rows else settings.size[0]
        counted = "" if sized_by == "budget" else about
        lines = {
            "Rows kept": counted + format_share(self.rows_kept, self.rows),
            "Tokens kept": about + format_share(self.tokens_kept, self.tokens),
            "Selection": format_duration(self.selecting) + self._basis(),
        }
        if throughput := self.throughput:
            training = throughput.start + self.epochs * self.rows_kept * throughput.kept_row
            on_all_rows = throughput.start + self.epochs * self.rows * throughput.any_row
            lines["Training"] = f"{format_duration(training)}, for {self.steps:,} steps"
            lines["Memory"] = f"{throughput.memory_gb:.1f} GB on the fullest worker"
            if not settings.traits.keeps_all_rows:
                lines["On all rows"] = f"{format_duration(on_all_rows)}, for as many epochs"
                lines["Verdict"] = self._verdict(training, on_all_rows)
        if counted and sized_by == "r":
            lines["Least sure"] = (
                "the rows kept, which follow the sample's smallest cluster. `cluster-ds select` "
                "settles them, and caches its work."
            )
        note = "A dry run: these are estimates, apart from loading, held-out loss and saving."
        return f"{note}\n{format_labelled_lines(lines)}"

    def _basis(self) -> str:
        settings = self.config.selection
        if not self.sample:
            return ", as it took now" if self.selecting else ""
        warms_up = settings.traits.warms_up(settings)
        rough = "; likely less, since a warm-up's fixed costs are scaled up too" if warms_up else ""
        return f", from a sample of {self.sample:,} rows{rough}"

    def _verdict(self, training: float, on_all_rows: float) -> str:
        total, spared = self.selecting + training, on_all_rows - training
        share = f"{total / on_all_rows:.0%} of the time on all rows"
        if total < (1 - _TOO_CLOSE) * on_all_rows:
            return f"Selection pays: {share}, which saves {format_duration(on_all_rows - total)}."
        outcome = "will not pay" if total >= on_all_rows else "will barely pay"
        advice = "Keep fewer rows, or use selection=full."
        if spared > _TOO_CLOSE * on_all_rows:
            epochs = max(self.epochs, self.epochs * self.selecting / spared)
            advice = (
                f"It gains from {math.floor(epochs) + 1:,} epochs on, or with fewer rows. "
                "selection=random with a budget costs nothing to select."
            )
        return f"Selection {outcome}: {share}.\n{'':<15}{advice}"


def estimate_job(config: Config, workers: Workers, trains: bool) -> Estimate:
    memory_in_use(workers.device)  # forgets the peak of an earlier job
    pool, saved_plan = load_pool(config, workers, Clock(), Trainer.on_every_row)
    seen = estimate_selection(config, pool, saved_plan)
    return Estimate(
        config,
        rows=len(pool.examples),
        tokens=int(pool.examples.lengths.sum()),
        rows_kept=seen.rows_per_epoch,
        tokens_kept=round(seen.rows_per_epoch * seen.kept.lengths.mean()),
        selecting=seen.seconds,
        sample=len(seen.examples) if len(seen.examples) < len(pool.examples) else None,
        throughput=measure_throughput(config, pool, seen) if trains else None,
    )
