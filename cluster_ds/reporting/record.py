"""Keeps the record of a job as it runs: in its folder, in wandb and on the terminal."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

from cluster_ds.clock import Clock
from cluster_ds.config import Config
from cluster_ds.console import log
from cluster_ds.data.loading import Data
from cluster_ds.errors import first_line
from cluster_ds.reporting.run_folder import RunFolder
from cluster_ds.reporting.summary import closing_summary, cluster_table
from cluster_ds.reporting.tracker import Tracker
from cluster_ds.selection.plan import Plan
from cluster_ds.training.loop import StepMetrics
from cluster_ds.workers import Workers


class Record:
    """Every worker keeps one, and only the first worker's writes anything."""

    def __init__(self, config: Config, writes: bool) -> None:
        assert config.output_dir
        self.clock = Clock()
        self.folder = RunFolder(Path(config.output_dir))
        self._config, self._writes = config, writes
        self._tracker: Tracker | None = None
        self._summary: dict[str, Any] = {
            "status": "running",
            "steps": 0,
            "rows_trained": 0,
            "tokens_trained": 0,
            "eval_loss_before": None,
            "eval_loss": None,
        }

    def start(self) -> None:
        self._write_summary()  # first, since it marks the folder as a run's
        self.folder.start(self._config)
        self._tracker = Tracker(self._config, self.folder.path)

    def data(self, data: Data) -> None:
        self._summary["data"] = data.summary()

    def plan(self, plan: Plan, data: Data, with_subset: bool) -> None:
        self._summary.update(
            rows_in_pool=len(data.pool),
            rows_kept=int(plan.selected.sum()),
            tokens_in_pool=int(data.pool.lengths.sum()),
            tokens_kept=int(data.pool.lengths[plan.selected].sum()),
        )
        if plan.k > 1:
            log.info(cluster_table(plan, data.pool))
        if self._writes:
            plan.save(self.folder.selection, data.pool, data.origins)
            if with_subset:
                self.folder.write_subset(plan, data.pool, self._config.data)

    def step(self, metrics: StepMetrics) -> None:
        self._summary["steps"] = metrics.step
        self._summary["rows_trained"] += len(metrics.rows)
        self._summary["tokens_trained"] += metrics.tokens
        if self._writes:
            self.folder.append_metrics(asdict(metrics))
        names = ("loss", "lr", "grad_norm", "tokens")
        self._track({f"train/{name}": getattr(metrics, name) for name in names})

    def loss_before(self, loss: float | None) -> None:
        self._held_out_loss("eval_loss_before", loss)

    def loss_after(self, loss: float | None) -> None:
        self._held_out_loss("eval_loss", loss)

    def finish(self, status: str, error: BaseException | None = None) -> None:
        self._summary["status"] = status
        if error:
            self._summary["error"] = first_line(error)
        self._write_summary()
        if self._tracker:
            self._tracker.finish(self._summary)

    def closing_summary(self) -> str:
        return closing_summary(self._summary, self.folder)

    def _held_out_loss(self, name: str, loss: float | None) -> None:
        self._summary[name] = loss
        if loss is not None:
            self._track({"eval/loss": loss})

    def _track(self, values: dict[str, Any]) -> None:
        if self._tracker:
            self._tracker.log(values, self._summary["steps"])

    def _write_summary(self) -> None:
        self._summary["seconds"] = self.clock.seconds()
        if self._writes:
            self.folder.write_summary(self._summary)


@contextmanager
def record_run(config: Config, workers: Workers) -> Iterator[Record]:
    record = Record(config, writes=workers.is_main)
    try:
        workers.on_main(record.start)
        yield record
    except KeyboardInterrupt:
        record.finish("interrupted")
        raise
    except Exception as error:
        record.finish("failed", error)
        raise
    record.finish("finished")
