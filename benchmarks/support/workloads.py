"""The models and rows that are timed."""

import argparse
import itertools
import json
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from cluster_ds.config import Config, with_overrides
from cluster_ds.console import quiet_libraries
from cluster_ds.data.loading import Data, load_data
from cluster_ds.distributed.workers import Workers

DISTILGPT2, LLAMA = "distilbert/distilgpt2", "llama"
SMOLLM2 = "HuggingFaceTB/SmolLM2-135M-Instruct"
_PUBMEDQA = {"prompt": "QUESTION", "input": "CONTEXTS", "response": "LONG_ANSWER"}
_LONG_ROW = 256


@dataclass(frozen=True)
class Workload:
    """A model and a data file, as config overrides."""

    name: str
    settings: dict[str, Any]

    def config(self, settings: dict[str, Any] | None = None) -> Config:
        return with_overrides(Config(), {**self.settings, **(settings or {})})

    def overrides(self, settings: dict[str, Any] | None = None) -> list[str]:
        values = {**self.settings, **(settings or {})}
        return [f"{key}={json.dumps(value, ensure_ascii=False)}" for key, value in values.items()]

    def data(self, settings: dict[str, Any] | None = None) -> Data:
        config = self.config(settings)
        with quiet_libraries(verbose=False):
            from cluster_ds.models.hub import load_tokenizer

            return load_data(config, load_tokenizer(config.model), Workers())

    def sized(self, tokens: int) -> tuple[int, int]:
        """Returns a batch size, and a row count in whole batches that has about `tokens` tokens."""
        mean = np.mean(self.data({"data.max_rows": 200}).pool.lengths)
        batch = 8 if mean > _LONG_ROW else 16
        return batch, batch * max(2, round(tokens / mean / batch))


def make_parser(description: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("data", nargs="+", help="files of rows, such as Code Alpaca and PubMedQA")
    parser.add_argument(
        "--models",
        nargs="+",
        default=[DISTILGPT2, LLAMA],
        help=f"`{LLAMA}` is one of distilgpt2's size, with random weights",
    )
    parser.add_argument("--dtype", default="float32", choices=["float32", "bfloat16"])
    return parser


def workloads(arguments: argparse.Namespace) -> Iterator[Workload]:
    """Yields a workload for every pair of a model and a data file."""
    with tempfile.TemporaryDirectory() as folder:
        llama = _save_llama(Path(folder)) if LLAMA in arguments.models else None
        for model, path in itertools.product(arguments.models, map(Path, arguments.data)):
            settings = {"model.name": llama if model == LLAMA else model, "data.holdout": 0}
            settings |= {"model.dtype": arguments.dtype, "data.path": str(path)}
            with path.open("rb") as file:
                if b'"QUESTION"' in file.read(1000):
                    settings |= {f"data.columns.{key}": name for key, name in _PUBMEDQA.items()}
            yield Workload(f"{Path(model).name}, {path.stem}", settings)


def _save_llama(folder: Path) -> str:
    """Saves a random Llama: grouped-query attention, RoPE, RMSNorm, gated MLP and untied head."""
    with quiet_libraries(verbose=False):
        import torch
        from transformers import AutoTokenizer, LlamaConfig, LlamaForCausalLM

        tokenizer = AutoTokenizer.from_pretrained(DISTILGPT2)
        config = LlamaConfig(
            vocab_size=len(tokenizer),
            hidden_size=768,
            intermediate_size=2048,
            num_hidden_layers=6,
            num_attention_heads=12,
            num_key_value_heads=4,
            max_position_embeddings=1024,
            bos_token_id=tokenizer.bos_token_id,
            eos_token_id=tokenizer.eos_token_id,
        )
        torch.manual_seed(0)
        LlamaForCausalLM(config).save_pretrained(folder)
        tokenizer.save_pretrained(folder)
    return str(folder)
