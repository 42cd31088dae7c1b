"""Records a running job in its folder, in wandb and on the terminal."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from cluster_ds.config import Config, with_overrides
from cluster_ds.console import log
from cluster_ds.data.loading import Data
from cluster_ds.data.serving import find_stop_tokens, served_tokenizer
from cluster_ds.data.tokenizer import Tokenizer
from cluster_ds.distributed.processes import write_launcher_note
from cluster_ds.distributed.workers import Workers
from cluster_ds.evaluation.sample_answers import SampleAnswers
from cluster_ds.memory.check import fit_job
from cluster_ds.models.generation import own_stop_ids
from cluster_ds.models.lora import untrained_tokens
from cluster_ds.models.packed.model import PackedModel
from cluster_ds.reporting.plan_summary import summarize_plan
from cluster_ds.reporting.report_html.command import try_report
from cluster_ds.reporting.terminal_tables import closing_summary, cluster_table
from cluster_ds.run_dir.folder import RunFolder, RunLock
from cluster_ds.run_dir.reader import (
    PLAN_SUMMARY,
    SAMPLE_ANSWERS,
    StoredRun,
    read_run_json,
    remove_plan_descriptions,
    write_run_json,
)
from cluster_ds.run_dir.resume import ResumeState
from cluster_ds.run_dir.scores import without_nan
from cluster_ds.run_dir.subset import write_subset
from cluster_ds.selection.embeddings import embeddings_if_cached
from cluster_ds.selection.methods.balanced import held_out_groups
from cluster_ds.selection.plan import Plan
from cluster_ds.selection.plan_files import plan_origin, save_plan
from cluster_ds.selection.pool import Pool
from cluster_ds.timing import Clock
from cluster_ds.tracking.wandb_metrics import step_values
from cluster_ds.tracking.wandb_run import JobLabel, WandbRun
from cluster_ds.training.batch_size import few_steps_warning
from cluster_ds.training.checkpoint.best_step import BestStep, remove_best_weights
from cluster_ds.training.checkpoint.checkpointer import Checkpointer
from cluster_ds.training.held_out import HeldOutLoss
from cluster_ds.training.metrics import StepMetrics


class RunRecorder:
    """Records one job. Every worker has a recorder, but only rank 0's writes the run's files.

    Every worker must make the same calls, because several of the methods are collectives.
    """

    def __init__(self, config: Config, workers: Workers, label: JobLabel) -> None:
        assert config.output_dir
        self.folder = RunFolder(Path(config.output_dir))
        self._config, self._workers, self._label = config, workers, label
        self._resume = workers.on_main(self._lock_folder)
        self._config = self._resume.with_kept_settings()
        self._summary = {**self._resume.initial_summary(), "role": asdict(label)}
        self._summary["id"] = label.requested_id() or self._summary["id"]
        self.clock = Clock(self._summary.get("seconds"))
        self._tracker: WandbRun | None = None
        self._report: Path | None = None
        # A watchdog thread may call `finish` at any time, and no write may follow its summary.
        self._write_lock, self._may_write = threading.Lock(), False
        workers.watchdog.on_end = self.finish
        # A resumed run leaves the folder untouched until `record_plan` has checked its inputs.
        if self._resume.checkpoint is None:
            workers.on_main(self._start_writing)

    @property
    def has_loss_before(self) -> bool:
        """Whether the held-out loss from before training came with the resumed checkpoint."""
        return self._resume.checkpoint is not None

    def record_data(self, data: Data) -> None:
        self._summary["data"] = data.summary()

    def record_memory_settings(self, data: Data) -> Config:
        """Returns the job's config with numbers for `auto`, or raises if the job cannot fit."""
        trains, resumes = self._label.command == "train", self._resume.checkpoint is not None
        return self._record_config(fit_job(self._config, self._workers, data, trains, resumes)[0])

    def record_inputs(self, pool: Pool) -> None:
        """Records the hashes of the model and data, and refuses to resume if they have changed."""
        data = pool.data
        self._summary["inputs"] = inputs = {
            "model": pool.weights_hash,
            "data": data.pool.content_hash,
            "held_out": data.held_out.content_hash if self._config.data.eval_path else "",
        }
        self._summary["vocabulary"] = pool.model.vocabulary
        if self._workers.is_main:
            self._summary["base_precision"] = pool.model.transformer.original.precision
        self._resume.require_same_inputs(inputs)
        self._plan_origin = plan_origin(self._config, pool)

    def load_earlier_plan(self, saved_plan: Plan | None) -> Plan | None:
        """Returns the plan that an earlier start left in the run's folder, if it can be reused.

        `saved_plan`, from `selection.plan`, normally wins. The exception is a resumed run that
        added a matched order to that plan, since only the folder's copy has the order.
        """
        adds_order = saved_plan and not saved_plan.ordered and self._config.train.order == "matched"
        if saved_plan and not (adds_order and self._resume.checkpoint):
            return None
        return self._workers.on_main(lambda: self._resume.load_earlier_plan(self._plan_origin))

    def record_plan(self, plan: Plan, pool: Pool) -> None:
        """Saves and logs the plan, and refuses to resume if it differs from the checkpoint's."""
        data = pool.data
        self._summary["inputs"] = {**self._summary["inputs"], "plan": plan.digest()}
        self._resume.require_same_inputs(self._summary["inputs"])
        if self._resume.checkpoint:
            self._workers.on_main(self._start_writing)
        self._summary.update(
            rows_in_pool=len(data.pool),
            rows_kept=int(plan.selected.sum()),
            rows_per_epoch=plan.rows_per_epoch,
            tokens_in_pool=int(data.pool.lengths.sum()),
            tokens_kept=int(data.pool.lengths[plan.selected].sum()),
            selection_seconds=self._resume.selection_seconds(plan),
            resample=plan.resample,
            epoch_tokens=plan.epoch_tokens,
        )
        if plan.k > 1:
            log.info(cluster_table(plan, data.pool))
        if self._label.command == "train" and (warning := few_steps_warning(self._config, plan)):
            log.warning(warning)
        if self._may_write:
            self._store_plan(plan, pool)
        self._write_summary()

    def earlier_tuning(self) -> dict[str, Any] | None:
        return self._resume.earlier_tuning(self._summary["inputs"])

    def record_tuning(self, tuning: dict[str, Any]) -> Config:
        """Returns the job's config with the rate that the trials chose."""
        self._summary["tuning"] = tuning
        self._write_summary()
        log.info(
            f"Chose optimizer.lr={tuning['lr']:g} for {tuning['job_steps']:,} steps, from "
            f"{len(tuning['trials'])} trials of {tuning['trial_steps']:,}."
        )
        return self._record_config(with_overrides(self._config, {"optimizer.lr": tuning["lr"]}))

    def record_serving(self, pool: Pool) -> Tokenizer:
        """Returns the tokenizer to save, and records the tokens that end the trained turns."""
        data, summary = pool.data, self._summary["data"]
        truncated = bool(data.report.counts.truncated)
        summary["stop_tokens"] = self._workers.on_main(
            lambda: find_stop_tokens(data.pool, pool.tokenizer, truncated)
        )
        tokenizer = served_tokenizer(pool.tokenizer, self._config.data, summary)
        own = own_stop_ids(pool.model.transformer)
        if new := [token for token in summary["stop_tokens"] if token not in own]:
            log.info(f"The saved model will also stop at {tokenizer.spell(new)}.")
        return tokenizer

    def record_tuned_tokens(self, pool: Pool) -> list[int]:
        """Returns the tokens whose rows an adapter tunes too. A resumed run keeps what it had."""
        tokens = untrained_tokens(
            pool.model, self._config.peft, pool.examples, pool.tokenizer, self._workers
        )
        if checkpoint := self._resume.checkpoint:
            tuned = checkpoint.state["summary"].get("tuned_tokens", [])
        else:
            wanted = tokens if self._config.peft.tune_untrained_tokens else []
            tuned = sorted({*pool.model.tuned_tokens, *wanted})
        if tuned:
            log.info(
                f"The base model never trained {pool.tokenizer.spell(tuned)}, so their rows of the "
                "embedding and the head are tuned beside the adapter."
            )
        if frozen := [token for token in tokens if token not in tuned]:
            log.warning(
                f"The base model never trained {pool.tokenizer.spell(frozen)}, and their rows stay "
                "frozen, so the model may never learn to end its turn. A new run with "
                "peft.tune_untrained_tokens=true tunes them."
            )
        self._summary["tuned_tokens"] = tuned
        return tuned

    def make_held_out_loss(self, plan: Plan, data: Data) -> HeldOutLoss:
        groups = None
        if plan.interleaved and plan.k > 1 and len(data.held_out) and self._workers.is_main:
            groups = held_out_groups(plan, data, self._config.selection)
            counts = np.bincount(groups[groups >= 0], minlength=plan.k)
            self._summary["eval_rows_by_group"] = counts.tolist()
        self._held_out = HeldOutLoss(data.held_out, self.clock, groups, plan.k)
        return self._held_out

    def make_best_step(self, model: PackedModel) -> BestStep:
        store = self.folder.checkpoints
        return BestStep(self._config.train, model, self._workers, store, self._summary)

    def record_sample_answers(self, samples: SampleAnswers) -> None:
        if self._may_write and (content := samples.to_record()):
            write_run_json(self.folder.path, SAMPLE_ANSWERS, content)

    def make_checkpointer(self, tokenizer: Tokenizer) -> Checkpointer:
        store, resumed = self.folder.checkpoints, self._resume.checkpoint
        return Checkpointer(
            self._config,
            self._workers,
            self.clock,
            store,
            resumed,
            self._checkpoint_state,
            tokenizer,
        )

    def record_step(self, metrics: StepMetrics) -> None:
        with self._write_lock:
            if self._may_write:
                self.folder.append_metrics(metrics.to_record())
            self._summary["steps"] = metrics.step
            self._summary["rows_trained"] += len(metrics.rows)
            self._summary["tokens_trained"] += metrics.tokens
            self._summary["tokens_computed"] += metrics.tokens_computed
            if self._config.train.keeps_best and self._summary["best_step"] == metrics.step:
                self._summary.update(self._held_out.details)
        self._track(step_values(metrics))

    def record_loss_before(self, loss: float | None) -> None:
        self._summary.update({f"{name}_before": v for name, v in self._held_out.details.items()})
        self._record_held_out_loss("eval_loss_before", loss)

    def record_loss_after(self, loss: float | None) -> None:
        if not (self._config.train.keeps_best and self._summary["best_step"]):
            self._summary.update(self._held_out.details)
        if self._config.train.watches_loss:  # the last step has logged its own, which may be higher
            self._summary["eval_loss"] = loss
        else:
            self._record_held_out_loss("eval_loss", loss)
        before = self._summary["eval_loss_before"]
        if loss is not None and before is not None and not loss <= before:
            log.warning(
                "The saved model has a higher held-out loss than the model that it started from. "
                "Try a lower optimizer.lr, or fewer epochs."
            )

    def claim_model_folder(self) -> Path:
        """Marks model/ as the run's own in summary.json, and returns its path.

        A later start treats an unmarked model/ as the user's, and refuses to replace it.
        """
        self._summary["has_model"] = True
        self._write_summary()
        return self.folder.model

    def finish(self, status: str, cause: str | None = None) -> str | None:
        """Writes the final summary, releases the folder's lock and ends the wandb run.

        The watchdog also calls this, from its own thread, when the job fails or is interrupted.
        Returns a line that names the last checkpoint, if there is one.
        """
        if not self._workers.is_main:  # another rank gets here only if rank 0 is gone
            self.folder.mark_failed(cause or status)
            return None
        with self._write_lock:
            if not self._may_write:
                return None
            self._summary.update(status=status, seconds=self.clock.seconds())
            if cause:
                self._summary["error"] = cause.splitlines()[0]
            self._folder_lock.release_space()
            self.folder.write_summary(self._summary.copy())  # the main thread may be adding to it
            self._may_write = False
            self._folder_lock.close()
        if self._tracker:
            self._tracker.finish(self._summary)
        if step := max(self.folder.checkpoints.paths(), default=0):
            return f"The last checkpoint is of step {step:,}, in output_dir={self.folder.path}"
        return None

    def format_closing_summary(self) -> str:
        """Returns the text to print after the job. It is empty except on rank 0."""
        if not self._workers.is_main:
            return ""
        keeps_best = self._config.train.keeps_best
        return closing_summary(self._summary, self.folder, self._report, keeps_best)

    def close(self) -> None:
        """Writes the report, marks the run as finished and detaches from the watchdog."""
        # The report comes first, so that a kill cannot leave a finished run without one.
        if self._workers.is_main:
            final = {**self._summary, "status": "finished", "seconds": self.clock.seconds()}
            run = StoredRun(self.folder, self._config, without_nan(final))
            self._report = try_report([run], self.folder.path)
        self._workers.on_main(lambda: self.finish("finished"))
        self._workers.watchdog.on_end, self._workers.watchdog.defer_signals = None, False
        if self._workers.is_main:  # model/ has them now, and a finished run never resumes
            remove_best_weights(self.folder.checkpoints)

    def _store_plan(self, plan: Plan, pool: Pool) -> None:
        """Writes the plan and its summary unless they are reused, and the subset for `select`."""
        config, folder, data = self._config, self.folder, pool.data
        plan_summary = (
            read_run_json(folder.path, PLAN_SUMMARY) if self._resume.reuses_plan else None
        )
        if not self._resume.reuses_plan:
            remove_plan_descriptions(folder.path)
            save_plan(
                replace(plan, origin=plan.origin or self._plan_origin), data, folder.selection
            )
        if self._label.command == "select":
            write_subset(plan, config.data, folder.subset)
        with self.clock("report"):
            if plan_summary is None:
                has_clusters = not np.isnan(plan.distances).all()
                candidates = pool if plan.candidates.all() else pool.take(plan.candidates)
                embeddings = embeddings_if_cached(config, candidates) if has_clusters else None
                plan_summary = summarize_plan(plan, data, pool.tokenizer, config, embeddings)
                write_run_json(folder.path, PLAN_SUMMARY, plan_summary)
            if self._tracker and not self._resume.checkpoint:
                self._tracker.log_plan(folder.selection, plan_summary)
        for warning in plan_summary["warnings"]:
            log.warning(warning)

    def _lock_folder(self) -> ResumeState:
        self._folder_lock = RunLock(self.folder.path)
        return ResumeState.from_folder(self.folder, self._config)

    def _start_writing(self) -> None:
        """Starts writing to the run's folder and to wandb. Only rank 0 calls this."""
        write_launcher_note(folder=str(self.folder.path.resolve()))
        with self._write_lock:
            self._may_write = True
            self.folder.start(self._config, self._summary)
            self._folder_lock.reserve_space()
        if checkpoint := self._resume.checkpoint:
            log.info(f"Resuming after step {checkpoint.step:,}, from {checkpoint.path}.")
        self._tracker = WandbRun(self._config, self.folder.path, self._summary["id"], self._label)

    def _checkpoint_state(self) -> dict[str, Any]:
        """Returns the run's config and summary, for a checkpoint to store.

        It first syncs metrics.jsonl, so that a checkpoint is never ahead of the metrics on disk.
        """
        self.folder.sync_metrics()
        self._write_summary()
        return {"config": asdict(self._config), "summary": self._summary}

    def _record_config(self, config: Config) -> Config:
        self._config = config
        with self._write_lock:
            if self._may_write:
                self.folder.write_config(config)
        if self._tracker:
            self._tracker.update_config(config)
        return config

    def _record_held_out_loss(self, name: str, loss: float | None) -> None:
        self._summary[name] = loss
        if loss is not None:
            self._track({"eval/loss": loss})

    def _track(self, values: dict[str, Any]) -> None:
        if self._tracker and self._may_write:
            self._tracker.log(values, self._summary["steps"])

    def _write_summary(self) -> None:
        with self._write_lock:
            if self._may_write:
                self._summary["seconds"] = self.clock.seconds()
                self.folder.write_summary(self._summary)


@contextmanager
def record_run(config: Config, workers: Workers, label: JobLabel) -> Iterator[RunRecorder]:
    """Yields a recorder, and closes it on success. Otherwise the watchdog calls its `finish`."""
    recorder = RunRecorder(config, workers, label)
    yield recorder
    recorder.close()
