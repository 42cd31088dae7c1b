"""HumanEval(+) and MBPP(+): generates the answers, and has EvalPlus test them in a subprocess."""

import inspect
import json
import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
from evalplus.config import DEFAULT_MIN_TIME_LIMIT
from evalplus.provider.base import DecoderBase

from cluster_ds.config import EvaluateConfig
from cluster_ds.console import log, progress
from cluster_ds.errors import UserError, first_line
from cluster_ds.evaluation import evalplus_runner
from cluster_ds.evaluation.eval_model import EvalModel
from cluster_ds.evaluation.evalplus_prompts import CodePrompts
from cluster_ds.evaluation.evalplus_runner import BENCHMARKS
from cluster_ds.files import atomic_write
from cluster_ds.models.generation import Generator

# The model's programs inherit only these variables, which hold no API key or token.
_VARIABLES_PASSED_ON = ("PATH", "HOME", "LANG", "TMPDIR", "PYTHONPATH", "XDG_CACHE_HOME")

Problems = dict[str, dict[str, Any]]


def load_problems(limit: int | None) -> dict[str, Problems]:
    """Returns each benchmark's first `limit` problems.

    EvalPlus downloads them once, unless its environment variables name local files.
    """
    found = {}
    for name, benchmark in BENCHMARKS.items():
        try:
            problems = benchmark.problems()
            if not problems:
                raise ValueError("there are none")
            lacking = {"prompt", "entry_point"} - set.intersection(*map(set, problems.values()))
            if lacking:
                raise ValueError(f"a problem has no {lacking.pop()}")
        except (OSError, ValueError, LookupError, TypeError, AssertionError) as error:
            raise UserError(
                f"EvalPlus cannot load the {name} problems: {first_line(error).rstrip('.')}. "
                f"Check the network, or set {benchmark.env_var} to its JSON Lines file, unchanged."
            ) from None
        found[name] = dict(list(problems.items())[:limit])
    return found


def score_code(
    eval_model: EvalModel, settings: EvaluateConfig, benchmarks: dict[str, Problems], folder: Path
) -> dict[str, Any]:
    """Returns each benchmark's pass@1, and saves the answers and their results in `folder`."""
    assert settings.allow_code
    config = eval_model.config
    prompts = CodePrompts(config.data, eval_model.tokenizer, is_tuned=bool(eval_model.source))
    notes = list(setting_differences(settings, config.model.dtype))
    scores: dict[str, float] = {}
    for name, problems in benchmarks.items():
        answers, differences = _answers(eval_model, settings, prompts, name, problems)
        notes += differences
        samples = folder / f"{name}.jsonl"
        _write(samples, [{"task_id": task, "solution": text} for task, text in answers.items()])
        log.info(f"Running {len(answers):,} programs against the tests of {name}.")
        checked = _check(name, samples, settings)
        _write(samples, checked)
        passed = np.array(
            [[c[f"{part}_status"] == "pass" for part in ("base", "plus")] for c in checked]
        )
        scores |= {name: passed[:, 0].mean(), f"{name}_plus": passed.all(1).mean()}
    return {
        "scores": {"average": statistics.fmean(scores.values()), **scores},
        "rows": sum(map(len, benchmarks.values())),
        "template": prompts.template_name,
        "notes": list(dict.fromkeys(notes)),
        "max_new_tokens": settings.max_new_tokens,
        "harness": f"evalplus {version('evalplus')}",
    }


def _answers(
    eval_model: EvalModel,
    settings: EvaluateConfig,
    prompts: CodePrompts,
    name: str,
    problems: Problems,
) -> tuple[dict[str, str], list[str]]:
    """Returns a program for each problem, and notes on where they differ from EvalPlus's."""
    model, stop_strings = eval_model.model().unpacked(), prompts.stop_strings(name)
    generate = Generator(model, eval_model.tokenizer, prompts.stop_ids(), stop_strings)
    texts = [problem["prompt"] for problem in problems.values()]
    ids = list(map(prompts.ids, texts))
    with progress(f"Answering {name}", len(ids), "problems") as bar:
        answers = generate(ids, settings.max_new_tokens, settings.batch_size or 8, bar.update)

    notes = [note for text in texts for note in prompts.differences(text)]
    if cut_off := sum(
        generate.room_after(prompt) < settings.max_new_tokens and not answer.stopped
        for prompt, answer in zip(ids, answers, strict=True)
    ):
        notes.append(
            f"The model's context of {eval_model.tokenizer.context_length:,} tokens cut off "
            f"{cut_off} of the {name} answers."
        )
    programs = map(prompts.program, texts, (answer.text for answer in answers))
    return dict(zip(problems, programs, strict=True)), notes


def setting_differences(settings: EvaluateConfig, dtype: str) -> Iterator[str]:
    """Yields a sentence for each setting that is not the default of EvalPlus's own command."""
    defaults = inspect.signature(DecoderBase).parameters
    for key, ours, theirs in (
        ("max_new_tokens", settings.max_new_tokens, defaults["max_new_tokens"].default),
        ("model.dtype", dtype, defaults["dtype"].default),
        ("test_seconds", settings.test_seconds, DEFAULT_MIN_TIME_LIMIT),
    ):
        if ours != theirs:
            yield f"{key}={ours}, where EvalPlus has {theirs}."
    yield (
        f"A program may add {settings.memory_gb:g} GB to its process (memory_gb). "
        "EvalPlus allows the whole process 4 GiB."
    )
    for name, benchmark in BENCHMARKS.items():
        if os.environ.get(benchmark.env_var):
            yield f"The {name} problems are those of {benchmark.env_var}."


def _check(name: str, samples: Path, settings: EvaluateConfig) -> list[dict[str, Any]]:
    """Runs `evalplus_runner` on the file `samples`, and returns each sample's result."""
    env = {key: os.environ[key] for key in _VARIABLES_PASSED_ON if key in os.environ}
    env |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    if override := os.environ.get(variable := BENCHMARKS[name].env_var):
        env[variable] = str(Path(override).resolve())
    with tempfile.TemporaryDirectory() as scratch:
        outcome = Path(scratch, "outcome.json")
        arguments = [name, samples.resolve(), outcome, settings.test_seconds, settings.memory_gb]
        command = [sys.executable, "-m", evalplus_runner.__name__, *map(str, arguments)]
        quiet: Any = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
        exit_code = subprocess.run(command, cwd=scratch, env=env, check=False, **quiet).returncode
        checked = json.loads(outcome.read_text()) if outcome.exists() else f"exit code {exit_code}"
    if isinstance(checked, str):
        raise UserError(
            f"EvalPlus could not check the {name} answers: {checked}. They are kept in {samples}. "
            f"Check the problems' file, and that memory_gb={settings.memory_gb:g} is free."
        )
    return checked


def _write(path: Path, samples: list[dict[str, Any]]) -> None:
    with atomic_write(path) as tmp:
        tmp.write_text("".join(json.dumps(sample) + "\n" for sample in samples))
