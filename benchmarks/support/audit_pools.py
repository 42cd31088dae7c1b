"""The pools of the audit's benchmark: clean ones, with planted faults, and with real noise."""

import random
from collections import defaultdict
from pathlib import Path

from benchmarks.support.planting import plant
from benchmarks.support.quality_pools import split_task
from benchmarks.support.tasks import Row, read_task, records, write_rows

# Each task's rows to train on, and to test on. Code Alpaca has no more.
TASKS = {"banking": (2000, 600), "math": (2000, 100), "code": (1800, 100), "e2e": (2000, 100)}
_INTENTS, _HELD_OUT = 30, 200
_LARGE_SHARES = {"banking": 0.5, "t0": 0.25, "e2e": 0.15, "code": 0.1}
_LARGE_HELD_OUT, _SHORT_ROW, _FREE_TEXT_WORDS = 0.05, 330, 5


def write_pool(data: Path, name: str, folder: Path, seed: int = 0) -> Path:
    """Writes the pool TASK-NOISE, and returns its folder.

    The noise is `clean`, `real`, `planted`, `light` (a tenth as many planted faults) or `labels`
    (`planted` without the refusals and cut-off answers, which are in no class).

    Jobs and audits see `train` and `validation`, whose rows the planted leaks repeat. They never
    see `test`, so no leak raises a score.
    """
    task, noise = name.split("-")
    if task == "hausa":
        splits = _hausa(data, "rule_label" if noise == "real" else "label")
    elif noise == "real":
        splits = {"train": _checked_e2e(data)}
    else:
        splits = _clean(data, task)
    if noise in ("planted", "light", "labels"):
        left_out = ("refusal", "cut_off") if noise == "labels" else ()
        rows = plant(splits["train"], splits["validation"], seed, 0.1 if noise == "light" else 1)
        splits["train"] = [row for row in rows if row["fault"] not in left_out]
    return _write(folder / f"{name}-{seed}", splits)


def _clean(data: Path, task: str) -> dict[str, list[Row]]:
    rows = read_task(data, task)
    if task == "banking":
        intents = random.Random(0).sample(sorted({row["output"] for row in rows}), _INTENTS)
        rows = [row for row in rows if row["output"] in intents]
    splits = split_task(rows, *TASKS[task])
    seen, unseen = splits["validation"][:_HELD_OUT], splits["validation"][_HELD_OUT:]
    return {**splits, "validation": seen, "unleaked": unseen}


def _hausa(data: Path, label: str) -> dict[str, list[Row]]:
    def read(name: str, column: str) -> list[Row]:
        rows = records(data / f"hausa_{name}.csv")
        return [_row(row["text"], row[column], row[column] != row["label"]) for row in rows]

    files = {"train": ("train", label), "validation": ("dev", "label"), "test": ("test", "label")}
    return {split: read(*file) for split, file in files.items()}


def _checked_e2e(data: Path) -> list[Row]:
    rows = records(data / "e2e_dev_checked.csv")
    return [_row(row["orig_mr"], row["ref"], row["fixed"] == "1") for row in rows]


def _row(prompt: str, answer: str, is_wrong: bool = False) -> Row:
    return {"instruction": prompt, "output": answer, "fault": "wrong_label" if is_wrong else ""}


def _write(folder: Path, splits: dict[str, list[Row]]) -> Path:
    """Leaves out each row's task, which a user's export would not have."""
    blank = {"instruction": "", "input": "", "output": "", "fault": ""}
    for split, rows in splits.items():
        rows = [{key: row.get(key, "") for key in blank} for row in rows]
        write_rows(folder / f"{split}.jsonl", rows)
    return folder


def write_large_pool(data: Path, count: int, folder: Path) -> None:
    """Writes `count` rows of four tasks with planted faults. Each joins two rows of its task."""
    placed, held_out = [], []
    for task, share in _LARGE_SHARES.items():
        n_train = round(share * count)
        rows = _joined(data, task, round((1 + _LARGE_HELD_OUT) * n_train))
        held_out += rows[n_train:]
        dirty = plant(rows[:n_train], rows[n_train:], seed=0)
        placed += [(number / n_train, row) for number, row in enumerate(dirty)]
    train = [row for _, row in sorted(placed, key=lambda pair: pair[0])]
    _write(folder, {"train": train, "validation": held_out})


def _joined(data: Path, task: str, count: int) -> list[Row]:
    """Returns distinct pairs, each as one row. Two questions of one intent keep their label."""
    has_labels, draw = task == "banking", random.Random(0)
    if task == "t0":
        texts = [(row["prompt"], row["completion"]) for row in records(data / "t0_short.jsonl")]
    else:
        rows = read_task(data, task)
        texts = [(f"{row['instruction']} {row['input']}".strip(), row["output"]) for row in rows]
    texts = [text for text in dict.fromkeys(texts) if len("".join(text)) < _SHORT_ROW]
    texts = [text for text in texts if has_labels or len(text[1].split()) >= _FREE_TEXT_WORDS]
    partners = defaultdict(list)
    for text in texts:
        partners[text[1] if has_labels else None].append(text)
    if count > sum(len(group) * (len(group) - 1) // 2 for group in partners.values()):
        raise SystemExit(f"{task} has too few rows for this pool.")
    pairs: dict[frozenset, Row] = {}
    while len(pairs) < count:
        first = draw.choice(texts)
        second = draw.choice(partners[first[1] if has_labels else None])
        if first != second:
            answer = first[1] if has_labels else f"{first[1]}\n{second[1]}"
            pairs[frozenset((first, second))] = _row(f"{first[0]}\n{second[0]}", answer)
    return draw.sample(list(pairs.values()), count)
