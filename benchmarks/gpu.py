"""Measures tokens a second, model FLOPs utilisation (MFU) and peak memory on one GPU, beside TRL.

Both train on the same rows of random tokens, all of which are trained. The first epoch allocates
memory and compiles kernels, and is not timed. Without a GPU, this runs on the CPU.
"""

import argparse
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch

from benchmarks.support import harness, trl_peer
from cluster_ds.config import AUTO, Config, with_overrides
from cluster_ds.config.fields import auto_keys
from cluster_ds.console import quiet_libraries
from cluster_ds.data.examples import Example, Examples
from cluster_ds.distributed.failure_messages import out_of_memory
from cluster_ds.distributed.workers import Workers
from cluster_ds.errors import UserError

# Dense 16-bit TFLOPS. The first name that is part of the GPU's name counts.
_PEAK_TFLOPS = {"A100": 312, "H100 PCIe": 756, "H100 NVL": 835, "H100": 989}
_PEAK_TFLOPS |= {"H200 NVL": 835, "H200": 989, "B200": 2250}
_TRL_SETTINGS = ("grouped-4", "unpadded-4", "fused-4")
_CLUSTERS = 4


@dataclass(frozen=True)
class Job:
    """What both trainers run."""

    model: str
    peft: str
    dtype: str | None = None  # bfloat16 on a GPU, and float32 on a CPU
    max_length: int = 1024
    batch: int = 32
    steps: int = 8  # timed, after as many that are not
    checkpointing: bool = False

    def config(self) -> Config:
        dtype = self.dtype or ("bfloat16" if torch.cuda.is_available() else "float32")
        keys = {"model.name": self.model, "model.dtype": dtype, "peft.method": self.peft}
        keys |= {"train.epochs": 2, "train.global_batch": self.batch}
        return with_overrides(Config(), keys | {"train.gradient_checkpointing": self.checkpointing})


class OwnRun(NamedTuple):
    settings: str  # what `auto` came to
    peak_gb: float
    planned_gb: float
    device: str
    peak_tflops: tuple[float, str]  # with its source


def random_rows(count: int, longest: int, vocabulary: int) -> Examples:
    """Returns rows whose lengths are uniform from a quarter of `longest` up to it."""
    generator = np.random.default_rng(0)
    lengths = generator.integers(max(2, longest // 4), longest, count, endpoint=True)
    return Examples.of(
        [
            Example(row, generator.integers(vocabulary, size=n, dtype=np.int32), np.arange(n) > 0)
            for row, n in enumerate(lengths)
        ]
    )


def model_flops(config: Config, lengths: np.ndarray) -> float:
    """Returns the FLOPs that training on rows of these lengths needs, however it is implemented.

    A weight costs 2 for each token in the forward pass, 2 for its input's gradient, and 2 for its
    own unless it is frozen. Attention is causal in every layer. Adapters and recomputation are
    not counted.
    """
    from cluster_ds.memory.model_size import ModelSize
    from cluster_ds.models.hub import load_hf_config

    size, text = ModelSize.read(config.model), load_hf_config(config.model).get_text_config()
    weights = sum(m.uses * m.inputs * m.outputs for m in size.matrices)
    weights += size.vocabulary * size.width
    heads = getattr(text, "num_attention_heads", 0)
    attended = heads and heads * (getattr(text, "head_dim", None) or size.width // heads)
    pairs = (lengths.astype(float) * (lengths + 1) / 2).sum()
    per_weight = 6 if config.peft.method == "none" else 4
    return float(per_weight * weights * lengths.sum() + 12 * size.layers * attended * pairs)


def peak_tflops(dtype: str) -> tuple[float, str]:
    """Returns the device's TFLOPS and their source."""
    device = harness.device()
    name = torch.cuda.get_device_name() if device.type == "cuda" and dtype != "float32" else ""
    if known := next((rate for part, rate in _PEAK_TFLOPS.items() if part in name), None):
        return known, "the GPU's published peak"
    side = 8192 if device.type == "cuda" else 512
    matrix, seconds = torch.randn(side, side, device=device, dtype=getattr(torch, dtype)), []
    for _ in range(10):
        start = harness.now()
        matrix @ matrix
        seconds.append(harness.now() - start)
    return 2 * side**3 / min(seconds) / 1e12, "a large matmul's rate here"


def ours(config: Config, examples: Examples) -> tuple[float, OwnRun]:
    """Returns the seconds after the first epoch, and the rest of what is known about the run."""
    from cluster_ds.memory.fit import choose_fit
    from cluster_ds.memory.hardware import Hardware

    hardware, lengths = Hardware.of(Workers(device=_first_device())), examples.lengths
    automatic = with_overrides(config, dict.fromkeys(auto_keys(Config), AUTO))
    if config.train.gradient_checkpointing:
        automatic.train.gradient_checkpointing = True
    estimate = partial(
        choose_fit, hardware=hardware, longest_row=int(lengths.max()), lengths=lengths
    )
    fit = estimate(automatic)
    chosen = with_overrides(config, fit.settings)
    plan = harness.in_clusters(examples, _CLUSTERS)
    ends, peak_gb, most_tokens = [], 0.0, 0
    with harness.trainer_for(chosen, examples, plan) as trainer:
        for step in trainer.steps():
            peak_gb = max(peak_gb, step.memory_gb)  # each step resets torch's own count
            most_tokens = max(most_tokens, step.tokens)
            if step.step % trainer.steps_per_epoch == 0:
                ends.append(harness.now())
    # A job plans for a step of only its longest rows. These steps may not fill a micro-batch.
    chosen.train.micro_batch_tokens = min(fit.micro_batch_tokens, most_tokens)
    settings, planned = fit.overrides(fit.notable_keys), estimate(chosen).total_bytes
    machine = harness.device_name(), peak_tflops(config.model.dtype)
    return ends[-1] - ends[0], OwnRun(settings, peak_gb, planned / 1e9, *machine)


def _first_device() -> torch.device:
    return torch.device("cuda", 0) if torch.cuda.is_available() else torch.device("cpu")


def _measure(contender: Callable[..., Any], *arguments: Any) -> harness.Measurement | None:
    """Returns None if the contender runs out of memory."""
    try:
        return harness.measure(contender, *arguments)
    except (RuntimeError, MemoryError) as error:
        if out_of_memory(error):
            return None
        raise


def compare(job: Job, trl_settings: Sequence[str], tflops: float | None = None) -> list[str]:
    """Runs each contender in a process of its own, and returns the lines of a Markdown table."""
    config = job.config()
    with quiet_libraries(verbose=False):
        from cluster_ds.models.hub import load_hf_config

        vocabulary = load_hf_config(config.model).get_text_config().vocab_size
        rows = random_rows(job.steps * job.batch, job.max_length, vocabulary)
        flops, tokens = model_flops(config, rows.lengths), int(rows.lengths.sum())
    own = _measure(ours, config, rows)
    if own is None:
        raise UserError("cluster_ds ran out of memory. Try --checkpointing, or a smaller model.")
    harness.note(f"cluster_ds trained {tokens / own.seconds:,.0f} tokens a second.")
    peak, source = (tflops, "from --peak-tflops") if tflops else own.result.peak_tflops

    def speed(seconds: float) -> list[str]:
        ratio, mfu = seconds / own.seconds, flops / seconds / (peak * 1e12)
        return [f"{tokens / seconds:,.0f}", f"{mfu:.1%}", f"{ratio:.2f}"]

    memory = [f"{own.result.peak_gb:.1f}", f"{own.result.planned_gb:.1f}"]
    table = [[job.peft, "cluster_ds", own.result.settings, *speed(own.seconds), *memory]]
    for setting in trl_settings:
        figures = ["out of memory", "", "", ""]
        if run := _measure(trl_peer.train, config, rows, setting):
            figures = [*speed(run.seconds), f"{run.peak_gb:.1f}"]
        table.append([job.peft, "TRL", trl_peer.describe(setting), *figures, ""])
    names = ["peft", "trainer", "setting", "tokens/s", "MFU", "time", "peak GB", "planned GB"]
    return [
        f"{own.result.device}, {config.model.dtype}, {tokens:,} timed tokens. MFU is a share of "
        f"{peak:.3g} TFLOPS, {source}.",
        "",
        *map(harness.table_row, [names, ["---"] * len(names), *table]),
    ]


def _parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", help="a hub id or a folder")
    parser.add_argument("--peft", nargs="+", default=["lora", "none"], choices=["lora", "none"])
    parser.add_argument("--dtype", choices=["float32", "bfloat16"], help="bfloat16 on a GPU")
    parser.add_argument("--max-length", type=int, default=1024, help="the longest row's tokens")
    parser.add_argument("--batch", type=int, default=32, help="the rows in a step")
    parser.add_argument("--steps", type=int, default=8, help="timed, after as many that are not")
    parser.add_argument("--checkpointing", action="store_true", help="recompute the activations")
    parser.add_argument("--settings", nargs="+", default=_TRL_SETTINGS, choices=trl_peer.SETTINGS)
    parser.add_argument("--peak-tflops", type=float, help="the device's, in this dtype")
    arguments = parser.parse_args()
    if arguments.batch < 1 or arguments.batch % _CLUSTERS:
        parser.error(f"--batch must be a positive multiple of {_CLUSTERS}")
    if arguments.steps < 1 or arguments.max_length < 2:
        parser.error("--steps must be at least 1, and --max-length at least 2")
    return arguments


def main() -> None:
    arguments = _parse_arguments()
    for peft in arguments.peft:
        sizes = arguments.max_length, arguments.batch, arguments.steps
        job = Job(arguments.model, peft, arguments.dtype, *sizes, arguments.checkpointing)
        print(*compare(job, arguments.settings, arguments.peak_tflops), "", sep="\n", flush=True)


if __name__ == "__main__":
    try:
        main()
    except UserError as error:
        sys.exit(f"Error: {error}")
