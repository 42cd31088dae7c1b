"""`cluster-ds evaluate`, and the evaluation that a training job can end with."""

import time
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

from cluster_ds.config import Config, EvaluateConfig, ScoringConfig, flatten, with_overrides
from cluster_ds.config.validation import value_problems
from cluster_ds.console import quiet_libraries, start_log
from cluster_ds.data.sources.paths import missing_path_problems
from cluster_ds.distributed.failure_messages import disk_is_full, out_of_memory
from cluster_ds.errors import UserError, combine_problems
from cluster_ds.evaluation.suites import HELD_OUT_SUITES, is_harness, suite_problems, suites_of
from cluster_ds.reporting.report_html.command import try_report
from cluster_ds.reporting.terminal_tables import scores_table
from cluster_ds.run_dir.folder import RunFolder, create_default_folder
from cluster_ds.run_dir.run import Run
from cluster_ds.run_dir.scores import ScoreFile
from cluster_ds.run_summary import RunSummary

if TYPE_CHECKING:
    from cluster_ds.distributed.watchdog import Watchdog
    from cluster_ds.distributed.workers import Workers
    from cluster_ds.evaluation.eval_model import EvalModel

# `cluster-ds evaluate` also accepts these training keys, with the same meaning.
SHARED_KEYS = [
    key
    for key in flatten(Config())
    if key.startswith(("model.", "data.", "wandb."))
    or key in ("train.micro_batch_tokens", "train.share_prefixes")
    or key in ("output_dir", "cache_dir", "verbose", "workers")
]


def evaluate(
    settings: ScoringConfig, shared: dict[str, Any], watchdog: "Watchdog | None" = None
) -> None:
    """Runs `cluster-ds evaluate`. `shared` holds the user's overrides of `SHARED_KEYS`.

    A process that was started as one of several workers passes its `watchdog`.
    """
    if watchdog is None:
        start_log(is_main=True)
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
        Run.open_weights(settings.run, settings.checkpoint, "evaluate") if settings.run else None
    )
    config = with_overrides(source.local_config(settings.base) if source else Config(), shared)
    if (shared.get("workers") or 1) > 1 and "answers" not in suites_of(settings):
        raise UserError("Only suite=answers runs on several workers. Leave workers out.")
    if set(HELD_OUT_SUITES) & set(suites_of(settings)):
        for key in ("data.path", "data.eval_path"):
            for problem in missing_path_problems(key, flatten(config)[key]):
                raise UserError(f"{problem} If it has moved, give {key} again.")
    return config, source


def evaluate_after_training(config: Config, workers: "Workers", stdout: TextIO) -> None:
    """Scores a finished run, skipping suites that it has scores for. Every worker calls this."""
    source = workers.on_main(lambda: Run.open_weights(config.output_dir, None, "evaluate"))
    eval_config = source.local_config(base=None)
    eval_config.model, eval_config.wandb, eval_config.verbose = (
        config.model,
        config.wandb,
        config.verbose,
    )
    eval_config.cache_dir, settings = config.cache_dir, EvaluateConfig(**asdict(config.evaluate))
    stored = workers.on_main(ScoreFile(source.path).read)
    done = [entry["asked"] for entry in stored.values()]
    settings.suite = [s for s in suites_of(settings) if _asked(s, settings) not in done]
    try:
        if settings.suite:
            _score(settings, eval_config, source, source.path, workers, stdout)
    except UserError as error:
        retry_command = f"cluster-ds evaluate run={source.path}"
        raise UserError(f"{error}\nThe model is saved. To score it: {retry_command}") from None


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

    file = ScoreFile(folder, source.checkpoint.path.name if source and source.checkpoint else None)
    eval_model, suites = EvalModel.on_local_device(config, source), suites_of(settings)
    scored, start = [], time.perf_counter()

    def store(results: Iterable[tuple[str, str, dict[str, Any]]]) -> None:
        nonlocal start
        with _as_user_errors(folder):
            for suite, name, entry in results:
                seconds, start = time.perf_counter() - start, time.perf_counter()
                entry = {**entry, "seconds": seconds, "asked": _asked(suite, settings)}
                file.add(name, entry)
                scored.append(name)
                print(f"\n{scores_table(name, entry)}", file=stdout, flush=True)

    def claim() -> None:
        with _as_user_errors(folder):
            file.claim_for(config.model.name, source.summary.id if source else None)

    try:
        workers.on_main(claim)
        if "answers" in suites:
            from cluster_ds.evaluation.answers_suite import score_answers

            with _as_user_errors(folder):
                entry = score_answers(eval_model, settings, file.details, workers)
            workers.on_main(lambda: store([("answers", "answers", entry)]))
        others = [suite for suite in suites if suite != "answers"]
        workers.on_main(lambda: store(_run_suites(others, settings, eval_model, file.details)))
    finally:
        if scored:
            _publish(config, source, folder, file)
    if workers.is_main:
        print(f"\nThe scores are in {file.path}", file=stdout, flush=True)


@contextmanager
def _as_user_errors(folder: Path) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if out_of_memory(error):
            raise UserError(
                "Memory ran out. Lower batch_size or train.micro_batch_tokens."
            ) from None
        if not isinstance(error, UserError) and (isinstance(error, OSError) or disk_is_full(error)):
            raise UserError(f"{folder} cannot be written: {error}. Set output_dir.") from None
        raise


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


def _asked(suite: str, settings: EvaluateConfig) -> dict[str, Any]:
    """Returns the request that is stored with the scores, by which a repeat is recognised."""
    asked = {"suite": suite, "limit": settings.limit, "fewshot": settings.fewshot}
    if suite == "code":
        # Stored scores without `prompt` come from other wording, and must not pass for these.
        limits = ("max_new_tokens", "test_seconds", "memory_gb")
        asked |= {"prompt": "evalplus", **{key: getattr(settings, key) for key in limits}}
    return asked


def _publish(config: Config, source: Run | None, folder: Path, file: ScoreFile) -> None:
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
