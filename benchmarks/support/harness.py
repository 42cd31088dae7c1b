"""Helpers that time a function or a command under equal conditions, and print Markdown tables."""

import multiprocessing
import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from cluster_ds.config import Config
from cluster_ds.console import quiet_libraries
from cluster_ds.data.examples import Examples
from cluster_ds.distributed.cpu_setup import peak_resident_bytes, tune_cpu
from cluster_ds.distributed.workers import join_workers, use_expandable_segments
from cluster_ds.selection.plan import Plan


@dataclass(frozen=True)
class Measurement:
    seconds: float
    peak_gb: float
    result: Any


def device() -> torch.device:
    return torch.device("cuda" if torch.cuda.is_available() else "cpu")


def now() -> float:
    """Returns the time, after waiting for the GPU to finish its queued work."""
    if torch.cuda.is_available():
        torch.cuda.synchronize()
    return time.perf_counter()


def measure(contender: Callable[..., tuple[float, Any]], *arguments: Any) -> Measurement:
    """Runs `contender` in a new process, with the same threads and allocator as every other.

    A contender times itself, and returns (seconds, result).
    """
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        return executor.submit(_measured, contender, arguments).result()


def _measured(contender: Callable[..., tuple[float, Any]], arguments: tuple) -> Measurement:
    # Every contender gets one GPU. The transformers Trainer would otherwise take them all.
    os.environ["CUDA_VISIBLE_DEVICES"] = os.environ.get("CUDA_VISIBLE_DEVICES", "0").split(",")[0]
    tune_cpu(local_workers=1)
    use_expandable_segments()
    with quiet_libraries(verbose=False):
        seconds, result = contender(*arguments)
    peak = torch.cuda.max_memory_allocated() if torch.cuda.is_available() else peak_resident_bytes()
    return Measurement(seconds, peak / 1e9, result)


def median_seconds(measurements: Iterable[Measurement]) -> float:
    return statistics.median(measurement.seconds for measurement in measurements)


def paired_ratios(
    first: Callable[[], float], second: Callable[[], float], pairs: int
) -> list[float]:
    """Returns first / second for each pair. The order alternates, so that speed drift cancels."""
    ratios = []
    for pair in range(pairs):
        seconds = {run: run() for run in ((second, first) if pair % 2 else (first, second))}
        ratios.append(seconds[first] / seconds[second])
    return ratios


def mean_and_error(ratios: list[float]) -> str:
    error = statistics.stdev(ratios) / np.sqrt(len(ratios))
    return f"{statistics.mean(ratios):.3f} ± {error:.3f}"


def in_clusters(examples: Examples, k: int) -> Plan:
    """Returns a plan that keeps every row, in `k` round-robin clusters of unequal weight."""
    clusters, everything = np.arange(len(examples)) % k, np.ones(len(examples), dtype=bool)
    weights = np.linspace(0.6, 1.4, k)
    return Plan("cluster", examples.rows, clusters, np.zeros(len(examples)), everything, weights)


def build_trainer(config: Config, examples: Examples, plan: Plan, workers: Any) -> Any:
    """Loads the model, adds any adapter, and returns its `Trainer`."""
    from cluster_ds.models.loading import load_model
    from cluster_ds.models.lora import add_adapter
    from cluster_ds.training.trainer import Trainer

    model = load_model(config, workers)
    add_adapter(model, config)
    return Trainer(config, model, plan, examples, workers)


@contextmanager
def trainer_for(config: Config, examples: Examples, plan: Plan) -> Iterator[Any]:
    with join_workers() as workers, build_trainer(config, examples, plan, workers) as trainer:
        yield trainer


def run_command(command: str, overrides: list[str], folder: Path) -> Measurement:
    """Runs `cluster-ds` with its output and cache in `folder`.

    The result is its printed lines, and the peak memory is that of its largest process.
    """
    isolation = [f"output_dir='{folder}/run'", f"cache_dir='{folder}/cache'", "wandb.mode=disabled"]
    argv = [sys.executable, "-c", _AS_CHILD, "-m", "cluster_ds", command, *overrides, *isolation]
    start = time.perf_counter()
    done = subprocess.run(argv, capture_output=True, text=True, check=False)
    if done.returncode:
        sys.exit(done.stderr)
    *printed, kilobytes = done.stdout.splitlines()
    return Measurement(time.perf_counter() - start, int(kilobytes) * 1024 / 1e9, printed)


# A child process inherits its parent's peak RSS, so a small process launches the command.
_AS_CHILD = """import resource, subprocess, sys
code = subprocess.call([sys.executable, *sys.argv[1:]])
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
sys.exit(code)"""


@contextmanager
def scratch() -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder)


def device_name() -> str:
    found = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    where = torch.cuda.get_device_name() if torch.cuda.is_available() else found and found[1]
    return f"{where}, {torch.get_num_threads()} threads"


def print_header(*names: str) -> None:
    print(f"\n{device_name()}\n")
    print_row(*names)
    print("|---" * len(names) + "|")


def table_row(cells: Iterable[object]) -> str:
    return f"| {' | '.join(map(str, cells))} |"


def print_row(*cells: object) -> None:
    print(table_row(cells), flush=True)


def print_growth(sizes: list[int], small: Measurement, large: Measurement) -> None:
    """Prints each phase's time at two sizes. Both results map a phase to its seconds."""
    print_header("phase", *(f"seconds, {rows:,} rows" for rows in sizes), "ratio")
    for name, seconds in small.result.items():
        more = large.result[name]
        print_row(name, f"{seconds:.2f}", f"{more:.2f}", f"{more / seconds:.1f}")
    print_row("peak GB", f"{small.peak_gb:.1f}", f"{large.peak_gb:.1f}", "")


def note(text: str) -> None:
    print(text, file=sys.stderr, flush=True)
