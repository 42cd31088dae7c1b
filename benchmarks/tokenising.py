"""How fast conversations are read and tokenised, and how the cost grows with their length.

The peer is one `apply_chat_template` for each row, which finds no loss mask, checks nothing and
stores nothing. Both are timed in CPU seconds. The templates come from the installed trl package.
"""

import argparse
import importlib.util
import json
import random
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from transformers import AutoTokenizer

from benchmarks.support import harness
from cluster_ds.config import Config, DataConfig
from cluster_ds.data.loading import read_data
from cluster_ds.data.tokenizer import Tokenizer
from cluster_ds.distributed.workers import Workers

Messages = list[dict[str, str]]

_TEMPLATES = ("smollm2", "qwen2_5", "llama3_1", "qwen3", "qwen3_training")
_TOKENS = ("<|eot_id|>", "<|start_header_id|>", "<|end_header_id|>", "<think>", "</think>")
_TEXT = "a tide rises twice each day because the moon pulls on water and the earth turns below it"
_UNLIMITED = 10**6


def conversations(count: int, turns: int) -> list[Messages]:
    """Each turn is a question of 20 words and an answer of 40."""
    draw, words = random.Random(0), _TEXT.split()
    lengths = [("user", 20), ("assistant", 40)] * turns
    return [
        [{"role": role, "content": " ".join(draw.choices(words, k=n))} for role, n in lengths]
        for _ in range(count)
    ]


def cpu_seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def ours(tokenizer: Tokenizer, rows: list[Messages]) -> float:
    with harness.scratch() as folder:
        path = folder / "rows.jsonl"
        path.write_text("".join(json.dumps({"messages": row}) + "\n" for row in rows))
        data = DataConfig(path=str(path), holdout=0, max_length=_UNLIMITED, processes=1)
        config = Config(data=data, cache_dir=str(folder / "cache"))
        return cpu_seconds(lambda: read_data(config, tokenizer, Workers()))


def peer(backend: Any, rows: list[Messages]) -> float:
    return cpu_seconds(lambda: [backend.apply_chat_template(row) for row in rows])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default="HuggingFaceTB/SmolLM2-135M-Instruct")
    parser.add_argument("--rows", type=int, default=3000)
    parser.add_argument("--repeats", type=int, default=3, help="the fastest is reported")
    arguments = parser.parse_args()
    trl = importlib.util.find_spec("trl")
    if trl is None or trl.origin is None:
        parser.error("The templates are read from trl. Install the bench extra.")
    folder = Path(trl.origin).parent / "chat_templates"
    backend = AutoTokenizer.from_pretrained(arguments.model, model_max_length=_UNLIMITED)
    backend.add_tokens(list(_TOKENS))
    tokenizer, repeats = Tokenizer(backend, _UNLIMITED), range(arguments.repeats)

    rows = conversations(arguments.rows, turns=2)
    harness.print_header("template", "rows a second", "apply_chat_template", "time / peer's time")
    for name in _TEMPLATES:
        backend.chat_template = (folder / f"{name}.jinja").read_text(encoding="utf-8")
        pairs = [(ours(tokenizer, rows), peer(backend, rows)) for _ in repeats]
        own, theirs = map(min, zip(*pairs, strict=True))
        rates = (f"{len(rows) / seconds:,.0f}" for seconds in (own, theirs))
        harness.print_row(name, *rates, f"{own / theirs:.2f}")

    backend.chat_template = (folder / "qwen2_5.jinja").read_text(encoding="utf-8")
    harness.print_header("turns", "ms a row", "ms a turn", "apply_chat_template, ms a row")
    for turns in (50, 100, 200, 400):
        rows = conversations(20, turns)
        pairs = [(ours(tokenizer, rows), peer(backend, rows)) for _ in repeats]
        own, theirs = (1000 * min(times) / len(rows) for times in zip(*pairs, strict=True))
        harness.print_row(str(turns), f"{own:.0f}", f"{own / turns:.2f}", f"{theirs:.0f}")


if __name__ == "__main__":
    main()
