"""Runs docs/tutorial.md as it is written, on the real model, and compares what it prints.

Every `bash` and `python` block runs in turn, in a folder that holds only `examples/`. A `text`
block shows the output of the block before it. Its lines must be printed in that order, but others
may come between them, and `…` stands for any text within a line. Whole numbers must be equal, and
decimals close. Times, shares of a time and memory depend on the machine, and may have any value.
"""

import os
import re
import shutil
import sys
from dataclasses import dataclass

import pytest
from huggingface_hub import constants
from markdown_it import MarkdownIt

from tests.support import commands, forked
from tests.support.extent import slow

PAGE = (commands.CHECKOUT / "docs/tutorial.md").read_text(encoding="utf-8")
INTERPRETERS = {
    "bash": ["bash", "-euo", "pipefail", "-c"],
    "python": [sys.executable, "-c"],
}
# conftest.py goes offline and moves XDG_CACHE_HOME, but the model is worth keeping between runs.
ENVIRONMENT = {
    "HF_HUB_OFFLINE": None,
    "HF_HOME": constants.HF_HOME,
    "WANDB_MODE": "offline",
    "PATH": os.pathsep.join(
        [str(commands.SCRIPTS), os.environ["PATH"], f"{sys.prefix}/llama.cpp/bin"]
    ),
}
FETCH = """
import sys
from huggingface_hub import snapshot_download
try:
    snapshot_download(sys.argv[1], allow_patterns=["*.json", "*.safetensors", "*.txt"])
except Exception as error:
    print(f"{type(error).__name__}: {error}")
"""

_MEASUREMENT = re.compile(r"[\d.,]+ (s|min|h|GB)\b|\d+%(?= of (the time|an estimated))")
_DECIMAL = re.compile(r"(\d+\.\d+)")


@dataclass
class Step:
    language: str
    code: str
    shown: str = ""


def steps_of(page):
    steps = []
    for token in MarkdownIt().parse(page):
        if token.type == "fence" and token.info in INTERPRETERS:
            steps.append(Step(token.info, token.content))
        elif token.type == "fence" and token.info == "text":
            steps[-1].shown += token.content
    return steps


def is_same_line(shown, printed):
    shown, printed = (" ".join(_MEASUREMENT.sub("#", line).split()) for line in (shown, printed))
    parts = _DECIMAL.split(shown)
    pattern = _DECIMAL.pattern.join(re.escape(text).replace("…", ".*?") for text in parts[::2])
    match = re.fullmatch(pattern, printed)
    expected = pytest.approx([float(number) for number in parts[1::2]], rel=0.02, abs=0.02)
    return bool(match) and [float(number) for number in match.groups()] == expected


def first_missing_line(shown, printed):
    remaining = iter(printed.splitlines())
    for line in shown.splitlines():
        if line.strip("… ") and not any(is_same_line(line, other) for other in remaining):
            return line
    return None


def run(step, folder):
    """What the step prints to either stream, in the order in which a terminal would show it."""
    merged = ["bash", "-c", 'exec "$@" 2>&1', "-", *INTERPRETERS[step.language], step.code]
    return commands.execute(*merged, cwd=folder, env=ENVIRONMENT).stdout


@slow
def test_the_commands_print_what_the_page_shows(tmp_path):
    for model in set(re.findall(r"model\.name=([\w./-]+)", PAGE)):
        fetch = commands.execute(sys.executable, "-c", FETCH, model, cwd=tmp_path, env=ENVIRONMENT)
        if fetch.stdout:
            pytest.skip(f"{model} is not cached, and cannot be downloaded. {fetch.stdout}")
    (tmp_path / "examples").symlink_to(commands.CHECKOUT / "examples")
    steps = steps_of(PAGE.replace("8080", str(forked.free_port())))
    assert steps

    for step in steps:
        if "format=gguf" in step.code and not shutil.which(
            "convert_hf_to_gguf.py", path=ENVIRONMENT["PATH"]
        ):
            pytest.skip("llama.cpp is not installed, so the tutorial's last step did not run.")
        printed = run(step, tmp_path)
        missing = first_missing_line(step.shown, printed)
        assert missing is None, f"{step.code}\ndid not print\n{missing}\nbut\n{printed}"


@pytest.mark.parametrize(
    ("printed", "missing"),
    [
        ("Rows 32\nnoise\nLoss  2.51 in 11.2 min\nSaved /a/runs/b", None),
        ("Rows 33\nLoss 2.50 in 3.0 s\nSaved /a/runs/b", "Rows 32"),
        ("Rows 32\nLoss 2.70 in 3.0 s\nSaved /a/runs/b", "Loss 2.50 in 3.0 s"),
        ("Loss 2.50 in 3.0 s\nRows 32\nSaved /a/runs/b", "Loss 2.50 in 3.0 s"),
        ("Rows 32\nLoss 2.50 in 3.0 s\nSaved /a/runs/c", "Saved …/runs/b"),
    ],
)
def test_only_times_paths_and_rounding_may_differ(printed, missing):
    assert first_missing_line("Rows 32\n…\nLoss 2.50 in 3.0 s\nSaved …/runs/b", printed) == missing
