"""Compares the memory model's estimates with measured peaks: `python -m benchmarks.memory`.

The models have random weights. support/memory_peaks.py says how a peak is measured.
"""

import argparse
import itertools
import json
import os
import socket
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.support.harness import print_header, print_row, scratch
from benchmarks.support.memory_peaks import save_with_tiny_copy

_SHAPE = {"hidden_size": 384, "intermediate_size": 1024, "num_hidden_layers": 6, "vocab_size": 2048}
_SHORT = {**_SHAPE, "hidden_size": 128, "intermediate_size": 512, "num_hidden_layers": 8}
MODELS: dict[str, dict[str, Any]] = {
    "llama": {**_SHAPE, "num_key_value_heads": 2},
    "qwen3": {**_SHORT, "vocab_size": 16384, "tie_word_embeddings": True, "num_key_value_heads": 2},
    "gpt2": _SHORT,
    "gpt_neox": _SHORT,
    "mixtral": {**_SHORT, "num_local_experts": 4, "num_key_value_heads": 2},
}


def grid() -> Iterator[dict[str, Any]]:
    """Yields every stage, optimiser and adapter that go together, in both precisions."""
    for dtype, adapter, optimizer, stage in itertools.product(
        ("float32", "bfloat16"),
        ("none", "lora", "dora", "qlora"),
        ("adamw", "sgd", "adafactor"),
        range(4),
    ):
        if not ((optimizer == "adafactor" and stage) or (adapter == "qlora" and stage == 3)):
            settings = {"model.dtype": dtype, "peft.method": adapter, "optimizer.name": optimizer}
            # With fewer tokens, QLoRA would need little more than the file that it reads.
            longer = {"train.micro_batch_tokens": 256} if adapter == "qlora" else {}
            yield {**settings, "zero.stage": stage, **longer}


def variations() -> Iterator[dict[str, Any]]:
    long = {"train.micro_batch_tokens": 512}
    for adapter in "none", "lora":
        yield {**long, "peft.method": adapter}
        yield {**long, "peft.method": adapter, "train.gradient_checkpointing": True}
        for name in list(MODELS)[1:]:
            yield {**long, "peft.method": adapter, "model.name": name}
    for dtype, stage in itertools.product(("bfloat16", "float32"), (1, 2, 3)):
        yield {"model.dtype": dtype, "zero.stage": stage, "bucket": 500_000}
    yield {"model.dtype": "bfloat16", "optimizer.master_weights": False}
    yield from ({"zero.stage": stage, "zero.offload": "cpu"} for stage in (1, 2, 3))
    yield from ({**long, "zero.stage": stage, "trains": False} for stage in (0, 3))


def measure(
    cases: list[dict[str, Any]], workers: int, folder: Path, flags: list[str]
) -> Iterator[dict[str, int]]:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    shared = {**os.environ, "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port}
    shared |= {"WORLD_SIZE": workers, "LOCAL_SIZE": workers, "PYTHONPATH": Path.cwd()}
    filled = [{"model.name": "llama", "train.micro_batch_tokens": 64, **case} for case in cases]
    command = [sys.executable, "-m", "benchmarks.support.memory_peaks", json.dumps(filled), *flags]
    processes = []
    for rank in range(workers):
        env = {k: str(v) for k, v in {**shared, "RANK": rank, "LOCAL_RANK": rank}.items()}
        processes.append(subprocess.Popen(command, cwd=folder, env=env, stdout=subprocess.PIPE))
    # DeepSpeed prints too, as it is imported.
    yield from (json.loads(line) for line in processes[0].stdout or () if line.startswith(b"{"))
    if any(process.wait() for process in processes):
        sys.exit("A worker has failed.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--cases", choices=["grid", "variations"], default="grid")
    parser.add_argument(
        "--keep-freed", action="store_true", help="let glibc keep freed memory, as a job does"
    )
    arguments = parser.parse_args()
    cases = list(grid() if arguments.cases == "grid" else variations())
    with scratch() as folder:
        for name, settings in MODELS.items():
            save_with_tiny_copy(folder / name, name, **settings)
        print_header("settings", "measured MB", "estimated MB", "error")
        results = measure(cases, arguments.workers, folder, ["--keep-freed"] * arguments.keep_freed)
        for case, result in zip(cases, results, strict=True):
            measured, estimated = result["measured"] / 1e6, result["estimated"] / 1e6
            name = " ".join(f"{key}={value}" for key, value in case.items())
            print_row(
                name, f"{measured:.0f}", f"{estimated:.0f}", f"{estimated / measured - 1:+.0%}"
            )


if __name__ == "__main__":
    main()
