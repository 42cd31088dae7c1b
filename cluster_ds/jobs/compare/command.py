"""Runs a comparison's arms in turn on every worker, and writes comparison.json and its page."""

import gc
import io
import json
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, TextIO

from cluster_ds.audit.dropping import drop_reasons
from cluster_ds.config import AUTO, Config, flatten, with_overrides
from cluster_ds.config.compose import Job
from cluster_ds.config.diff import refuse_changes
from cluster_ds.config.fields import auto_keys
from cluster_ds.console import log, only_errors_logged, printable
from cluster_ds.data.loading import load_data
from cluster_ds.distributed.workers import Workers
from cluster_ds.errors import UserError
from cluster_ds.evaluation.opening import explain_failed_write
from cluster_ds.files import atomic_write
from cluster_ds.jobs.changed_data import data_change
from cluster_ds.jobs.compare import arms
from cluster_ds.jobs.compare.duration import describe_duration
from cluster_ds.jobs.compare.held_out import HeldOut
from cluster_ds.jobs.compare.request import with_fair_rate
from cluster_ds.jobs.compare.results import Arm, compare_arms
from cluster_ds.jobs.compare.wording import closing_lines
from cluster_ds.jobs.resolve import resolve
from cluster_ds.jobs.sweep import RunJob, estimate_one, run_in_sweep
from cluster_ds.models.hub import load_tokenizer
from cluster_ds.reporting.report_html.command import write_page
from cluster_ds.run_dir.folder import choose_folders, create_default_folder
from cluster_ds.run_dir.json_files import COMPARISON, read_run_json
from cluster_ds.run_dir.run import Run
from cluster_ds.selection.loading import load_data_and_plan


def run_comparison(run: RunJob, job: Job, workers: Workers, stdout: TextIO) -> bool:
    """Runs what is not finished, prints the result, and returns whether no run failed."""
    job = with_fair_rate(job)
    if not (job.config.output_dir or job.config.dry_run):
        folder = workers.on_main(create_default_folder)
        job = replace(job, config=replace(job.config, output_dir=str(folder)))
        log.info(f"If it is stopped, the same command with output_dir={folder} goes on.")
    comparison = _Comparison(run, job, workers, stdout)
    comparison.open()
    if job.config.dry_run:
        return True
    results = comparison.run_arms()
    workers.on_main(partial(comparison.write, results))
    return not any(arm.error for arm in results.values())


@dataclass
class _Comparison:
    """Every worker calls `open` and `run_arms`. Only rank 0 has `held_out`."""

    run: RunJob
    job: Job
    workers: Workers
    stdout: TextIO

    @property
    def folder(self) -> Path:
        return Path(self.job.config.output_dir or "").expanduser()

    def open(self) -> None:
        """Refuses what could give no verdict, and says how long the rest will take."""
        workers = self.workers
        log.info("Checking the data, and estimating the time.")
        with only_errors_logged():  # the runs say all of this again
            config = workers.on_main(self._checked_config)
            self.pool, n_held_out = workers.on_main(partial(self._read_data, config))
        if first := workers.on_main(partial(self._finished, "job", 0)):
            counts = self._count_runs(first)
            if not any(workers.on_main(partial(self._runs_left, counts)).values()):
                return self._print("All of the runs are finished already.")
        with only_errors_logged():
            estimate, _ = estimate_one(config, workers, trains=True)
        gc.collect()
        if not first:
            length = arms.Length(estimate.tokens_kept, estimate.epochs)
            counts = arms.count_runs(config, length, self.pool, config.compare.seeds)
        left = workers.on_main(partial(self._runs_left, counts))
        self._print(describe_duration(estimate, self.pool, n_held_out, counts, left))

    def run_arms(self) -> dict[str, Arm]:
        """The job comes first, since the controls follow the tokens that it really trains on."""
        config, results = self.job.config, {arm: Arm() for arm in arms.NAMES}
        self._add_run(results, "job", {})
        first = results["job"].runs[0]
        counts = self._count_runs(first)
        for arm, result in results.items():
            values = {} if arm == "job" else arms.control_values(config, arm, first, self.pool)
            values["model.revision"] = first.config.model.revision
            while len(result.runs) < counts[arm] and not result.error:
                self._add_run(results, arm, values)
        return results

    def write(self, results: dict[str, Arm]) -> None:
        content = compare_arms(self.job, results, self.held_out)
        file, page = self.folder / COMPARISON, self.folder / "report.html"
        with explain_failed_write(self.folder, "Make room there."), atomic_write(file) as tmp:
            tmp.write_text(json.dumps(content, indent=2) + "\n")
        write_page(page, "arms", content)
        self._print(f"\n{closing_lines(content)}\n\nPage: {page}\nFigures: {file}")

    def _add_run(self, results: dict[str, Arm], arm: str, values: dict[str, Any]) -> None:
        """Runs the arm's next seed. A control's failure is recorded, and the job's is raised."""
        workers, result = self.workers, results[arm]
        job = arms.arm_job(self.job, arm, len(result.runs), values)
        job = replace(
            job, number=sum(len(each.runs) + bool(each.error) for each in results.values())
        )
        folder, place = self.folder / str(job.subdir), f" ({job.subdir})"
        try:
            workers.on_main(partial(choose_folders, [job], multirun=True))
            # A run's closing lines only estimate the time of all rows, which is measured here.
            causes = run_in_sweep(self.run, job, place, folder, "train", workers, io.StringIO())
            if causes:
                raise UserError(causes[job.number])
            run = workers.on_main(partial(Run.open, folder))
            _require_same_inputs(run, results["job"].runs)
            result.add(run, *workers.on_main(lambda: self.held_out.scores(job.config, run)))
            log.info(f"{folder} has a held-out loss of {result.losses[-1].mean():.3f}.")
        except UserError as error:
            result.error = f"The run in {folder} has failed. {error}"
        gc.collect()
        if results["job"].error:
            raise UserError(f"There is no verdict. {result.error}")

    def _checked_config(self) -> Config:
        """Returns the config of the job's first run, unless the folder holds something else."""
        job, folder = arms.arm_job(self.job, "job", 0, {}), self.folder
        if not job.config.output_dir:
            return resolve(job, self.workers, None)
        read_run_json(folder, COMPARISON)  # it raises if a later release wrote that
        if not (folder / str(job.subdir)).exists():
            for name in COMPARISON, "report.html", "summary.json":
                if (folder / name).exists():
                    raise UserError(f"{folder} already holds a {name}. Choose another output_dir.")
        config = resolve(job, self.workers, folder / str(job.subdir))
        first = self._finished("job", 0)
        if first and first.is_done(config, "train"):
            # The number that the first run chose would pass for it, and not for the other runs.
            values, chosen = flatten(config), set(first.summary.auto) - set(auto_keys(Config))
            changes = [f"{k} was auto, and is now {values[k]}" for k in chosen if values[k] != AUTO]
            changes += filter(None, [data_change(first, config)])
            refuse_changes(changes, f"{first.path} holds a finished run")
        return config

    def _read_data(self, config: Config) -> tuple[arms.PoolSize, int]:
        if config.selection.target_path and not config.data.eval_path:
            raise UserError(
                "The job aims at selection.target_path, but its held-out rows are drawn from the "
                "whole pool, so the verdict would be on other tasks. Give some dozens of rows of "
                "the target's kind, which are not in the target, as data.eval_path."
            )
        plain = with_overrides(self.job.config, arms.plain_values(self.job.config))
        plain.data.holdout_by = config.data.holdout_by
        tokenizer = load_tokenizer(config.model)
        data = load_data(plain, tokenizer, Workers())
        if config.selection.plan:
            own, _ = load_data_and_plan(config, tokenizer, Workers())
            if own.pool.content_hash != data.pool.content_hash:
                raise UserError(
                    f"selection.plan={config.selection.plan} holds out other rows than the "
                    "controls would. Give the data.* keys that it was made with."
                )
        self.held_out = HeldOut.of(config, data, tokenizer)
        lengths = data.pool.lengths[~drop_reasons(None, data, plain.data).astype(bool)]
        return arms.PoolSize(len(lengths), int(lengths.sum())), len(data.held_out)

    def _finished(self, arm: str, index: int) -> Run | None:
        if not self.job.config.output_dir:
            return None
        run = Run.read(self.folder / arms.folder_name(arm, index))
        return run if run and run.summary.is_finished else None

    def _count_runs(self, first: Run) -> dict[str, int]:
        seeds = self.job.config.compare.seeds
        return arms.count_runs(first.config, arms.length_of(first), self.pool, seeds)

    def _runs_left(self, counts: dict[str, int]) -> dict[str, int]:
        return {
            arm: sum(not self._finished(arm, index) for index in range(count))
            for arm, count in counts.items()
        }

    def _print(self, text: str) -> None:
        if self.workers.is_main:
            print(printable(text), file=self.stdout, flush=True)


def _require_same_inputs(run: Run, earlier: list[Run]) -> None:
    """The model or the data may have been replaced between two runs."""

    def inputs(run: Run) -> tuple[str, ...]:
        summary = run.summary
        return summary.inputs["model"], summary.inputs["data"], summary.data["held_out_hash"]

    if earlier and inputs(run) != inputs(earlier[0]):
        raise UserError(
            f"It had another model or other rows than {earlier[0].path}. Choose another output_dir."
        )
