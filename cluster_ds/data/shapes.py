"""What a row's columns mean."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from cluster_ds.config import ColumnsConfig
from cluster_ds.data.sources import Record, to_json
from cluster_ds.errors import UserError

_USUAL_NAMES = {"prompt": "instruction", "input": "input", "response": "output"}
_LONE_SURROGATE = re.compile("[\ud800-\udfff]")


@dataclass(frozen=True)
class Instruction:
    prompt: str
    input: str
    response: str

    @property
    def is_empty(self) -> bool:
        return not (self.prompt or self.input) or not self.response


@dataclass(frozen=True)
class Shape:
    """The column that plays each part, by its folded name."""

    columns: dict[str, str]

    def read(self, record: Record) -> Instruction:
        values = {_fold(name): value for name, value in record.columns.items()}
        return Instruction(
            *(_text(values.get(self.columns.get(part, "\0")), record) for part in _USUAL_NAMES)
        )

    def __str__(self) -> str:
        return ", ".join(f"{part}={column}" for part, column in self.columns.items())


def recognise(records: Sequence[Record], named: ColumnsConfig, source: str) -> Shape:
    found = list(dict.fromkeys(name for record in records for name in record.columns))
    folded = set(map(_fold, found))
    columns, missing = {}, []
    for part, usual in {**_USUAL_NAMES, "category": "category"}.items():
        name = getattr(named, part) or usual
        if _fold(name) in folded:
            columns[part] = _fold(name)
        elif getattr(named, part) or part in ("prompt", "response"):
            missing.append((part, name))
    if missing:
        raise UserError(
            f"{source} has no column called {' or '.join(name for _, name in missing)}. "
            f"Its columns are: {', '.join(found[:30]) or 'none'}. Name the right ones with "
            + " ".join(f"data.columns.{part}=NAME" for part, _ in missing)
        )
    if named.input is None and columns.get("input") in (columns["prompt"], columns["response"]):
        del columns["input"]  # the user gave that column another part
    return Shape(columns)


def _fold(name: str) -> str:
    return name.strip().casefold()


def _text(value: object, record: Record) -> str:
    if value is None:
        return ""
    if isinstance(value, list | dict):
        raise UserError(
            f"{record.place}: a prompt, input or response must be text, but this row has "
            f"{to_json(value)[:60]}. Correct the row, or name other columns with data.columns.*."
        )
    text = str(value) if isinstance(value, str) else to_json(value)
    # Half an emoji, left by a cut in UTF-16, cannot be tokenised.
    text = _LONE_SURROGATE.sub("\ufffd", text).replace("\r\n", "\n")
    return text if text.strip() else ""
