"""`cluster-ds evaluate`, and the evaluation that a training job can end with."""

import time
import uuid
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any, TextIO

from cluster_ds.config import Config, EvaluateConfig, ScoringConfig, flatten, with_overrides
from cluster_ds.config.validation import value_problems
from cluster_ds.console import quiet_libraries, start_log
from cluster_ds.data.sources.paths import missing_path_problems
from cluster_ds.distributed.failure_messages import disk_is_full, out_of_memory
from cluster_ds.errors import UserError, combine_problems
from cluster_ds.evaluation.suites import is_harness, suite_problems, suites_of
from cluster_ds.reporting.report_html.command import try_report
from cluster_ds.reporting.terminal_tables import scores_table
from cluster_ds.run_dir.find_weights import SavedWeights
from cluster_ds.run_dir.folder import create_default_folder
from cluster_ds.run_dir.reader import StoredRun
from cluster_ds.run_dir.scores import ScoreFile

# `cluster-ds evaluate` also accepts these training keys, with the same meaning.
SHARED_KEYS = [
    key
    for key in flatten(Config())
    if key.startswith(("model.", "data.", "wandb."))
    or key in ("train.micro_batch_tokens", "output_dir", "cache_dir", "verbose")
]


def evaluate(settings: ScoringConfig, shared: dict[str, Any]) -> None:
    """Runs `cluster-ds evaluate`. `shared` holds the user's overrides of `SHARED_KEYS`."""
    start_log(is_main=True)
    settings.suite = settings.suite or "loss"
    if bool(settings.run) == ("model.name" in shared):
        raise UserError(
            "Name either a run or a model: cluster-ds evaluate run=DIR, or model.name=NAME. "
            "If a run's base model has moved, give it with base=FOLDER."
        )
    requested = with_overrides(Config(evaluate=settings), shared)
    problems = [text.removeprefix("evaluate.") for text in value_problems(requested)]
    if problems := problems or list(suite_problems(settings)):
        raise combine_problems(problems)

    source = (
        SavedWeights.find(settings.run, settings.checkpoint, "evaluate") if settings.run else None
    )
    config = with_overrides(source.local_config(settings.base) if source else Config(), shared)
    if "loss" in suites_of(settings):
        for key in ("data.path", "data.eval_path"):
            for problem in missing_path_problems(key, flatten(config)[key]):
                raise UserError(f"{problem} If it has moved, give {key} again.")
    if config.output_dir:
        folder = Path(config.output_dir).expanduser()
    else:
        folder = source.folder.path if source else create_default_folder()
    with quiet_libraries(config.verbose) as stdout:
        from cluster_ds.distributed.cpu_setup import tune_cpu

        tune_cpu(local_workers=1)
        _score(settings, config, source, folder, stdout)


def evaluate_after_training(config: Config, stdout: TextIO) -> None:
    """Scores a finished run, skipping suites that it has scores for. Only rank 0 calls this."""
    source = SavedWeights.find(config.output_dir, None, "evaluate")
    eval_config = source.local_config(base=None)
    eval_config.model, eval_config.wandb, eval_config.verbose = (
        config.model,
        config.wandb,
        config.verbose,
    )
    eval_config.cache_dir, settings = config.cache_dir, EvaluateConfig(**asdict(config.evaluate))
    done = [entry["asked"] for entry in ScoreFile(source.folder.path).read().values()]
    settings.suite = [s for s in suites_of(settings) if _asked(s, settings) not in done]
    try:
        if settings.suite:
            _score(settings, eval_config, source, source.folder.path, stdout)
    except UserError as error:
        retry_command = f"cluster-ds evaluate run={source.folder.path}"
        raise UserError(f"{error}\nThe model is saved. To score it: {retry_command}") from None


def _score(
    settings: EvaluateConfig,
    config: Config,
    source: SavedWeights | None,
    folder: Path,
    stdout: TextIO,
) -> None:
    """Runs the suites, and stores and prints each suite's scores as soon as it finishes."""
    file = ScoreFile(folder, source.checkpoint.path.name if source and source.checkpoint else None)
    scored = {}
    try:
        file.claim_for(config.model.name, source.summary["id"] if source else None)
        start = time.perf_counter()
        for suite, name, entry in _run_suites(settings, config, source, file.details):
            seconds, start = time.perf_counter() - start, time.perf_counter()
            scored[name] = {**entry, "seconds": seconds, "asked": _asked(suite, settings)}
            file.add(name, scored[name])
            print(f"\n{scores_table(name, scored[name])}", file=stdout, flush=True)
    except Exception as error:
        if out_of_memory(error):
            raise UserError(
                "Memory ran out. Lower batch_size or train.micro_batch_tokens."
            ) from None
        if not isinstance(error, UserError) and (isinstance(error, OSError) or disk_is_full(error)):
            raise UserError(f"{folder} cannot be written: {error}. Set output_dir.") from None
        raise
    finally:
        if scored:
            _publish(config, source, folder, file)
    print(f"\nThe scores are in {file.path}", file=stdout, flush=True)


def _run_suites(
    settings: EvaluateConfig, config: Config, source: SavedWeights | None, details: Path
) -> Iterator[tuple[str, str, dict[str, Any]]]:
    """Yields each suite, the name that it is stored under, and its scores."""
    from cluster_ds.evaluation.eval_model import EvalModel

    suites, eval_model = suites_of(settings), EvalModel.on_local_device(config, source)
    if "code" in suites:
        from cluster_ds.evaluation.evalplus_suite import load_problems, score_code

        problems = load_problems(settings.limit)
    if tasks := list(filter(is_harness, suites)):
        from cluster_ds.evaluation.lm_eval_suite import Harness

        harness = Harness(tasks, settings, config.verbose)

    for suite in suites:
        if suite == "loss":
            from cluster_ds.evaluation.loss_suite import score_loss

            yield suite, suite, score_loss(eval_model, settings)
        elif suite == "code":
            yield suite, suite, score_code(eval_model, settings, problems, details)
        else:
            yield suite, *harness.score(suite, eval_model, details)


def _asked(suite: str, settings: EvaluateConfig) -> dict[str, Any]:
    """Returns the request that is stored with the scores, by which a repeat is recognised."""
    return {"suite": suite, "limit": settings.limit, "fewshot": settings.fewshot}


def _publish(config: Config, source: SavedWeights | None, folder: Path, file: ScoreFile) -> None:
    """Logs the scores to wandb and, for a run, rewrites its report.

    A checkpoint's scores are not published, because its run may still be training.
    """
    from cluster_ds.tracking.wandb_run import JobLabel, WandbRun, add_to_run

    if source is None:
        tracker = WandbRun(config, folder, uuid.uuid4().hex[:12], JobLabel("evaluate"))
        tracker.log(file.flat(), 0)
        tracker.finish({"status": "finished"})
    elif not source.checkpoint and folder.resolve() == source.folder.path.resolve():
        run = StoredRun(source.folder, source.config, source.summary)
        add_to_run(run, config.wandb, {})
        try_report([run], folder)
