"""Trains models of published shapes on one GPU, and compares their peak memory with the plan.

The weights are random and are drawn on the GPU, so nothing is downloaded or written. `auto` chooses
the settings. The last step is timed.
"""

import argparse
import gc
import sys
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import torch
from transformers import AutoConfig, AutoModelForCausalLM

from benchmarks.support import harness
from benchmarks.support.random_models import LLAMA_1B, LLAMA_8B
from cluster_ds.config import AUTO, Config, with_overrides
from cluster_ds.config.fields import auto_keys
from cluster_ds.console import quiet_libraries
from cluster_ds.data.examples import Example, Examples
from cluster_ds.distributed.workers import Workers, join_workers
from cluster_ds.memory.fit import Hardware, choose_fit
from cluster_ds.models import loading
from cluster_ds.models.lora_targets import DEFAULT_TARGETS
from cluster_ds.models.packed import workload

_GEMMA = {"num_attention_heads": 16, "num_key_value_heads": 8, "head_dim": 256}
_GEMMA_2 = {"hidden_size": 3584, "intermediate_size": 14336, "num_hidden_layers": 42, **_GEMMA}
_GEMMA_3 = {"hidden_size": 3840, "intermediate_size": 15360, "num_hidden_layers": 48, **_GEMMA}
_QWEN3_MOE = {"num_hidden_layers": 48, "head_dim": 128, "norm_topk_prob": True}
_LORA = {"peft.method": "lora"}
_GPT_OSS_TARGETS = list(DEFAULT_TARGETS["gpt_oss"])


class Case(NamedTuple):
    architecture: str
    shape: dict[str, Any]  # where it differs from the architecture's default config
    keys: dict[str, Any]
    length: int
    rows: int = 1  # in a step
    steps: int = 2
    shared: int = 0  # the tokens with which all rows begin


CASES = {
    "llama-8b-16k": Case("llama", LLAMA_8B, _LORA, 16384),
    "llama-8b-32k": Case("llama", LLAMA_8B, _LORA, 32768),
    "llama-8b-100k": Case("llama", LLAMA_8B, _LORA, 100_000, steps=1),
    "gemma2-9b": Case("gemma2", _GEMMA_2, _LORA, 8192),
    "gemma3-12b": Case("gemma3_text", {**_GEMMA_3, "sliding_window": 1024}, _LORA, 8192),
    "qwen3.5-9b": Case("qwen3_5_text", {}, _LORA, 4096),
    "qwen3-30b-a3b": Case("qwen3_moe", _QWEN3_MOE, _LORA, 4096),
    "gpt-oss-20b": Case(
        "gpt_oss",
        {"num_hidden_layers": 24, "num_local_experts": 32},
        {**_LORA, "peft.target_modules": _GPT_OSS_TARGETS, "train.router_loss": 0.01},
        8192,
    ),
    **{
        f"llama-1b-{share}%-shared": Case("llama", LLAMA_1B, {}, 640, 32, 4, 640 * share // 100)
        for share in (0, 3, 10, 20)
    },
}


def _random_weights(config: Config, dtype: torch.dtype, workers: Workers, _: bool) -> Any:
    settings = AutoConfig.from_pretrained(config.model.name)
    with workers.device:
        return AutoModelForCausalLM.from_config(settings, dtype=dtype), None


def _rows(case: Case, vocabulary: int) -> Examples:
    shape = case.rows * case.steps, case.length
    ids = np.random.default_rng(0).integers(vocabulary, size=shape, dtype=np.int32)
    ids[:, : case.shared] = ids[0, : case.shared]
    return Examples.of([Example(n, row, np.arange(case.length) > 0) for n, row in enumerate(ids)])


def measure(case: Case, folder: Path, workers: Workers) -> list[str]:
    settings = AutoConfig.for_model(case.architecture, **case.shape)
    settings.save_pretrained(folder)
    rows = _rows(case, settings.vocab_size)
    keys = {"model.name": str(folder), "model.dtype": "bfloat16", "train.epochs": 1}
    keys |= {"train.global_batch": case.rows, **dict.fromkeys(auto_keys(Config), AUTO)}
    config = with_overrides(Config(), keys | case.keys)
    fit = choose_fit(config, Hardware.of(workers), case.length, lengths=rows.lengths)
    config, plan = with_overrides(config, fit.settings), harness.in_clusters(rows, 1)
    torch.cuda.reset_peak_memory_stats()
    with harness.build_trainer(config, rows, plan, workers) as trainer:
        steps, model = list(trainer.steps()), trainer.runner.model
    chosen = fit.overrides(fit.notable_keys[2:]) if model.uses_fast_path else "not packed"
    model.free()
    peak = max(step.memory_gb for step in steps)
    planned = (fit.total_bytes - fit.bytes_by_part.get("overhead", 0)) / 1e9  # torch's own part
    return [chosen, f"{steps[-1].tokens / steps[-1].seconds:,.0f}", f"{peak:.1f}", f"{planned:.1f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES), metavar="CASE")
    names = parser.parse_args().cases
    if not torch.cuda.is_available():
        sys.exit("Error: this benchmark needs a GPU of 80 GB.")
    with (
        quiet_libraries(verbose=False) as stdout,
        join_workers() as workers,
        patch.object(loading, "_from_pretrained", _random_weights),
        patch.object(workload, "_LEAST_SAVING_ON_A_GPU", 0.01),  # to show what a tree costs
    ):
        columns = ["case", "settings", "tokens/s", "peak GB", "planned GB"]
        header = [harness.device_name(), "", *map(harness.table_row, [columns, ["---"] * 5])]
        print(*header, sep="\n", file=stdout)
        for name in names:
            with harness.scratch() as folder:
                figures = measure(CASES[name], folder, workers)
            print(harness.table_row([name, *figures]), file=stdout, flush=True)
            gc.collect()


if __name__ == "__main__":
    main()
