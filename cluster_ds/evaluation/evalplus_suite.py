"""HumanEval(+) and MBPP(+): generates the answers, and has EvalPlus test them in a subprocess."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
from evalplus.provider.utility import EOS, extra_eos_for_direct_completion

from cluster_ds.config import EvaluateConfig
from cluster_ds.console import log, progress
from cluster_ds.data.rows.conversation import Conversation
from cluster_ds.data.templates.rendered import Rendered
from cluster_ds.data.templates.template import Template
from cluster_ds.errors import UserError, first_line
from cluster_ds.evaluation.eval_model import EvalModel
from cluster_ds.evaluation.evalplus_runner import BENCHMARKS
from cluster_ds.files import atomic_write
from cluster_ds.models.generation import Generator

_INSTRUCTION = "Write a complete Python solution to this problem:\n```python\n{problem}\n```"
_RESPONSE_PREFIX, _FENCE = "```python\n", "\n```"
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
    template = Template(eval_model.config.data, eval_model.tokenizer.backend)
    scores: dict[str, float] = {}
    for name, problems in benchmarks.items():
        answers = _answers(eval_model, settings, template, name, problems)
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
        "template": template.name,
        "max_new_tokens": settings.max_new_tokens,
        "harness": f"evalplus {version('evalplus')}",
    }


def _answers(
    eval_model: EvalModel,
    settings: EvaluateConfig,
    template: Template,
    name: str,
    problems: Problems,
) -> dict[str, str]:
    """Generates a program for each problem.

    Without a template, the model completes the problem's code directly, as it does in EvalPlus.
    """
    tokenizer, is_completion = eval_model.tokenizer, template.name == "none"

    def encode(text: Rendered) -> tuple[np.ndarray, np.ndarray]:
        return next(tokenizer.encode([text], len(text.text) + 1))[0]

    codes = [problem["prompt"].strip() + "\n" for problem in problems.values()]
    instructions = (_INSTRUCTION.format(problem=code.strip()) for code in codes)
    texts = (
        [Rendered(c, []) for c in codes]
        if is_completion
        else [template.render_generation_prompt(a, _RESPONSE_PREFIX) for a in instructions]
    )

    # A chat template may end a turn with a token other than EOS. Render one turn to find it.
    exchange = Conversation()
    exchange.add("user", "a")
    exchange.add("assistant", "b")
    ids, trained = encode(template.render(exchange)[0])
    eos_ids = {tokenizer.backend.eos_token_id, int(ids[trained][-1])}
    stop_strings = [*EOS, *extra_eos_for_direct_completion(name)] if is_completion else [_FENCE]

    generate = Generator(eval_model.model().unpacked(), tokenizer, eos_ids, stop_strings)
    batch_size = settings.batch_size or 8
    prompts = [encode(text)[0] for text in texts]
    if unanswered := sum(generate.room_after(prompt) < 1 for prompt in prompts):
        log.warning(f"{unanswered} prompts fill the model's context, and count as failed.")
    with progress(f"Answering {name}", len(prompts), "problems") as bar:
        written = generate(prompts, settings.max_new_tokens, batch_size, bar.update)
    return {
        task: (code * is_completion + text).rstrip()
        for task, code, (text, _) in zip(problems, codes, written, strict=True)
    }


def _check(name: str, samples: Path, settings: EvaluateConfig) -> list[dict[str, Any]]:
    """Runs `evalplus_runner` on the file `samples`, and returns each sample's result."""
    env = {key: os.environ[key] for key in _VARIABLES_PASSED_ON if key in os.environ}
    env |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    if override := os.environ.get(variable := BENCHMARKS[name].env_var):
        env[variable] = str(Path(override).resolve())
    with tempfile.TemporaryDirectory() as scratch:
        outcome = Path(scratch, "outcome.json")
        arguments = [name, samples.resolve(), outcome, settings.test_seconds, settings.memory_gb]
        command = [
            sys.executable,
            "-m",
            "cluster_ds.evaluation.evalplus_runner",
            *map(str, arguments),
        ]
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
