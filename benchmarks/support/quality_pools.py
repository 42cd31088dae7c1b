"""The pools of the quality benchmark, each with a validation and a test split."""

from collections import defaultdict
from pathlib import Path

from benchmarks.support.tasks import Row, read_task, write_rows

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
