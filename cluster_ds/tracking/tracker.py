"""`Tracker`: the callback that each tracking library extends. Its failure never stops the job."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from cluster_ds.console import log
from cluster_ds.errors import UserError, first_line
from cluster_ds.run_dir.run import Run
from cluster_ds.tracking.callback import Callback
from cluster_ds.tracking.job_label import JobLabel
from cluster_ds.tracking.values import step_values

if TYPE_CHECKING:
    from cluster_ds.training.metrics import StepMetrics


class Tracker(Callback):
    """Logs one run, on rank 0. A subclass implements the four methods that raise below."""

    name: str
    _client: Any = None  # the library's object for the run; None if it is disabled or has failed
    _warns = True

    def on_start(self, run: Run) -> None:
        with self._disable_on_error():
            self._client = self._open(run, JobLabel(**run.summary.role or {}))

    def on_train_start(self, run: Run) -> None:
        if self._client:
            with self._disable_on_error():
                self._log_config(run)

    def on_step(self, metrics: "StepMetrics") -> None:
        self.log(step_values(metrics), metrics.step)

    def on_evaluate(self, step: int, loss: float) -> None:
        self.log({"eval/loss": loss}, step)

    def log(self, values: dict[str, float], step: int) -> None:
        if self._client:
            with self._disable_on_error():
                self._log(values, step)

    def on_end(self, run: Run) -> None:
        if self._client:
            # When a worker dies, the launcher also kills wandb's process. That needs no warning.
            self._warns = run.summary.is_finished
            with self._disable_on_error():
                self._log_config(run)
                self._close(run)

    @contextmanager
    def _disable_on_error(self) -> Iterator[None]:
        try:
            yield
        except UserError:
            raise
        except Exception as error:
            self._client = None
            if self._warns:
                log.warning(
                    f"{self.name} has failed, and the job goes on without it: {first_line(error)}"
                )
            self._after_failure()

    def _after_failure(self) -> None:
        pass

    def _open(self, run: Run, label: JobLabel) -> Any:
        """Starts the run, or reopens the one that has its id, and returns the client."""
        raise NotImplementedError

    def _log_config(self, run: Run) -> None:
        raise NotImplementedError

    def _log(self, values: dict[str, float], step: int) -> None:
        raise NotImplementedError

    def _close(self, run: Run) -> None:
        raise NotImplementedError
