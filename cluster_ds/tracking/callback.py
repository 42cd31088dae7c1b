"""`Callback`: how a tracker, or a caller of `finetune`, follows a job."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from cluster_ds.run_dir.run import Run
    from cluster_ds.training.metrics import StepMetrics


class Callback:
    """Subclass this, and override the methods that you need.

    A callback runs on each worker that was given it. If `on_step` or `on_evaluate` returns True on
    any worker, all of them end training after the same step, and the model is saved.
    """

    def on_start(self, run: "Run") -> None:
        """The job has taken its folder. If it resumes, `run.summary.steps` are already done."""

    def on_plan(self, run: "Run") -> None:
        """The rows have been selected, and `load_plan(run.path)` gives them."""

    def on_train_start(self, run: "Run") -> None:
        """Every setting that was `auto` has its value, and training is about to begin."""

    def on_step(self, metrics: "StepMetrics") -> bool | None:
        """The optimiser has taken step `metrics.step`, counted from 1."""
        return None

    def on_evaluate(self, step: int, loss: float) -> bool | None:
        """The held-out loss has been measured after `step`, which is 0 before training."""
        return None

    def on_end(self, run: "Run") -> None:
        """The job is over. `run.summary.status` is finished, failed or interrupted."""
