"""Scores from lm-evaluation-harness: the paper's medical suite, and any other task."""

import difflib
import json
import logging
import os
import statistics
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import lm_eval.evaluator
import yaml
from lm_eval.models.huggingface import HFLM
from lm_eval.tasks import TaskManager
from lm_eval.utils import handle_non_serializable

from cluster_ds.config import EvaluateConfig
from cluster_ds.console import log
from cluster_ds.distributed.failure_messages import out_of_memory
from cluster_ds.errors import UserError, first_line
from cluster_ds.evaluation.eval_model import EvalModel
from cluster_ds.evaluation.opening import not_finite_cause
from cluster_ds.evaluation.suites import is_task_file
from cluster_ds.files import atomic_write

# The harness would run git, whose "fatal: not a git repository" looks like an error in cluster_ds.
lm_eval.evaluator.get_git_commit_hash = lambda: None

_REPLACED_TASKS = Path(__file__).with_name("lm_eval_tasks")
_MMLU = ("anatomy", "clinical_knowledge", "college_medicine", "medical_genetics")
# The paper's four columns, and the harness's tasks behind each.
MEDICAL = {
    "medmcqa": ["medmcqa"],
    "medqa": ["medqa_4options"],
    "mmlu": [f"mmlu_{subject}" for subject in (*_MMLU, "professional_medicine")],
    "pubmedqa": ["pubmedqa"],
}


class Harness:
    """Runs the harness's tasks. It looks all of them up first, so a wrong name fails early."""

    def __init__(self, suites: list[str], settings: EvaluateConfig, verbose: bool) -> None:
        logging.getLogger("lm_eval").setLevel(logging.INFO if verbose else logging.ERROR)
        self._settings, self._verbose = settings, verbose
        self._specs = {suite: _specs_of(suite) for suite in suites}
        names = {s for specs in self._specs.values() for s in specs if not is_task_file(s)}
        folders = [_REPLACED_TASKS]  # a task in a later folder replaces one of the same name
        folders += [Path(settings.include_path).expanduser()] if settings.include_path else []
        files = [Path(s) for specs in self._specs.values() for s in specs if is_task_file(s)]
        has_group = any("group" in _read_task_file(file) for file in files)
        # Indexing the built-in tasks takes about 15 seconds, so do it only if one may be needed.
        self._manager = TaskManager(include_path=folders, include_defaults=False)
        if has_group or not names <= set(self._manager.all_subtasks):
            self._manager = TaskManager(include_path=folders)
        for name in sorted(names - set(self._manager.all_tasks)):
            known = ["loss", "answers", "medical", "code", *self._manager.all_tasks]
            near = difflib.get_close_matches(name, known, n=3)
            raise UserError(
                f"suite={name} is not loss, answers, medical, code or a task of the harness. "
                + (f"Did you mean {' or '.join(near)}?" if near else "`lm-eval ls tasks` has all.")
            )

    def score(self, suite: str, eval_model: EvalModel, folder: Path) -> tuple[str, dict[str, Any]]:
        """Runs one suite, and returns the name to store its scores under and the scores."""
        settings, specs = self._settings, self._specs[suite]
        name = Path(suite).resolve().stem if is_task_file(suite) else suite
        self._require_code_allowed(suite, specs)
        log.info(f"Scoring {name} with lm-evaluation-harness.")
        batch_size = settings.batch_size or (8 if eval_model.workers.device.type == "cuda" else 1)
        plain, tokenizer = eval_model.model().unpacked(), eval_model.tokenizer.backend
        model = HFLM(plain, tokenizer=tokenizer, batch_size=batch_size)
        with (
            _task_errors_as_user_errors(suite),
            _model_warnings(self._verbose) as warnings,
            plain.register_forward_hook(partial(_refuse_nan, eval_model.config.model.dtype)),
        ):
            outcome = lm_eval.simple_evaluate(
                model,
                tasks=specs,
                task_manager=self._manager,
                num_fewshot=settings.fewshot,
                limit=settings.limit,
                log_samples=False,
                confirm_run_unsafe_code=settings.allow_code,
            )
        with atomic_write(folder / f"{name}.json") as tmp:
            tmp.write_text(json.dumps(outcome, indent=2, default=handle_non_serializable))
        counts = {task: n["effective"] for task, n in outcome["n-samples"].items()}
        results, notes = outcome["results"], []
        if any("truncat" in warning.lower() for warning in warnings):
            notes.append(
                f"The harness cut the start off prompts that overflow the model's context of "
                f"{model.max_length:,} tokens."
            )
        if settings.fewshot and (fixed := [t for t in counts if outcome["n-shot"].get(t) == 0]):
            notes.append(
                f"fewshot={settings.fewshot} does not apply to {', '.join(fixed)}: the harness "
                "keeps a task's own num_fewshot of 0."
            )
        return name, {
            "scores": _medical(results, counts) if suite == "medical" else _every_metric(results),
            "rows": sum(counts.values()),
            "fewshot": outcome["n-shot"],
            "notes": notes,
            "harness": f"lm_eval {version('lm_eval')}",
        }

    def _require_code_allowed(self, suite: str, specs: list[str]) -> None:
        """Raises if a task runs model-written code and `allow_code` is not set.

        The harness checks this too late: some tasks run code as soon as they are loaded.
        """
        if self._settings.allow_code:
            os.environ.setdefault("HF_ALLOW_CODE_EVAL", "1")
            return
        index = self._manager.task_index
        for spec in specs:
            config = _read_task_file(Path(spec)) if is_task_file(spec) else index[spec].cfg
            if (config or {}).get("unsafe_code"):
                raise _unsafe_code_error(suite)


def _specs_of(suite: str) -> list[str]:
    """Returns the task names or the paths of the task files that make up a suite."""
    if suite == "medical":
        return [task for tasks in MEDICAL.values() for task in tasks]
    if not is_task_file(suite):
        return [suite]
    path = Path(suite).expanduser().resolve()
    files = (
        sorted([*path.glob("[!_.]*.yaml"), *path.glob("[!_.]*.yml")]) if path.is_dir() else [path]
    )
    if not files:
        raise UserError(f"suite={suite} holds no task. A task is a .yaml file of the harness.")
    return list(map(str, files))


def _read_task_file(path: Path) -> dict[str, Any]:
    """Parses a task's YAML file, without importing the functions that it names."""
    from lm_eval.tasks._yaml_loader import load_yaml

    try:
        config = load_yaml(path, resolve_func=False)
    except (OSError, ValueError, yaml.YAMLError) as error:
        reason = " ".join(str(error).split())
        raise UserError(
            f"{path} cannot be read as a task: {reason}. Correct it, and save it as UTF-8."
        ) from None
    if not {"task", "group"} & config.keys():
        raise UserError(f"{path} names no task. Add a line such as `task: my_task`.")
    return config


def _refuse_nan(dtype: str, model: Any, inputs: Any, output: Any) -> None:
    """The harness would take the first choice wherever the logits are NaN, and score that."""
    if output.logits.max().isnan():
        raise UserError(
            f"The model's logits are not finite, so it gets no score. {not_finite_cause(dtype)}"
        )


def _unsafe_code_error(suite: str) -> UserError:
    return UserError(
        f"suite={suite} runs the programs that the model writes, in no sandbox. "
        "To allow that, set allow_code=true."
    )


@contextmanager
def _model_warnings(verbose: bool) -> Iterator[list[str]]:
    """Collects what the harness's model logs, which is its only sign of a truncated prompt."""
    logger, messages = logging.getLogger(HFLM.__module__), []

    def collect(record: logging.LogRecord) -> bool:
        if record.levelno == logging.WARNING:
            messages.append(record.getMessage())
        return verbose or record.levelno > logging.WARNING

    logger.setLevel(logging.INFO)
    logger.addFilter(collect)
    try:
        yield messages
    finally:
        logger.removeFilter(collect)
        logger.setLevel(logging.NOTSET)


@contextmanager
def _task_errors_as_user_errors(suite: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # a task's data, templates and code may raise anything
        if isinstance(error, UserError) or out_of_memory(error):
            raise
        if "confirm_run_unsafe_code" in str(error) or "HF_ALLOW_CODE_EVAL" in str(error):
            raise _unsafe_code_error(suite) from None
        if "Dataset scripts are no longer supported" in str(error):
            raise UserError(
                f"The data of suite={suite} needs a loading script, which `datasets` no longer "
                "runs. Put a task of the same name in include_path that reads plain files, such "
                "as those on the data set's branch refs/convert/parquet."
            ) from None
        raise UserError(
            f"The harness cannot run suite={suite}: {type(error).__name__}: "
            f"{first_line(error).rstrip('.')}. Check the task's file and that its data can be "
            "reached; include_path names a folder of tasks that replace the harness's own."
        ) from None


def _medical(results: dict[str, Any], counts: dict[str, int]) -> dict[str, float]:
    """Returns the paper's four columns, their average, and the accuracy of each MMLU subject.

    The MMLU column is the accuracy over all the questions of its five subjects.
    """
    accuracy = {task: results[task].get("acc,none") for task in counts}
    if missing := [task for task, value in accuracy.items() if value is None]:
        raise UserError(f"The task {missing[0]} reports no acc. Add that to its metric_list.")
    columns = {
        name: statistics.fmean([accuracy[t] for t in tasks], [counts[t] for t in tasks])
        for name, tasks in MEDICAL.items()
    }
    subjects = {task: accuracy[task] for task in MEDICAL["mmlu"]}
    return {"average": statistics.fmean(columns.values()), **columns, **subjects}


def _every_metric(results: dict[str, Any]) -> dict[str, float]:
    """Flattens the harness's results, whose keys are `metric,filter`, into named scores."""
    scores = {}
    for task, metrics in results.items():
        prefix = f"{task}/" if len(results) > 1 else ""
        for key, value in metrics.items():
            if "," in key and isinstance(value, int | float):
                scores[prefix + key.removesuffix(",none").replace(",", "/")] = float(value)
    return scores
