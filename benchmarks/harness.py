"""What the benchmarks share: their arguments, equal conditions, and the table of results."""

import argparse
import multiprocessing
import os
import resource
import statistics
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from typing import Any

import torch

from cluster_ds.config import Config
from cluster_ds.console import quiet_libraries
from cluster_ds.data.examples import Examples
from cluster_ds.data.loading import load_data
from cluster_ds.machine import tune_cpu
from cluster_ds.workers import Workers


@dataclass(frozen=True)
class Measurement:
    seconds: float
    peak_bytes: int
    result: Any


def make_parser(description: str, rows: int) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("data", help="a file of instruction rows, such as Code Alpaca")
    parser.add_argument("--model", default="distilbert/distilgpt2")
    parser.add_argument("--dtype", default="float32", choices=["float32", "bfloat16"])
    parser.add_argument("--rows", type=int, default=rows, help="rows to time")
    parser.add_argument("--repeats", type=int, default=3)
    return parser


def configure(arguments: argparse.Namespace, rows: int) -> Config:
    config = Config()
    config.model.name, config.model.dtype = arguments.model, arguments.dtype
    config.data.path, config.data.max_rows, config.data.holdout = arguments.data, rows, 0
    return config


def load_examples(config: Config) -> Examples:
    with quiet_libraries(verbose=False):
        from cluster_ds.models.pretrained import load_tokenizer

        return load_data(config, load_tokenizer(config.model), Workers()).pool


def device() -> torch.device:
    return torch.device("cuda" if torch.cuda.is_available() else "cpu")


def measure(contender: Callable[..., tuple[float, Any]], *arguments: Any) -> Measurement:
    """Runs a contender alone in a new process, with the threads and allocator that all get."""
    # One GPU for everyone; the transformers Trainer would otherwise take them all.
    os.environ["CUDA_VISIBLE_DEVICES"] = os.environ.get("CUDA_VISIBLE_DEVICES", "0").split(",")[0]
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        return executor.submit(_measured, contender, arguments).result()


def _measured(contender: Callable[..., tuple[float, Any]], arguments: tuple) -> Measurement:
    tune_cpu(local_workers=1)
    with quiet_libraries(verbose=False):
        seconds, result = contender(*arguments)
    if torch.cuda.is_available():
        return Measurement(seconds, torch.cuda.max_memory_allocated(), result)
    return Measurement(seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024, result)


def median_seconds(measurements: list[Measurement]) -> float:
    return statistics.median(measurement.seconds for measurement in measurements)


def print_table(results: dict[str, list[Measurement]], examples: Examples) -> None:
    tokens = int(examples.lengths.sum())
    where = torch.cuda.get_device_name() if torch.cuda.is_available() else "CPU"
    print(
        f"\n{len(examples)} rows, {tokens:,} tokens; {where}, {torch.get_num_threads()} threads\n"
    )
    print("| way | seconds, each run | tokens/s, median | peak GB |\n|---|---|---|---|")
    for name, measurements in results.items():
        each = ", ".join(f"{measurement.seconds:.1f}" for measurement in measurements)
        peak = max(measurement.peak_bytes for measurement in measurements) / 1e9
        print(f"| {name} | {each} | {tokens / median_seconds(measurements):,.0f} | {peak:.1f} |")
