"""Measures tokens a second, model FLOPs utilisation (MFU) and peak memory on one GPU, beside TRL.

Both train on the same rows of random tokens, all of which are trained. The first epoch allocates
memory and compiles kernels, and is not timed. Without a GPU, this runs on the CPU.
"""

import argparse
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from benchmarks.support import harness, trl_peer
from cluster_ds.config import AUTO, Config, with_overrides
from cluster_ds.console import quiet_libraries
from cluster_ds.data.examples import Example, Examples
from cluster_ds.distributed.failure_messages import out_of_memory
from cluster_ds.distributed.workers import Workers
from cluster_ds.errors import UserError

# Dense 16-bit TFLOPS. The first name that is part of the GPU's name counts.
_PEAK_TFLOPS = {"A100": 312, "H100 PCIe": 756, "H100 NVL": 835, "H100": 989, "B200": 2250}
_TRL_SETTINGS = ("grouped-4", "unpadded-4", "packing")
_CLUSTERS = 4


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


def peak_tflops(dtype: str) -> tuple[float, tuple[float, str]]:
    """Returns the device's TFLOPS and their source, as the result of a contender."""
    device = harness.device()
    name = torch.cuda.get_device_name() if device.type == "cuda" and dtype != "float32" else ""
    if known := next((rate for part, rate in _PEAK_TFLOPS.items() if part in name), None):
        return 0, (known, "the GPU's published peak")
    side = 8192 if device.type == "cuda" else 512
    matrix, seconds = torch.randn(side, side, device=device, dtype=getattr(torch, dtype)), []
    for _ in range(10):
        start = harness.now()
        matrix @ matrix
        seconds.append(harness.now() - start)
    return 0, (2 * side**3 / min(seconds) / 1e12, "a large matmul's rate here; see --peak-tflops")


def ours(config: Config, examples: Examples) -> tuple[float, str]:
    """Returns the seconds after the first epoch, and the settings that `auto` came to."""
    from cluster_ds.memory.fit import choose_fit
    from cluster_ds.memory.hardware import Hardware

    hardware, lengths = Hardware.of(Workers(device=_first_device())), examples.lengths
    automatic = with_overrides(config, {"zero.stage": AUTO, "train.micro_batch_tokens": AUTO})
    fit = choose_fit(automatic, hardware, int(lengths.max()), lengths=lengths)
    chosen = {"zero.stage": fit.stage, "train.micro_batch_tokens": fit.micro_batch_tokens}
    plan = harness.in_clusters(examples, _CLUSTERS)
    with harness.trainer_for(with_overrides(config, chosen), examples, plan) as trainer:
        ends = [harness.now() for s in trainer.steps() if s.step % trainer.steps_per_epoch == 0]
    return ends[-1] - ends[0], " ".join(f"{key}={value}" for key, value in chosen.items())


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
    dtype = arguments.dtype or ("bfloat16" if torch.cuda.is_available() else "float32")
    job = {"model.name": arguments.model, "model.dtype": dtype, "train.epochs": 2}
    job |= {"train.global_batch": arguments.batch}
    job |= {"train.gradient_checkpointing": arguments.checkpointing}
    configs = {p: with_overrides(Config(), {**job, "peft.method": p}) for p in arguments.peft}
    with quiet_libraries(verbose=False):
        from cluster_ds.models.hub import load_hf_config

        text = load_hf_config(configs[arguments.peft[0]].model).get_text_config()
        rows = random_rows(arguments.steps * arguments.batch, arguments.max_length, text.vocab_size)
        flops = {peft: model_flops(config, rows.lengths) for peft, config in configs.items()}
    peak, source = arguments.peak_tflops, "from --peak-tflops"
    if not peak:
        peak, source = harness.measure(peak_tflops, dtype).result

    tokens = int(rows.lengths.sum())
    lines = []
    for peft, config in configs.items():
        own = _measure(ours, config, rows)
        runs = [("cluster_ds", own.result if own else "", own)]
        runs += [("TRL", s, _measure(trl_peer.train, config, rows, s)) for s in arguments.settings]
        for trainer, setting, run in runs:
            figures = ["out of memory", "", ""]
            if run:
                mfu = flops[peft] / run.seconds / (peak * 1e12)
                figures = [f"{tokens / run.seconds:,.0f}", f"{mfu:.1%}", f"{run.peak_gb:.1f}"]
            lines.append((peft, trainer, setting, *figures))

    # The table comes last, because naming the GPU takes some of its memory in this process.
    harness.print_header("peft", "trainer", "setting", "tokens/s", "MFU", "peak GB")
    for line in lines:
        harness.print_row(*line)
    print(f"\n{arguments.model} in {dtype}, {tokens:,} timed tokens.")
    print(f"MFU is a share of {peak:.3g} TFLOPS, {source}.")


if __name__ == "__main__":
    try:
        main()
    except UserError as error:
        sys.exit(f"Error: {error}")
