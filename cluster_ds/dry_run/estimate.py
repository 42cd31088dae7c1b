"""Runs one job's dry run, and formats the estimates and the verdict.

A dry run writes only to the cache, and logs nothing to wandb.
"""

import math
from dataclasses import dataclass

from cluster_ds.config import AUTO, Config
from cluster_ds.dry_run.selection_cost import estimate_selection
from cluster_ds.dry_run.throughput import Throughput, measure_throughput
from cluster_ds.memory.check import describe_parts
from cluster_ds.memory.fit import MemoryEstimate, format_gb
from cluster_ds.reporting.costs import format_duration
from cluster_ds.reporting.terminal_tables import format_labelled_lines, format_share
from cluster_ds.selection.groups.advice import recipe_advice
from cluster_ds.selection.plan import Plan
from cluster_ds.selection.pool import Pool
from cluster_ds.training.batch_size import with_chosen_batch
from cluster_ds.training.sampler import total_steps
from cluster_ds.training.tuning.trials import trial_size

# A saving below this share of the time is within the error of the estimates.
_TOO_CLOSE = 0.1


@dataclass(frozen=True)
class Estimate:
    """The result of a dry run. `str()` gives the report that the user sees."""

    config: Config
    rows: int
    tokens: int
    rows_kept: int  # per epoch
    tokens_kept: int
    selection_seconds: float
    sample_rows: int | None  # the size of the sample; None if the plan is the real one
    throughput: Throughput | None  # None if the job would not train
    advice: str = ""  # on the recipe that suits the data
    fit: MemoryEstimate | None = None  # None if the memory model cannot describe the model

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
        about = "about " if self.sample_rows else ""
        settings = self.config.selection
        sized_by = "budget" if settings.traits.keeps_all_rows else settings.size[0]
        counted = "" if sized_by == "budget" else about
        lines = {
            "Rows kept": counted + format_share(self.rows_kept, self.rows),
            "Tokens kept": about + format_share(self.tokens_kept, self.tokens),
            "Selection": format_duration(self.selection_seconds) + self._selection_note(),
        }
        if fit := self.fit:
            lines["Settings"] = (
                f"{fit.overrides(fit.notable_keys)} "
                f"train.global_batch={self.config.train.global_batch}"
            )
            lines["At worst"] = (
                f"{format_gb(fit.total_bytes)} on each worker: {describe_parts(fit.bytes_by_part)}"
            )
        if throughput := self.throughput:
            startup = throughput.startup_seconds
            training = startup + self.epochs * self.rows_kept * throughput.kept_row_seconds
            on_all_rows = startup + self.epochs * self.rows * throughput.pool_row_seconds
            lines["Training"] = f"{format_duration(training)}, for {self.steps:,} steps"
            if self.config.optimizer.lr == AUTO:
                lines["Learning rate"] = self._tuning_note(throughput)
            if (saved := 1 - throughput.computed_share) >= 0.005:
                lines["Sharing"] = f"prefixes save {saved:.0%} of the tokens, as counted above"
            lines["Memory"] = f"{throughput.memory_gb:.1f} GB on the fullest worker"
            if not settings.traits.keeps_all_rows:
                lines["On all rows"] = f"{format_duration(on_all_rows)}, for as many epochs"
                lines["Verdict"] = self._verdict(training, on_all_rows)
        if counted and sized_by == "r":
            lines["Least sure"] = (
                "the rows kept, which follow the sample's smallest cluster. `cluster-ds select` "
                "settles them, and caches its work."
            )
        if self.advice:
            lines["Data suits"] = self.advice
        note = "A dry run: these are estimates, apart from loading, held-out loss and saving."
        return f"{note}\n{format_labelled_lines(lines)}"

    def _selection_note(self) -> str:
        settings = self.config.selection
        if not self.sample_rows:
            return ", as it took now" if self.selection_seconds else ""
        warms_up = settings.traits.warms_up(settings)
        rough = "; likely less, since a warm-up's fixed costs are scaled up too" if warms_up else ""
        return f", from a sample of {self.sample_rows:,} rows{rough}"

    def _tuning_note(self, throughput: Throughput) -> str:
        trained, scored = trial_size(self.steps, self.steps_per_epoch, throughput.rows_per_step)
        # Scoring is a forward pass, which is about a third of a training step.
        rows = (trained + scored / 3) * throughput.rows_per_step
        seconds = throughput.startup_seconds + rows * throughput.kept_row_seconds
        return f"three to five trials of {trained:,} steps, of {format_duration(seconds)} each"

    def _verdict(self, training: float, on_all_rows: float) -> str:
        total, saved = self.selection_seconds + training, on_all_rows - training
        share = f"{total / on_all_rows:.0%} of the time on all rows. Quality was not measured."
        if total < (1 - _TOO_CLOSE) * on_all_rows:
            return f"Selection saves {format_duration(on_all_rows - total)}: it takes {share}"
        outcome = "saves no time" if total >= on_all_rows else "saves little time"
        advice = "Keep fewer rows, or use selection=full."
        if saved > _TOO_CLOSE * on_all_rows:
            epochs = max(self.epochs, self.epochs * self.selection_seconds / saved)
            advice = (
                f"It is faster from {math.floor(epochs) + 1:,} epochs on, or with fewer rows. "
                "selection=random with a budget costs nothing to select."
            )
        return f"Selection {outcome}: it takes {share}\n{'':<15}{advice}"


def estimate_job(
    config: Config, pool: Pool, saved_plan: Plan | None, fit: MemoryEstimate | None, trains: bool
) -> Estimate:
    """Estimates the cost of selecting, and of training if `trains`. Every worker must call this."""
    data, workers = pool.data, pool.workers
    selection = estimate_selection(config, pool, saved_plan)
    row_tokens = selection.kept.lengths.mean()
    config = with_chosen_batch(config, selection.plan, selection.rows_per_epoch, row_tokens)
    n_sampled = len(selection.examples)
    wants_advice = workers.is_main and not (config.recipe == AUTO or config.selection.target_path)
    return Estimate(
        config,
        rows=len(pool.examples),
        tokens=int(pool.examples.lengths.sum()),
        rows_kept=selection.rows_per_epoch,
        tokens_kept=round(selection.rows_per_epoch * selection.kept.lengths.mean()),
        selection_seconds=selection.seconds,
        sample_rows=n_sampled if n_sampled < len(pool.examples) else None,
        throughput=measure_throughput(config, pool, selection) if trains else None,
        advice=recipe_advice(data.pool, data.origins) if wants_advice else "",
        fit=fit,
    )
