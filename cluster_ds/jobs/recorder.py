"""Keeps the record of a job as it runs: in its folder, in wandb and on the terminal."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from cluster_ds.config import Config
from cluster_ds.console import log
from cluster_ds.data.loading import Data
from cluster_ds.data.tokenizer import Tokenizer
from cluster_ds.distributed.processes import write_launcher_note
from cluster_ds.distributed.workers import Workers
from cluster_ds.reporting.plan_summary import summarize_plan
from cluster_ds.reporting.report_html.command import try_report
from cluster_ds.reporting.terminal_tables import closing_summary, cluster_table
from cluster_ds.run_dir.folder import RunFolder, RunLock
from cluster_ds.run_dir.reader import (
    PLAN_SUMMARY,
    StoredRun,
    read_run_json,
    remove_plan_descriptions,
    write_run_json,
)
from cluster_ds.run_dir.resume import ResumeState
from cluster_ds.run_dir.scores import without_nan
from cluster_ds.run_dir.subset import write_subset
from cluster_ds.selection.embeddings import stored_embeddings
from cluster_ds.selection.plan import Plan
from cluster_ds.selection.plan_files import plan_origin, save_plan
from cluster_ds.selection.pool import Pool
from cluster_ds.timing import Clock
from cluster_ds.tracking.wandb_metrics import step_values
from cluster_ds.tracking.wandb_run import JobLabel, WandbRun
from cluster_ds.training.checkpoint.checkpointer import Checkpointer
from cluster_ds.training.metrics import StepMetrics


class RunRecorder:
    """Every worker keeps one, and only the first worker's writes anything."""

    def __init__(self, config: Config, workers: Workers, label: JobLabel) -> None:
        assert config.output_dir
        self.folder = RunFolder(Path(config.output_dir))
        self._config, self._workers, self._label = config, workers, label
        self._resume = workers.on_main(self._lock_folder)
        self._summary = {**self._resume.first_summary(), "role": asdict(label)}
        self.clock = Clock(self._summary.get("seconds"))
        self._tracker: WandbRun | None = None
        self._report: Path | None = None
        # The job may be ended from another thread, whose summary must be the last.
        self._writing, self._writes = threading.Lock(), False
        workers.watchdog.on_end = self.finish
        if self._resume.checkpoint is None:  # otherwise not before the inputs are checked
            workers.on_main(self._start)

    @property
    def measured_before(self) -> bool:
        return self._resume.checkpoint is not None

    def data(self, data: Data) -> None:
        self._summary["data"] = data.summary()

    def inputs(self, pool: Pool) -> None:
        data = pool.data
        self._summary["inputs"] = inputs = {
            "model": pool.weights_hash,
            "data": data.pool.content_hash,
            "held_out": data.held_out.content_hash if self._config.data.eval_path else "",
        }
        self._summary["vocabulary"] = pool.model.vocabulary
        self._resume.require_same(inputs)
        self._origin = plan_origin(self._config, pool)

    def earlier_plan(self, saved_plan: Plan | None) -> Plan | None:
        """Beside a given plan, only for the order that the resumed run has added to it."""
        adds_order = saved_plan and not saved_plan.ordered and self._config.train.order == "matched"
        if saved_plan and not (adds_order and self._resume.checkpoint):
            return None
        return self._workers.on_main(lambda: self._resume.earlier_plan(self._origin))

    def plan(self, plan: Plan, pool: Pool) -> None:
        data = pool.data
        self._summary["inputs"] = {**self._summary["inputs"], "plan": plan.digest()}
        self._resume.require_same(self._summary["inputs"])
        if self._resume.checkpoint:
            self._workers.on_main(self._start)
        self._summary.update(
            rows_in_pool=len(data.pool),
            rows_kept=int(plan.selected.sum()),
            rows_per_epoch=plan.k * int(plan.kept.max()),
            tokens_in_pool=int(data.pool.lengths.sum()),
            tokens_kept=int(data.pool.lengths[plan.selected].sum()),
            selection_seconds=self._resume.selection_seconds(plan),
            resample=plan.resample,
            epoch_tokens=plan.epoch_tokens,
        )
        if plan.k > 1:
            log.info(cluster_table(plan, data.pool))
        if self._writes:
            self._store_plan(plan, pool)
        self._write_summary()

    def checkpointer(self, tokenizer: Tokenizer) -> Checkpointer:
        store, resumed = self.folder.checkpoints, self._resume.checkpoint
        return Checkpointer(
            self._config, self._workers, self.clock, store, resumed, self._state, tokenizer
        )

    def step(self, metrics: StepMetrics) -> None:
        with self._writing:
            if self._writes:
                self.folder.append_metrics(metrics.stored())
            self._summary["steps"] = metrics.step
            self._summary["rows_trained"] += len(metrics.rows)
            self._summary["tokens_trained"] += metrics.tokens
        self._track(step_values(metrics))

    def loss_before(self, loss: float | None) -> None:
        self._held_out_loss("eval_loss_before", loss)

    def loss_after(self, loss: float | None) -> None:
        self._held_out_loss("eval_loss", loss)

    def model_folder(self) -> Path:
        """The summary claims it first. Unclaimed, it would be the user's, and never replaced."""
        self._summary["has_model"] = True
        self._write_summary()
        return self.folder.model

    def finish(self, status: str, cause: str | None = None) -> str | None:
        """Returns what to tell the user of a run that did not finish."""
        if not self._workers.is_main:  # then the first worker is gone
            self.folder.mark_failed(cause or status)
            return None
        with self._writing:
            if not self._writes:
                return None
            self._summary.update(status=status, seconds=self.clock.seconds())
            if cause:
                self._summary["error"] = cause.splitlines()[0]
            self._lock.give_up_space()
            self.folder.write_summary(self._summary.copy())  # the main thread may be adding to it
            self._writes = False
            self._lock.close()
        if self._tracker:
            self._tracker.finish(self._summary)
        if step := max(self.folder.checkpoints.paths(), default=0):
            return f"The last checkpoint is of step {step:,}, in output_dir={self.folder.path}"
        return None

    def closing_summary(self) -> str:
        is_main = self._workers.is_main
        return closing_summary(self._summary, self.folder, self._report) if is_main else ""

    def close(self) -> None:
        if self._workers.is_main:  # first, so that no finished run is without its report
            final = {**self._summary, "status": "finished", "seconds": self.clock.seconds()}
            run = StoredRun(self.folder, self._config, without_nan(final))
            self._report = try_report([run], self.folder.path)
        self._workers.on_main(lambda: self.finish("finished"))
        self._workers.watchdog.on_end, self._workers.watchdog.defer_signals = None, False

    def _store_plan(self, plan: Plan, pool: Pool) -> None:
        config, folder, data = self._config, self.folder, pool.data
        plan_summary = (
            read_run_json(folder.path, PLAN_SUMMARY) if self._resume.reuses_plan else None
        )
        if not self._resume.reuses_plan:
            remove_plan_descriptions(folder.path)
            save_plan(replace(plan, origin=plan.origin or self._origin), data, folder.selection)
        if self._label.command == "select":
            write_subset(plan, config.data, folder.subset)
        with self.clock("report"):
            if plan_summary is None:
                has_clusters = not np.isnan(plan.distances).all()
                candidates = pool if plan.candidates.all() else pool.take(plan.candidates)
                embeddings = stored_embeddings(config, candidates) if has_clusters else None
                plan_summary = summarize_plan(plan, data, pool.tokenizer, config, embeddings)
                write_run_json(folder.path, PLAN_SUMMARY, plan_summary)
            if self._tracker and not self._resume.checkpoint:
                self._tracker.log_plan(folder.selection, plan_summary)
        for warning in plan_summary["warnings"]:
            log.warning(warning)

    def _lock_folder(self) -> ResumeState:
        self._lock = RunLock(self.folder.path)
        return ResumeState.after_earlier(self.folder, self._config)

    def _start(self) -> None:
        write_launcher_note(folder=str(self.folder.path.resolve()))
        with self._writing:
            self._writes = True
            self.folder.start(self._config, self._summary)
            self._lock.occupy()
        if checkpoint := self._resume.checkpoint:
            log.info(f"Resuming after step {checkpoint.step:,}, from {checkpoint.path}.")
        self._tracker = WandbRun(self._config, self.folder.path, self._summary["id"], self._label)

    def _state(self) -> dict[str, Any]:
        """What a checkpoint keeps of the run. The steps before it reach the disk first."""
        self.folder.sync_metrics()
        self._write_summary()
        return {"config": asdict(self._config), "summary": self._summary}

    def _held_out_loss(self, name: str, loss: float | None) -> None:
        self._summary[name] = loss
        if loss is not None:
            self._track({"eval/loss": loss})

    def _track(self, values: dict[str, Any]) -> None:
        if self._tracker and self._writes:
            self._tracker.log(values, self._summary["steps"])

    def _write_summary(self) -> None:
        with self._writing:
            if self._writes:
                self._summary["seconds"] = self.clock.seconds()
                self.folder.write_summary(self._summary)


@contextmanager
def record_run(config: Config, workers: Workers, label: JobLabel) -> Iterator[RunRecorder]:
    """If the job fails or is stopped, the workers' watch completes the record."""
    recorder = RunRecorder(config, workers, label)
    yield recorder
    recorder.close()
