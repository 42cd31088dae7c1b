"""The pools of the quality benchmark, each with a validation and a test split."""

import json
import random
import re
from pathlib import Path

Row = dict[str, str]

_MIX = {"code": 0.7, "math": 0.2, "medical": 0.1}
_PROMPTS = ("instruction", "problem", "question", "QUESTION")
_RESPONSES = ("output", "solution", "answer", "LONG_ANSWER")
_COPIES = 0.25  # the share of the mixed pool's rows that are near-duplicates
_COPIED = 0.1  # the share of its original rows that those are copies of
_OPENINGS = ("Please answer. ", "Task: ", "Help me with this. ", "Question: ", "Quick one: ")


def _records(path: Path) -> list[dict]:
    text = path.read_text(encoding="utf-8-sig")
    if path.suffix == ".jsonl":
        return [json.loads(line) for line in text.split("\n") if line.strip()]
    whole = json.loads(text)
    return list(whole.values()) if isinstance(whole, dict) else whole


def _first_of(record: dict, names: tuple[str, ...]) -> str:
    for name in names:
        if name in record:
            return record[name] or ""
    raise SystemExit(f"A row has none of the columns {', '.join(names)}. Rename its own.")


def read_sources(paths: list[Path], max_chars: int) -> dict[str, list[Row]]:
    """Returns each category's distinct rows of at most `max_chars` characters.

    PubMedQA's abstracts are left out: they are four times as long as the rest of a row, and carry
    no loss.
    """
    texts = {
        category: [
            (_first_of(record, _PROMPTS), record.get("input") or "", _first_of(record, _RESPONSES))
            for record in _records(path)
        ]
        for category, path in zip(_MIX, paths, strict=False)
    }
    return {
        category: [
            {"instruction": prompt, "input": input, "output": response, "category": category}
            for prompt, input, response in dict.fromkeys(rows)
            if response.strip() and len(prompt + input + response) <= max_chars
        ]
        for category, rows in texts.items()
    }


def near_duplicate(row: Row, generator: random.Random) -> Row:
    """Copies a row with a new opening to its prompt. Half the code rows also get other digits."""
    shift = generator.randrange(2) if row["category"] == "code" else 0

    def shifted(text: str) -> str:
        return re.sub("[1-8]", lambda digit: str(int(digit[0]) + shift), text)

    copy = {column: shifted(text) for column, text in row.items()}
    return copy | {"instruction": generator.choice(_OPENINGS) + copy["instruction"]}


def make_splits(
    sources: dict[str, list[Row]], shares: dict[str, float], sizes: dict[str, int], copies: float
) -> dict[str, list[Row]]:
    """Draws disjoint splits. Only `train` gets near-duplicates, and they copy only its rows."""
    generator = random.Random(0)
    splits: dict[str, list[Row]] = {split: [] for split in sizes}
    for category, share in shares.items():
        left = generator.sample(sources[category], len(sources[category]))
        for split, size in sizes.items():
            count = round(share * size)
            n_originals = count - round(count * copies) if split == "train" else count
            if n_originals > len(left):
                raise SystemExit(f"Too few {category} rows. Ask for fewer, or raise --max-chars.")
            rows, left = left[:n_originals], left[n_originals:]
            copied = generator.choices(
                rows[: max(1, round(n_originals * _COPIED))], k=count - n_originals
            )
            splits[split] += rows + [near_duplicate(row, generator) for row in copied]
    for rows in splits.values():
        generator.shuffle(rows)
    return splits


def write_pools(
    paths: list[Path], folder: Path, sizes: dict[str, int], max_chars: int
) -> list[str]:
    sources, pools = read_sources(paths, max_chars), {"code": ({"code": 1.0}, 0.0)}
    if len(sources) > 1:
        pools["mix"] = _MIX, _COPIES
    for pool, (shares, copies) in pools.items():
        (folder / pool).mkdir(parents=True, exist_ok=True)
        for split, rows in make_splits(sources, shares, sizes, copies).items():
            lines = "".join(json.dumps(row) + "\n" for row in rows)
            (folder / pool / f"{split}.jsonl").write_text(lines)
    return list(pools)
