"""Records what a job has done: in its summary, in its folder, and with its callbacks."""

import copy
from collections.abc import Sequence
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from cluster_ds.audit.counts import count_reasons
from cluster_ds.audit.job_audit import JobAudit
from cluster_ds.config import Config, with_overrides
from cluster_ds.console import log
from cluster_ds.data.listed_rows import listed_rows_hash
from cluster_ds.data.loading import Data
from cluster_ds.distributed.processes import write_launcher_note
from cluster_ds.distributed.workers import Workers
from cluster_ds.jobs.auto_choices import describe_choices
from cluster_ds.jobs.callbacks import Callbacks
from cluster_ds.jobs.job_warnings import collected_warnings
from cluster_ds.jobs.same_jobs import RESULT_FIELDS, copy_result, training_warnings
from cluster_ds.models.identity import hash_settings, is_comparable
from cluster_ds.reporting.plan_summary import summarize_plan
from cluster_ds.reporting.report_html.command import try_report
from cluster_ds.reporting.terminal_tables import closing_summary, cluster_table, target_table
from cluster_ds.run_dir.folder import RunFolder
from cluster_ds.run_dir.json_files import (
    PLAN_SUMMARY,
    ROW_LOSSES,
    SAMPLE_ANSWERS,
    read_run_json,
    remove_plan_descriptions,
    write_run_json,
)
from cluster_ds.run_dir.resume import ResumeState
from cluster_ds.run_dir.run import Run
from cluster_ds.run_dir.scores import without_nan
from cluster_ds.run_dir.subset import write_subset
from cluster_ds.run_dir.writer import RunWriter, mark_failed
from cluster_ds.run_summary import RunSummary, Status
from cluster_ds.selection.embeddings import embeddings_if_cached
from cluster_ds.selection.plan import Plan
from cluster_ds.selection.plan_files import save_plan
from cluster_ds.selection.pool import Pool
from cluster_ds.selection.target.reading import is_held_out_off_target, target_hash
from cluster_ds.timing import Clock
from cluster_ds.tracking.callback import Callback
from cluster_ds.tracking.job_label import JobLabel
from cluster_ds.training.checkpoint.best_step import BestStep, remove_best_weights
from cluster_ds.training.held_out import Losses
from cluster_ds.training.metrics import StepMetrics


class RunRecorder:
    """Records one job, and decides nothing. Every worker has one, and makes the same calls.

    Only rank 0's writes files. Whoever catches the job's failure calls the watchdog's `on_end`.
    """

    def __init__(
        self, config: Config, workers: Workers, label: JobLabel, callbacks: Sequence[Callback] = ()
    ) -> None:
        assert config.output_dir
        self.folder = RunFolder(Path(config.output_dir))
        self._workers, self._label, self._writer = workers, label, RunWriter(self.folder)
        self.resume = workers.on_main(lambda: self._take_folder(config))
        self.config = self.resume.config
        self.summary = self.resume.initial_summary()
        self.summary.role, self.summary.id = asdict(label), label.requested_id() or self.summary.id
        self.clock = Clock(self.summary.seconds)
        self.callbacks = Callbacks(callbacks, workers)
        workers.watchdog.on_end = self.finish
        # A resumed run leaves the folder untouched until its inputs and plan have been checked.
        if self.resume.checkpoint is None:
            self._start()

    def record_config(self, config: Config) -> None:
        self.config = config
        self._writer.write_config(config)

    def record_inputs(self, pool: Pool) -> None:
        summary, data = self.summary, pool.data
        assert pool.weights_hash
        summary.inputs = {
            "model": pool.weights_hash,
            "data": data.pool.content_hash,
            "held_out": data.held_out.content_hash if self.config.data.eval_path else "",
        }
        read_lists = partial(listed_rows_hash, self.config.data)
        if not self.config.selection.plan and (listed := self._workers.on_main(read_lists)):
            summary.inputs["listed_rows"] = listed
        saved = self.resume.checkpoint and self.resume.checkpoint.summary
        is_recorded = not saved or "target" in saved.inputs  # earlier releases did not record it
        if is_recorded and (target := target_hash(self.config, self._workers)):
            summary.inputs["target"] = target
        if not saved or is_comparable(saved.inputs.get("model_settings", "")):
            hashing = partial(hash_settings, self.config.model, pool.model)
            summary.inputs["model_settings"] = self._workers.on_main(hashing)
        elif "model_settings" in saved.inputs:  # without it, the run would pass for an older one
            summary.inputs["model_settings"] = saved.inputs["model_settings"]
        summary.data["held_out_hash"] = data.held_out.content_hash
        summary.vocabulary = pool.model.vocabulary
        if base := pool.model.base_checkpoint:  # only rank 0 has read it
            summary.base_precision = base.precision

    def record_audit(self, audited: JobAudit, plan: Plan, pool: Pool) -> None:
        self.summary.audit = audited.log_counts(self.config, plan)
        with self.clock("report"):
            self._workers.on_main(partial(audited.save, self.folder.selection, self.config, pool))

    def record_plan(self, plan: Plan, pool: Pool, is_stored: bool) -> None:
        """Logs and saves the plan. `is_stored` says that it came from the run's own folder."""
        if self.resume.checkpoint:
            self._start()
        elif is_stored:  # what selection warned of still holds, and is not logged again
            self.summary.warnings = list(self.resume.earlier.warnings)
        summary, examples = self.summary, pool.data.pool
        summary.rows_in_pool = len(examples)
        summary.rows_kept = int(plan.selected.sum())
        summary.rows_per_epoch = plan.rows_per_epoch
        summary.tokens_in_pool = int(examples.lengths.sum())
        summary.tokens_kept = int(examples.lengths[plan.selected].sum())
        summary.resample, summary.epoch_tokens = plan.resample, plan.epoch_tokens
        embedded = np.concatenate([examples.rows[:0], *pool.embedded_rows])
        distinct = int(np.count_nonzero(np.bincount(embedded)))
        summary.embedded_rows += self._workers.on_main(lambda: distinct)
        if plan.dropped.any():
            summary.rows_dropped = int(plan.dropped.sum())
            summary.dropped = count_reasons(plan.details["dropped"])
            left = pool.data.with_pool(~plan.dropped)
            summary.data["held_out_in_training"] = left.held_out_in_pool
        if plan.seconds is not None:  # otherwise an earlier start or another run has selected
            summary.selection_seconds = plan.seconds
        if is_held_out_off_target(self.config, plan):
            summary.eval_off_target = True
        if plan.k > 1 and not plan.target_parts:
            log.info(cluster_table(plan, examples))
        self._workers.on_main(lambda: self._store_plan(plan, pool, is_stored))
        with self.clock("report"):
            self.callbacks.notify(lambda callback: callback.on_plan(self._snapshot()))
        self.save()

    def record_choices(self, plan: Plan) -> Config:
        """Says what `recipe=auto` came to, and returns the config that repeats the job."""
        self.summary.choices = describe_choices(self.config, plan, self.summary)
        self.record_config(with_overrides(self.config, {"recipe": "none"}))
        lines = "".join(f"\n  {line}" for line in self.summary.choices)
        log.info(
            f"recipe=auto has come to these settings, which {self.folder.config} holds:{lines}"
        )
        self.save()
        return self.config

    def record_train_start(self) -> None:
        self.callbacks.notify(lambda callback: callback.on_train_start(self._snapshot()))

    def record_step(self, metrics: StepMetrics) -> None:
        self._writer.append_metrics(metrics.to_record())
        summary = self.summary
        summary.steps = metrics.step
        summary.rows_trained += len(metrics.rows)
        summary.tokens_trained += metrics.tokens
        summary.tokens_computed += metrics.tokens_computed
        self.callbacks.notify(lambda callback: callback.on_step(metrics))
        self.record_evaluation(metrics.eval_loss)

    def record_evaluation(self, loss: float | None) -> None:
        if loss is not None:
            self.callbacks.notify(lambda callback: callback.on_evaluate(self.summary.steps, loss))

    def record_last_evaluation(self, loss: float) -> None:
        if self.config.train.watches_loss:  # it has a place among the losses that chose the best
            self._writer.amend_metrics(self.summary.steps, {"eval_loss": loss})
        self.record_evaluation(loss)

    def record_divergence(self, warning: str | None) -> None:
        """Logs the run's first warning of a rising training loss."""
        if warning and not self.summary.diverged:
            log.warning(warning)
            self.summary.diverged = True

    def record_best_step(self, best: BestStep) -> None:
        summary = self.summary
        summary.best_step, summary.best_eval_loss = best.step, best.loss
        summary.evaluations_since_best = best.evaluations_since

    def record_losses_before(self, losses: Losses) -> None:
        self.summary.eval_loss_before = losses.by_row
        self.summary.eval_loss_by_token_before = losses.by_token
        if losses.by_group is not None:
            self.summary.eval_loss_by_group_before = losses.by_group
        if losses.by_label:
            self.summary.eval_loss_by_label_before = losses.by_label

    def record_breakdown(self, losses: Losses, data: Data) -> None:
        """Records the losses by row, token, group and label, of the weights that will be saved."""
        self.summary.eval_loss_by_token = losses.by_token
        if losses.by_group is not None:
            self.summary.eval_loss_by_group = losses.by_group
        if losses.by_label:
            self.summary.eval_loss_by_label = losses.by_label
        columns = {"rows": data.held_out.rows, "digests": data.held_out_hashes}
        columns["losses"] = losses.of_rows
        content = {name: column.tolist() for name, column in columns.items()}
        self._write_extra(ROW_LOSSES, content, "The run cannot be compared by row")

    def record_sample_answers(self, content: dict[str, Any] | None) -> None:
        if content:
            self._write_extra(SAMPLE_ANSWERS, content, "The report lacks sample answers")

    def record_same_result(self, other: Run) -> None:
        """Takes over the result of a finished job, in place of training."""
        summary = self.summary
        log.info(f"It would be the same run as {other.path}, whose result it takes over.")
        summary.carry_over(other.summary, RESULT_FIELDS)
        summary.same_as = str(other.path.resolve())
        summary.same_as_seconds = other.summary.seconds["train"]
        summary.warnings = list(dict.fromkeys([*summary.warnings, *training_warnings(other)]))
        self.record_config(with_overrides(self.config, {"optimizer.lr": other.config.optimizer.lr}))
        self.save()
        self._workers.on_main(lambda: copy_result(other, self.folder, summary.id))

    def claim_model_folder(self) -> Path:
        """Marks model/ as the run's own in summary.json, and returns its path.

        A later start treats an unmarked model/ as the user's, and refuses to replace it.
        """
        self.summary.has_model = True
        self.save()
        return self.folder.model

    def earlier_steps(self) -> list[dict[str, Any]]:
        """Returns the metrics of the steps that earlier starts took, on rank 0."""
        return self._snapshot().steps() if self._workers.is_main else []

    def summary_for_checkpoint(self) -> RunSummary:
        """It first syncs metrics.jsonl, so that a checkpoint is never ahead of the metrics."""
        self._writer.sync_metrics()
        self.save()
        return self.summary

    def save(self) -> None:
        self._writer.write_summary(self._updated_summary())

    def close(self) -> str:
        """Writes the report, marks the run as finished, and returns the lines to print last."""
        report, watchdog = None, self._workers.watchdog
        if self._workers.is_main:
            # The report comes first, so that a kill cannot leave a finished run without one.
            report = try_report([self._snapshot("finished")], self.folder.path)
        self._workers.on_main(lambda: self._write_status("finished"))
        watchdog.on_end = None
        if self._workers.is_main:  # model/ has them now, and a finished run never resumes
            remove_best_weights(self.folder.checkpoints)
            self.folder.checkpoints.remove_final()
        self.callbacks.end(self._snapshot("finished"))
        watchdog.defer_signals = False
        return closing_summary(Run(self.folder, self.config, self.summary), report)

    def finish(self, status: Status, cause: str | None = None) -> str | None:
        """Records that the job has failed or was interrupted. The watchdog's thread may call this.

        Returns a line that names the last checkpoint, if there is one.
        """
        was_writing = self._write_status(status, cause)
        if cause and self._workers.watchdog.ends_process and not self._workers.is_main:
            mark_failed(self.folder, cause)  # the command's other ranks get here if rank 0 is gone
        self.callbacks.end(self._snapshot())
        if was_writing and (step := max(self.folder.checkpoints.paths(), default=0)):
            return f"The last checkpoint is of step {step:,}, in output_dir={self.folder.path}"
        return None

    def _write_extra(self, name: str, content: dict[str, Any], loss: str) -> None:
        """Writes a file that the job can do without. `loss` says what is lacking then."""
        if self._writer.is_writing:
            try:
                write_run_json(self.folder.path, name, content)
            except OSError as error:
                log.warning(f"{loss}: {error.strerror}.")

    def _write_status(self, status: Status, cause: str | None = None) -> bool:
        self.summary.status = status
        if cause:
            self.summary.error = cause.splitlines()[0]
        return self._writer.finish(self._updated_summary())

    def _updated_summary(self) -> RunSummary:
        summary = self.summary
        summary.seconds = self.clock.seconds()
        summary.warnings = list(dict.fromkeys([*summary.warnings, *collected_warnings()]))
        return summary

    def _take_folder(self, config: Config) -> ResumeState:
        self._writer.lock()
        try:
            return ResumeState.from_folder(self.folder, config)
        except BaseException:
            self._writer.unlock()
            raise

    def _start(self) -> None:
        self._workers.on_main(self._start_writing)
        self.callbacks.start(self._snapshot())

    def _start_writing(self) -> None:
        write_launcher_note(folder=str(self.folder.path.resolve()))
        self._writer.start(self.config, self.summary)
        if checkpoint := self.resume.checkpoint:
            rest = " Training is over, so the job only finishes." if checkpoint.is_final else ""
            log.info(f"Resuming after step {checkpoint.step:,}, from {checkpoint.path}.{rest}")

    def _snapshot(self, status: Status | None = None) -> Run:
        """Returns the run as it stands, in a copy that a callback may keep or change."""
        summary = RunSummary.from_json(without_nan(self._updated_summary().to_json()))
        summary.status = status or summary.status
        return Run(self.folder, copy.deepcopy(self.config), summary)

    def _store_plan(self, plan: Plan, pool: Pool, is_stored: bool) -> None:
        """Writes the plan and its summary unless they are there, and the subset for `select`."""
        config, folder, data = self.config, self.folder, pool.data
        plan_summary = read_run_json(folder.path, PLAN_SUMMARY) if is_stored else None
        if not is_stored:
            remove_plan_descriptions(folder.path)
            data.records().write(folder.path)
            save_plan(plan, data, folder.selection)
        if self._label.command == "select":
            write_subset(plan, config.data, folder.subset)
        if plan_summary is None:
            with self.clock("report"):
                has_clusters = not np.isnan(plan.distances).all()
                candidates = pool if plan.candidates.all() else pool.take(plan.candidates)
                embeddings = embeddings_if_cached(config, candidates) if has_clusters else None
                plan_summary = summarize_plan(plan, data, pool.tokenizer, config, embeddings)
                write_run_json(folder.path, PLAN_SUMMARY, plan_summary)
        if parts := plan_summary.get("target_parts"):
            log.info(target_table(parts))
        if marks := plan_summary.get("marks"):
            self.summary.plan_marks = marks
        for warning in plan_summary["warnings"]:
            log.warning(warning)
