"""The pools of the quality benchmark, each with a validation and a test split."""

import random
from collections import defaultdict
from pathlib import Path

from benchmarks.support.tasks import Row, read_task, records, write_rows

# Each pool's training rows of each task, and its rows of each task in a held-out split.
POOLS = {
    "mix": ({"e2e": 1800, "banking": 300, "code": 200, "math": 100}, 80),
    "code": ({"code": 1500}, 250),
    "e2e": ({"e2e": 2400}, 200),
    "math": ({"math": 2000}, 200),
    "banking": ({"banking": 2000}, 400),
    "pubmed": ({"pubmed": 560}, 200),
}
HELD_OUT = ("validation", "test")
TARGET_TASKS = ("e2e", "banking", "code", "math")
# Each target's rows of each task.
TARGETS = {**{task: {task: 30} for task in TARGET_TASKS}, "two": {"e2e": 24, "code": 6}}
TARGET_PARTS = sorted({part for counts in TARGETS.values() for part in counts.items()})
_BROAD_ROWS, _TASK_ROWS, _TASK_HELD_OUT = 3000, 200, 80
_ANSWERED_ROWS = 400
_ROWS_PER_PROMPT = 2  # in a held-out split; about eight rows of E2E share a prompt


def split_task(rows: list[Row], n_train: int, n_held_out: int) -> dict[str, list[Row]]:
    """Draws the splits from shuffled rows, such that no two splits share a prompt."""
    by_prompt = defaultdict(list)
    for row in rows:
        by_prompt[row["instruction"], row["input"]].append(row)
    splits: dict[str, list[Row]] = {}
    for split in HELD_OUT:
        splits[split] = []
        while len(splits[split]) < n_held_out and by_prompt:
            room = min(_ROWS_PER_PROMPT, n_held_out - len(splits[split]))
            splits[split] += by_prompt.popitem()[1][:room]
    splits["train"] = [row for row in rows if (row["instruction"], row["input"]) in by_prompt]
    if len(splits["train"]) < n_train:
        raise SystemExit(f"{rows[0]['category']} has too few rows for this pool.")
    return {**splits, "train": splits["train"][:n_train]}


def write_pool(data: Path, pool: str, folder: Path) -> None:
    counts, n_held_out = POOLS[pool]
    tasks = [split_task(read_task(data, task), n, n_held_out) for task, n in counts.items()]
    for split in "train", *HELD_OUT:
        write_rows(folder / pool / f"{split}.jsonl", [row for t in tasks for row in t[split]])
    if n_train := counts.get("banking"):  # accuracy needs more rows than a loss does
        spare = split_task(read_task(data, "banking"), n_train + _ANSWERED_ROWS, n_held_out)
        write_rows(folder / pool / "answers.jsonl", spare["train"][n_train:])


def write_broad_pool(data: Path, folder: Path, scale: float = 1) -> None:
    """Writes rows of T0 with a few of each task among them, and targets that the pool lacks."""
    rows = records(data / "t0_short.jsonl")[: round(scale * _BROAD_ROWS)]
    splits = {"train": [_t0_row(row) for row in rows], "validation": [], "test": []}
    targets = {}
    for task in TARGET_TASKS:
        rows = read_task(data, task)
        parts = split_task(rows, round(scale * _TASK_ROWS), _TASK_HELD_OUT)
        for split, part in parts.items():
            splits[split] += part
        taken = {row["instruction"] for part in parts.values() for row in part}
        targets[task] = [row for row in rows if row["instruction"] not in taken]
    random.Random(0).shuffle(splits["train"])
    # A user's pool would not say which task a row is from, and neither would a target.
    splits["train"] = [{**row, "category": ""} for row in splits["train"]]
    for name, counts in TARGETS.items():
        rows = [row for task, count in counts.items() for row in targets[task][:count]]
        splits[f"target-{name}"] = [{**row, "category": ""} for row in rows]
        for split in HELD_OUT:
            splits[f"{split}-{name}"] = [row for row in splits[split] if row["category"] in counts]
    splits["target-parts"] = [
        {**row, "category": f"{task} {count}"}
        for task, count in TARGET_PARTS
        for row in targets[task][:count]
    ]
    for split, rows in splits.items():
        write_rows(folder / f"{split}.jsonl", rows)


def _t0_row(row: Row) -> Row:
    return {"instruction": row["prompt"], "input": "", "output": row["completion"]}
