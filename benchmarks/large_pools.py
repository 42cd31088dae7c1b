"""Times tokenising beside `datasets.map`, the caches as data grows, and jobs on millions of rows.

Each figure is stored in the output folder once it is measured, so the same command goes on after a
stop. The rows are random recombinations of public ones.
"""

import argparse
import json
import os
import shutil
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np

from benchmarks.support import harness, large_rows
from cluster_ds.config import Config, with_overrides
from cluster_ds.files import atomic_write
from cluster_ds.selection.plan_files import load_plan

PARTS = ("tokenising", "source", "append", "jobs", "audit")
_HELD_OUT, _BUDGET = 1000, 0.1


class Results:
    def __init__(self, folder: Path) -> None:
        self._file = folder / "results.json"
        self._known = json.loads(self._file.read_text()) if self._file.exists() else {}

    def get(self, name: str, measure: Callable[[], Any]) -> Any:
        if name not in self._known:
            harness.note(f"Measuring {name}")
            self._known[name] = measure()
            with atomic_write(self._file) as tmp:
                tmp.write_text(json.dumps(self._known, indent=2))
        return self._known[name]


def ours(model: str, stages: list[list[Path]], processes: int) -> tuple[float, list[float]]:
    """Reads each list of files in turn, with one cache.

    The result is each one's seconds, and then the CPU seconds of the process that reads the files.
    """
    from cluster_ds.data.loading import read_data
    from cluster_ds.distributed.workers import Workers
    from cluster_ds.models.hub import load_tokenizer

    config = with_overrides(Config(), {"model.name": model, "data.processes": processes})
    tokenizer, seconds = load_tokenizer(config.model), []
    busy = time.process_time()
    with harness.scratch() as cache:
        for files in stages:
            keys = {"data.path": list(map(str, files)), "cache_dir": str(cache)}
            start = time.perf_counter()
            read_data(with_overrides(config, keys), tokenizer, Workers())
            seconds.append(time.perf_counter() - start)
    return seconds[0], [*seconds, time.process_time() - busy]


def peer(model: str, file: Path, processes: int) -> tuple[float, None]:
    """Only `map` is timed, and not the conversion of the file to Arrow."""
    import datasets
    from transformers import AutoTokenizer

    os.environ["TOKENIZERS_PARALLELISM"] = "false"
    datasets.disable_progress_bars()
    tokenizer = AutoTokenizer.from_pretrained(model)

    def tokens(row: dict[str, Any]) -> dict[str, Any]:
        return {"input_ids": tokenizer.apply_chat_template(row["messages"], return_dict=False)}

    with harness.scratch() as cache:
        rows = datasets.Dataset.from_json(str(file), cache_dir=str(cache))
        start = time.perf_counter()
        rows.map(tokens, remove_columns="messages", num_proc=processes if processes > 1 else None)
        return time.perf_counter() - start, None


def tokenising(arguments: argparse.Namespace, results: Results) -> None:
    def one_round(file: Path) -> list[float]:
        contenders = (ours, [[file]]), (peer, file)
        runs = [
            harness.measure(contender, arguments.chat_model, rows, processes)
            for processes in (1, arguments.processes)
            for contender, rows in contenders
        ]
        return [*(run.seconds for run in runs), runs[2].result[-1]]

    many = f"{arguments.processes} processes"
    names = "rows a second, 1 process", "time / peer's", f"time / peer's, {many}"
    harness.print_header(
        "rows", *names, f"speed-up on {many}", "the peer's", "reader's rows a second"
    )
    for name, count in ("short", arguments.chat_rows), ("long", arguments.chat_rows // 3):
        file = large_rows.write(arguments.data, f"{name} chats", count, arguments.out)
        rounds = np.array(
            [
                results.get(f"tokenising {file.stem}, {many}, round {n}", partial(one_round, file))
                for n in range(arguments.repeats)
            ]
        )
        one, peers_one, several, peers_several, reading = rounds.T
        ratios = one / peers_one, several / peers_several, one / several, peers_one / peers_several
        cells = (f"{median(each):.2f}" for each in ratios)
        rate, readers_rate = (f"{count / median(seconds):,.0f}" for seconds in (one, reading))
        harness.print_row(f"{count:,} {name} chats", rate, *cells, readers_rate)


def source(arguments: argparse.Namespace, results: Results) -> None:
    counts = arguments.chat_rows, arguments.chat_rows // 200
    large, small = (
        large_rows.write(arguments.data, "short chats", n, arguments.out) for n in counts
    )
    given = arguments.chat_model, [[large], [large, small], [small, large]], arguments.processes
    first, *later, _ = results.get(
        f"a new source beside {large.stem}", lambda: harness.measure(ours, *given).result
    )
    harness.print_header(
        f"adding {counts[1]:,} rows to {counts[0]:,}", "seconds", "/ the first time"
    )
    for place, seconds in zip(("as the last source", "as the first"), later, strict=True):
        harness.print_row(place, f"{seconds:.2f}", f"{seconds / first:.3f}")


def append(arguments: argparse.Namespace, results: Results) -> None:
    count = arguments.embedded_rows
    rows = large_rows.write(arguments.data, "pairs", count + count // 10, arguments.out)

    def measure(holdout: float) -> list[Any]:
        with harness.scratch() as folder:
            file, lines = folder / "rows.jsonl", rows.read_text().splitlines(keepends=True)
            keys = [f"model.name={arguments.model}", f"data.path={file}", "selection.k=4"]
            keys += ["selection.budget=0.3", f"data.holdout={holdout}"]
            for name, n_lines in ("grown", count), ("grown", None), ("fresh", None):
                file.write_text("".join(lines[:n_lines]))
                shutil.rmtree(folder / name / "run", ignore_errors=True)
                harness.run_command("select", keys, folder / name)
            summary = json.loads((folder / "grown/run/summary.json").read_text())
            grown, fresh = (load_plan(folder / name / "run") for name in ("grown", "fresh"))
            return [summary["embedded_rows"], grown.digest() == fresh.digest()]

    title = f"appending {count // 10:,} rows to {count:,}"
    harness.print_header(title, "rows embedded", "the plan equals a fresh one")
    for holdout in 0, 0.05:
        measured = results.get(f"{title}, holdout {holdout}", partial(measure, holdout))
        harness.print_row(f"data.holdout={holdout}", *measured)


def commands(arguments: argparse.Namespace, results: Results, named: dict[str, list[str]]) -> None:
    """Runs each command from empty caches, at both sizes."""

    def measure(command: str, keys: list[str], count: int) -> list[float]:
        file = large_rows.write(arguments.data, "pairs", count, arguments.out)
        keys = [*keys, f"model.name={arguments.model}", f"data.path={file}"]
        keys.append(f"data.holdout={min(0.05, _HELD_OUT / count)}")
        shutil.rmtree(folder := arguments.out / "job", ignore_errors=True)
        done = harness.run_command(command, keys, folder)
        (page,) = (folder / "run").glob("*.html")
        page_mb = page.stat().st_size / 1e6
        shutil.rmtree(folder)
        return [done.seconds, done.peak_gb, page_mb]

    sizes = [f"{count:,} rows" for count in arguments.rows]
    harness.print_header("job", *sizes, "ratio of the times")
    for name, (command, *keys) in named.items():
        measured = [
            results.get(f"{name}, {count} rows", partial(measure, command, keys, count))
            for count in arguments.rows
        ]
        cells = (f"{s:,.0f} s, {gb:.1f} GB, a page of {mb:.1f} MB" for s, gb, mb in measured)
        harness.print_row(name, *cells, f"{measured[-1][0] / measured[0][0]:.1f}")


def jobs(arguments: argparse.Namespace, results: Results) -> None:
    target = large_rows.write(arguments.data, "intents", 30, arguments.out)
    step = ["train", f"selection.budget={_BUDGET}", "train.max_steps=1", "train.sample_answers=0"]
    named = {
        "recipe=balanced": [*step, "recipe=balanced"],
        "recipe=target": [*step, "recipe=target", f"selection.target_path={target}"],
    }
    commands(arguments, results, named)


def audit(arguments: argparse.Namespace, results: Results) -> None:
    commands(arguments, results, {"cluster-ds audit": ["audit"]})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of public data")
    parser.add_argument("--out", type=Path, default="large", help="for rows, caches and figures")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--model", default="EleutherAI/pythia-14m")
    parser.add_argument("--chat-model", default="HuggingFaceTB/SmolLM2-135M-Instruct")
    parser.add_argument("--chat-rows", type=int, default=100_000)
    parser.add_argument("--embedded-rows", type=int, default=5000)
    parser.add_argument("--rows", type=int, nargs="+", default=[1_000_000, 10_000_000])
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--repeats", type=int, default=3, help="the median ratio is reported")
    arguments = parser.parse_args()
    arguments.out = arguments.out.resolve()
    arguments.out.mkdir(parents=True, exist_ok=True)
    results = Results(arguments.out)
    for part in (tokenising, source, append, jobs, audit):
        if part.__name__ in arguments.parts:
            part(arguments, results)


if __name__ == "__main__":
    main()
