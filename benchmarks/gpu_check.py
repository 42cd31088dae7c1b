"""Runs the GPU tests, and times cluster_ds beside TRL with Liger: `make gpu-check`.

It needs no network, and writes everything that it finds to one Markdown file. Without a GPU, it
takes the same steps on the CPU with tiny models.
"""

import argparse
import importlib.metadata
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch

from benchmarks import gpu
from benchmarks.support import harness
from benchmarks.support.random_models import LLAMA_1B, LLAMA_8B, save_random_model
from cluster_ds.errors import first_line

_TINY = {"vocab_size": 512, "hidden_size": 64, "intermediate_size": 128, "num_hidden_layers": 2}
_TINY |= {"num_attention_heads": 4, "num_key_value_heads": 2}
_LIBRARIES = ("torch", "triton", "transformers", "deepspeed", "peft", "trl", "liger-kernel")
_TEST_PROCESSES = 8
# TRL gets the largest packs that fit on a card of 80 GB, and smaller ones.
_CASES = {
    "1B in full": (LLAMA_1B, "none", ["fused-1", "fused-4"]),
    "8B with LoRA": (LLAMA_8B, "lora", ["fused-3", "fused-4"]),
}


def run_tests() -> tuple[bool, list[str]]:
    """Returns whether the GPU tests passed, and what pytest printed."""
    processes = min(_TEST_PROCESSES, os.cpu_count() or 1) if torch.cuda.is_available() else 0
    command = [sys.executable, "-m", "pytest", "tests/test_gpu.py", "--quiet", "--tb=short"]
    command += [f"--numprocesses={processes}", "--dist=worksteal", "-p", "no:benchmark"]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    return done.returncode == 0, ["```", (done.stdout + done.stderr).strip(), "```"]


def time_model(shape: dict[str, Any], peft: str, trl_settings: list[str]) -> list[str]:
    """Returns the table of a random Llama of this shape."""
    has_gpu = torch.cuda.is_available()
    with harness.scratch() as folder:
        harness.measure(_save, folder, shape if has_gpu else _TINY)
        job = gpu.Job(str(folder), peft, max_length=1024 if has_gpu else 32, steps=6)
        return gpu.compare(job, trl_settings)


def _save(folder: Path, shape: dict[str, Any]) -> tuple[float, None]:
    save_random_model(folder, "llama", shape, harness.device().type)
    return 0, None


def _versions() -> Iterator[str]:
    for name in _LIBRARIES:
        try:
            yield f"{name} {importlib.metadata.version(name)}"
        except importlib.metadata.PackageNotFoundError:
            yield f"no {name}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("gpu-check.md"), help="the file to write")
    out, start = parser.parse_args().out, time.perf_counter()
    os.environ.update(HF_HUB_OFFLINE="1", WANDB_MODE="disabled")

    def record(title: str, lines: list[str]) -> None:
        """Each part is written as it ends, so that an interrupted check keeps the earlier ones."""
        text = "\n".join([title, "", *lines, "", ""])
        print(text, end="", flush=True)
        with out.open("a", encoding="utf-8") as file:
            file.write(text)

    out.write_text("")
    lines = [f"{', '.join(_versions())}."]
    if not torch.cuda.is_available():
        lines.append("There is no GPU, so its tests are skipped, and the models are tiny.")
    record("# GPU check", lines)
    is_sound, printed = run_tests()
    record("## Tests", printed)
    for title, case in _CASES.items():
        try:
            record(f"## {title}", time_model(*case))
        except Exception as error:  # whatever it is, the other model may still run
            is_sound = False
            record(f"## {title}", [f"It failed: {type(error).__name__}: {first_line(error)}"])
    verdict = "Everything ran" if is_sound else "Something above failed"
    record("## Result", [f"{verdict}. The check took {time.perf_counter() - start:.0f} seconds."])
    print(f"Wrote {out}.")
    sys.exit(0 if is_sound else 1)


if __name__ == "__main__":
    main()
