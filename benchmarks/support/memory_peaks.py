"""A worker that runs small jobs in turn, and measures the peak memory of each beside its estimate.

On a GPU, the peak is that of torch's allocator. On a CPU, it is the rise of the resident set, as
the kernel counts it, while glibc hands freed blocks back at once.
"""

import ctypes
import gc
import json
import sys
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import torch

from benchmarks.support.random_models import save_random_model
from cluster_ds.config import Config, with_overrides
from cluster_ds.console import quiet_libraries
from cluster_ds.data.examples import Example, Examples
from cluster_ds.distributed import zero
from cluster_ds.distributed.cpu_setup import peak_resident_bytes
from cluster_ds.distributed.workers import Workers, join_workers
from cluster_ds.distributed.zero import inference_engine
from cluster_ds.memory.fit import Hardware, choose_fit
from cluster_ds.models.hub import load_tokenizer
from cluster_ds.models.loading import load_model
from cluster_ds.models.lora import add_adapter
from cluster_ds.models.packed.inference import InferenceRunner
from cluster_ds.models.saving import save_model
from cluster_ds.selection.embeddings import gradient_proxy
from cluster_ds.selection.plan import Plan
from cluster_ds.training.trainer import Trainer

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_MMAP_MAX = -1, -3, -4  # from glibc's malloc.h
_ROW_TOKENS, _SMALLEST_VOCABULARY = 64, 64
_BUCKET_ELEMENTS = zero._BUCKET_ELEMENTS
_KEEPS_FREED = "--keep-freed" in sys.argv
_TINY = {"hidden_size": 64, "intermediate_size": 64, "num_hidden_layers": 2}


def save_with_tiny_copy(folder: Path, architecture: str = "llama", **settings: Any) -> Path:
    """Saves a model, and in its `tiny` folder a copy with narrow layers, to warm up with."""
    settings = {"num_attention_heads": 4, **settings}
    narrow = {**settings, **_TINY, "vocab_size": _SMALLEST_VOCABULARY}
    save_random_model(folder / "tiny", architecture, narrow)
    return save_random_model(folder, architecture, settings)


def _run_job(config: Config, workers: Workers, trains: bool) -> None:
    """Loads the model and embeds. Then it takes two steps of two micro-batches each, and saves."""
    generator, trained = np.random.default_rng(0), np.arange(_ROW_TOKENS) > 0
    ids = generator.integers(_SMALLEST_VOCABULARY, size=(config.train.global_batch, _ROW_TOKENS))
    examples = Examples.of([Example(n, row.astype(np.int32), trained) for n, row in enumerate(ids)])
    model = load_model(config, workers)
    with inference_engine(model, config) as engine:
        runner = InferenceRunner(model, engine, workers, config.train.micro_batch_tokens)
        # ZeRO-3 prefetches only after its first pass. Before training, one pass is enough.
        for part in [examples.take(slice(len(examples) // 2))] if trains else [examples] * 2:
            runner.collect(gradient_proxy, part, "Embedding")
    if trains:
        plan = Plan.unclustered("full", examples.rows, slice(None))
        add_adapter(model, config)
        with Trainer(config, model, plan, examples, workers) as trainer:
            list(trainer.steps())
            save_model(model, load_tokenizer(config.model), Path("saved"), workers)


def _with_tokens(config: Config, tokens: int, workers: Workers) -> Config:
    batch = 2 * workers.count * tokens // _ROW_TOKENS
    return with_overrides(config, {"train.micro_batch_tokens": tokens, "train.global_batch": batch})


def _measure(case: dict[str, Any], workers: Workers, is_new: bool) -> dict[str, int]:
    trains, device = case.pop("trains", True), workers.device
    # With smaller buckets, a small model fills as many of them as a large one does.
    zero._BUCKET_ELEMENTS = case.pop("bucket", _BUCKET_ELEMENTS)
    config = with_overrides(Config(), {"model.dtype": "float32", "train.epochs": 2, **case})
    config = _with_tokens(config, config.train.micro_batch_tokens, workers)
    if is_new:  # the first job of its kind imports modules and fills caches, which stay
        tiny = {"model.name": f"{config.model.name}/tiny", "train.epochs": 1}
        _run_job(_with_tokens(with_overrides(config, tiny), _ROW_TOKENS, workers), workers, trains)

    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated()
    else:
        Path("/proc/self/clear_refs").write_text("5")  # resets the peak
        before = psutil.Process().memory_info().rss
    _run_job(config, workers, trains)
    peak = torch.cuda.max_memory_allocated() if device.type == "cuda" else peak_resident_bytes()

    hardware = Hardware("cuda" if device.type == "cuda" else "cpu", workers.count, 2**60, None)
    lengths = np.full(config.train.global_batch, _ROW_TOKENS)
    parts = choose_fit(config, hardware, _ROW_TOKENS, lengths=lengths, trains=trains).bytes_by_part
    # Workers on a CPU share their memory, so it is their mean that must fit.
    peaks = workers.gather(peak - before) or [0]
    measured = max(peaks) if device.type == "cuda" else sum(peaks) // len(peaks)
    overhead = 0 if _KEEPS_FREED else parts.get("overhead", 0)
    return {"measured": measured, "estimated": sum(parts.values()) - overhead}


def main() -> None:
    """Takes the cases as a JSON list of overrides, and prints a line of JSON for each."""
    with quiet_libraries(verbose=False) as stdout, join_workers() as workers:
        if not _KEEPS_FREED:
            mallopt = ctypes.CDLL(None).mallopt
            mallopt(_M_MMAP_MAX, 2**20)
            mallopt(_M_MMAP_THRESHOLD, 2**14)
            mallopt(_M_TRIM_THRESHOLD, 2**17)
        gc.freeze()
        seen: set[str] = set()
        for case in json.loads(sys.argv[1]):
            settings = set(map(json.dumps, case.items()))
            result = _measure(dict(case), workers, is_new=not settings <= seen)
            seen |= settings
            if workers.is_main:
                print(json.dumps(result), file=stdout, flush=True)


if __name__ == "__main__":
    main()
