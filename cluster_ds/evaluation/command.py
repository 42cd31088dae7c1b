"""`cluster-ds evaluate`, and the evaluation that a training job can end with."""

import math
import shlex
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

from cluster_ds.config import Config, EvaluateConfig, ScoringConfig
from cluster_ds.config.overrides import as_override
from cluster_ds.config.validation import check_settings
from cluster_ds.console import quiet_libraries
from cluster_ds.errors import UserError, combine_problems
from cluster_ds.evaluation.opening import (
    can_do_without_pool,
    explain_failed_write,
    explain_out_of_memory,
    open_run_or_model,
    require_data,
)
from cluster_ds.evaluation.request import request_for
from cluster_ds.evaluation.suites import HELD_OUT_SUITES, is_harness, suite_problems, suites_of
from cluster_ds.reporting.report_html.command import try_report
from cluster_ds.reporting.terminal_tables import scores_table
from cluster_ds.run_dir.folder import RunFolder, as_value, create_default_folder
from cluster_ds.run_dir.run import Run
from cluster_ds.run_dir.scores import ScoreFile
from cluster_ds.run_summary import RunSummary

if TYPE_CHECKING:
    from cluster_ds.distributed.watchdog import Watchdog
    from cluster_ds.distributed.workers import Workers
    from cluster_ds.evaluation.eval_model import EvalModel

_LESS_MEMORY = "Lower batch_size or train.micro_batch_tokens."


def evaluate(
    settings: ScoringConfig, shared: dict[str, Any], watchdog: "Watchdog | None" = None
) -> None:
    """A process that was started as one of several workers passes its `watchdog`."""
    config, source = check_request(settings, shared)
    with quiet_libraries(config.verbose) as stdout:
        from cluster_ds.distributed.cpu_setup import tune_cpu
        from cluster_ds.distributed.workers import Workers, join_workers

        if watchdog is None:
            tune_cpu(local_workers=1)
        with join_workers(watchdog) if watchdog else nullcontext(Workers()) as workers:
            if config.output_dir:
                folder = Path(config.output_dir).expanduser()
            else:
                folder = source.path if source else workers.on_main(create_default_folder)
            _score(settings, config, source, folder, workers, stdout)


def check_request(settings: ScoringConfig, shared: dict[str, Any]) -> tuple[Config, Run | None]:
    """Returns the configuration and the weights to score, or raises. It loads nothing slow."""
    settings.suite = settings.suite or "loss"
    check_settings(settings, shared)
    if problems := list(suite_problems(settings)):
        raise combine_problems(problems)
    config, source = open_run_or_model(settings, shared, "evaluate")
    if (shared.get("workers") or 1) > 1 and "answers" not in suites_of(settings):
        raise UserError("Only suite=answers runs on several workers. Leave workers out.")
    if set(HELD_OUT_SUITES) & set(suites_of(settings)):
        require_data(config, only_held_out=can_do_without_pool(config, source))
    return config, source


def evaluate_after_training(config: Config, workers: "Workers", stdout: TextIO) -> None:
    """Scores a finished run, skipping what was scored alike before. Every worker calls this."""
    source = workers.on_main(lambda: Run.open(Path(config.output_dir or "").expanduser()))
    settings = replace(config.evaluate)
    settings.suite = workers.on_main(lambda: missing_suites(config, source))
    try:
        if settings.suite:
            source = workers.on_main(source.with_weights)
            _score(settings, scoring_config(config, source), source, source.path, workers, stdout)
    except UserError as error:
        retry = _evaluate_command(source, settings)
        raise UserError(f"{error}\nThe model is saved. To score it: {retry}") from None


def scoring_config(config: Config, source: Run) -> Config:
    scoring = replace(source.local_config(base=None), model=config.model, wandb=config.wandb)
    scoring.cache_dir, scoring.verbose = config.cache_dir, config.verbose
    return scoring


def missing_suites(config: Config, source: Run) -> list[str]:
    """Returns the suites of a job's `config` on which its run has not been scored as it asks."""
    settings, scoring = config.evaluate, scoring_config(config, source)
    stored = ScoreFile(source.path).read()  # the report would get the old `source.scores` again
    done = [
        entry["asked"]
        for name, entry in stored.items()
        if not (name == "loss" and entry["scores"]["loss"] is None)  # that job fails again
    ]
    return [s for s in suites_of(settings) if request_for(s, settings, scoring, source) not in done]


def _evaluate_command(source: Run, settings: EvaluateConfig) -> str:
    defaults = asdict(EvaluateConfig())
    given = [f"{k}={as_override(v)}" for k, v in asdict(settings).items() if v != defaults[k]]
    return shlex.join(["cluster-ds", "evaluate", f"run={as_value(source.path)}", *given])


def _score(
    settings: EvaluateConfig,
    config: Config,
    source: Run | None,
    folder: Path,
    workers: "Workers",
    stdout: TextIO,
) -> None:
    """Runs the suites, and stores and prints each suite's scores as soon as it finishes.

    All workers share `answers`. Rank 0 runs the other suites alone.
    """
    from cluster_ds.evaluation.eval_model import EvalModel
    from cluster_ds.models.hub import fetch_on_each_node

    suites = suites_of(settings)
    asked = workers.on_main(lambda: {s: request_for(s, settings, config, source) for s in suites})
    file = ScoreFile(folder, source.checkpoint.path.name if source and source.checkpoint else None)
    eval_model = EvalModel.on_local_device(config, source)
    scored, start = [], time.perf_counter()

    def explained(function: Callable[..., Any], *arguments: Any) -> Any:
        with explain_failed_write(folder, "Set output_dir."), explain_out_of_memory(_LESS_MEMORY):
            return function(*arguments)

    def store(results: Iterable[tuple[str, str, dict[str, Any]]]) -> None:
        nonlocal start
        for suite, name, entry in results:
            seconds, start = time.perf_counter() - start, time.perf_counter()
            entry = {**entry, "seconds": seconds, "asked": asked[suite]}
            file.add(name, entry)
            scored.append(name)
            print(f"\n{scores_table(name, entry)}", file=stdout, flush=True)
            if suite == "loss" and not math.isfinite(entry["scores"]["loss"]):
                raise UserError(entry["notes"][0])

    try:
        run_id = source.summary.id if source else None
        workers.on_main(lambda: explained(file.claim_for, config.model.name, run_id))
        if source is None:  # so that every worker loads the same commit
            config.model = fetch_on_each_node(config.model, workers)
        if "answers" in suites:
            from cluster_ds.evaluation.answers_suite import score_answers

            entry = explained(score_answers, eval_model, settings, file.details, workers)
            workers.on_main(lambda: explained(store, [("answers", "answers", entry)]))
        others = [suite for suite in suites if suite != "answers"]
        results = _run_suites(others, settings, eval_model, file.details)
        workers.on_main(lambda: explained(store, results))
    finally:
        if scored:
            _publish(config, source, folder)
    if workers.is_main:
        print(f"\nThe scores are in {file.path}", file=stdout, flush=True)


def _run_suites(
    suites: list[str], settings: EvaluateConfig, eval_model: "EvalModel", details: Path
) -> Iterator[tuple[str, str, dict[str, Any]]]:
    """Yields each suite, the name that it is stored under, and its scores."""
    if "code" in suites:
        from cluster_ds.evaluation.evalplus_suite import load_problems, score_code

        problems = load_problems(settings.limit)
    if tasks := list(filter(is_harness, suites)):
        from cluster_ds.evaluation.lm_eval_suite import Harness

        harness = Harness(tasks, settings, eval_model.config.verbose)

    for suite in suites:
        if suite == "loss":
            from cluster_ds.evaluation.loss_suite import score_loss

            yield suite, suite, score_loss(eval_model, settings)
        elif suite == "code":
            yield suite, suite, score_code(eval_model, settings, problems, details)
        else:
            yield suite, *harness.score(suite, eval_model, details)


def _publish(config: Config, source: Run | None, folder: Path) -> None:
    """Logs the scores to the trackers and, for a run, rewrites its report.

    A checkpoint's scores are not published, because its run may still be training.
    """
    from cluster_ds.tracking.trackers import add_to_run

    if source is None:
        summary = RunSummary(
            status="finished", id=uuid.uuid4().hex[:12], role={"command": "evaluate"}
        )
        add_to_run(Run(RunFolder(folder), config, summary), config.wandb, {})
    elif not source.checkpoint and folder.resolve() == source.path.resolve():
        add_to_run(source, config.wandb, {})
        try_report([source], folder)
