"""Times how long a small job takes to reach its first step, and how fast a command answers.

With `--against`, another checkout runs the same commands in turn with this one.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import time
from pathlib import Path

from benchmarks.support import harness
from benchmarks.support.workloads import SMOLLM2

CHECKOUT = Path(__file__).resolve().parent.parent
_ANSWERS = {"--help": ["--help"], "--cfg job": ["--cfg", "job"], "a wrong key": ["trian.epochs=2"]}


def run(checkout: Path, arguments: list[str], folder: Path) -> subprocess.CompletedProcess[str]:
    command = [sys.executable, "-m", "cluster_ds", "train", *arguments]
    environment = {**os.environ, "PYTHONPATH": str(checkout.resolve()), "WANDB_MODE": "offline"}
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)


def seconds_to_answer(checkout: Path, arguments: list[str], folder: Path) -> float:
    start = time.time()
    run(checkout, arguments, folder)
    return time.time() - start


def seconds_to_first_step(checkout: Path, model: str, folder: Path) -> float:
    """The step is of two short rows. Nothing is selected, held out or answered before it."""
    job = [f"model.name={model}", f"data.path={CHECKOUT / 'examples/json_answers.jsonl'}"]
    job += ["selection=full", "data.holdout=0", "peft=lora", "train.global_batch=2"]
    output, start = folder / str(time.time_ns()), time.time()
    done = run(checkout, [*job, "train.max_steps=1", f"output_dir={output}"], folder)
    if done.returncode:
        sys.exit(done.stderr)
    return json.loads((output / "metrics.jsonl").read_text())["time"] - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", type=Path, help="the folder of another checkout")
    parser.add_argument("--model", default=SMOLLM2)
    parser.add_argument("--repeats", type=int, default=3, help="after one that fills the caches")
    arguments = parser.parse_args()
    checkouts = [CHECKOUT, *filter(None, [arguments.against])]
    harness.print_header("seconds until", "here", *["there", "ratio"] * bool(arguments.against))

    with harness.scratch() as folder:
        cases = {name: (seconds_to_answer, words) for name, words in _ANSWERS.items()}
        cases["the first step has ended"] = seconds_to_first_step, arguments.model
        for name, (measure, argument) in cases.items():
            _, *rounds = (
                [measure(checkout, argument, folder) for checkout in checkouts]
                for _ in range(1 + arguments.repeats)
            )
            here, *there = map(statistics.median, zip(*rounds, strict=True))
            cells = [here, *there, *(here / seconds for seconds in there)]
            harness.print_row(name, *(f"{cell:.2f}" for cell in cells))


if __name__ == "__main__":
    main()
