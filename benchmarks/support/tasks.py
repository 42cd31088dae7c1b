"""Reads the public tasks that the benchmarks measure on, from the folder that holds their files.

benchmarks/README.md says where each file comes from.
"""

import csv
import json
import random
from pathlib import Path
from typing import Any

Row = dict[str, Any]

FILES = {
    "e2e": ("e2e_dev.csv", "mr", "ref"),
    "banking": ("banking77_train.csv", "text", "category"),
    "code": ("code_alpaca_2k.json", "instruction", "output"),
    "math": ("gsm8k_train.jsonl", "question", "answer"),
    "pubmed": ("pubmedqa_labelled.json", "QUESTION", "LONG_ANSWER"),
}


def records(path: Path) -> list[Row]:
    if not path.is_file():
        raise SystemExit(f"{path} is missing. benchmarks/README.md says where to get it.")
    with path.open(encoding="utf-8-sig", newline="") as file:
        if path.suffix == ".csv":
            return list(csv.DictReader(file))
        if path.suffix == ".jsonl":
            return [json.loads(line) for line in file if line.strip()]
        whole = json.load(file)
    return list(whole.values()) if isinstance(whole, dict) else whole


def read_task(folder: Path, task: str) -> list[Row]:
    """Returns the task's rows in Alpaca's form and a seeded order, with the task as category."""
    name, prompt, response = FILES[task]
    rows = [
        {"instruction": row[prompt], "input": row.get("input", ""), "output": row[response]}
        for row in records(folder / name)
        if row[response].strip()
    ]
    random.Random(0).shuffle(rows)
    return [{**row, "category": task} for row in rows]


def write_rows(path: Path, rows: list[Row]) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("".join(json.dumps(row) + "\n" for row in rows), encoding="utf-8")
    return path
