"""Writes any number of rows, by drawing and joining those of T0, BANKING77 and GSM8K."""

import json
import random
from collections.abc import Iterator
from pathlib import Path

from benchmarks.support.tasks import Row, read_task, records
from cluster_ds.files import atomic_write

_INTENT_SHARE = 0.1
_PIECES, _WORDS = 4, 6


def write(data: Path, kind: str, count: int, folder: Path) -> Path:
    """Returns a file of `short chats`, `long chats`, `pairs` or `intents`, written if it is new."""
    path = folder / f"{kind.replace(' ', '-')}-{count}.jsonl"
    if not path.exists():
        rows = _rows(data, kind, random.Random(count))
        with atomic_write(path) as tmp, tmp.open("w") as file:
            file.writelines(json.dumps(next(rows)) + "\n" for _ in range(count))
    return path


def _rows(data: Path, kind: str, draw: random.Random) -> Iterator[Row]:
    short = [(row["prompt"], row["completion"]) for row in records(data / "t0_short.jsonl")]
    intents, problems = (
        [(row["instruction"], row["output"]) for row in read_task(data, task)]
        for task in ("banking", "math")
    )
    while True:
        if kind == "short chats":
            yield _chat([draw.choice(short)])
        elif kind == "long chats":
            yield _chat(draw.choices(problems, k=3))
        elif kind == "intents" or draw.random() < _INTENT_SHARE:
            yield _joined(draw.choices(intents, k=_PIECES))
        else:
            yield _joined(draw.choices(short, k=_PIECES))


def _joined(pairs: list[tuple[str, str]]) -> Row:
    """Takes the end of each prompt, and the last answer. Few such rows are near copies."""
    prompt = " ".join(word for text, _ in pairs for word in text.split()[-_WORDS:])
    return {"prompt": prompt, "completion": " ".join(pairs[-1][1].split()[: 2 * _WORDS])}


def _chat(exchanges: list[tuple[str, str]]) -> Row:
    turns = (zip(("user", "assistant"), exchange, strict=True) for exchange in exchanges)
    return {"messages": [{"role": role, "content": text} for pair in turns for role, text in pair]}
