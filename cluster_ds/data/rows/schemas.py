"""What a row's columns mean."""

import shlex
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from typing import Any

from cluster_ds.config import ColumnsConfig
from cluster_ds.data.rows.conversation import (
    Conversation,
    as_text,
    build_conversation,
    is_structured_data,
)
from cluster_ds.data.rows.raw_row import RawRow, is_missing, to_json
from cluster_ds.errors import UserError

_CONVERSATIONS = ("messages", "conversations", "conversation")
_PAIRS = {
    "instruction": "output",
    "prompt": "completion",
    "problem": "solution",
    "question": "answer",
    "query": "response",
}
_OPTIONAL = {
    "input": ("input", "context"),
    "system": ("system", "system_prompt"),
    "history": ("history",),
    "tools": ("tools", "functions"),
    "category": ("category",),
}
_MEDIA = ("image", "images", "audio", "audios", "video", "videos")


@dataclass(frozen=True)
class Schema:
    """The column that plays each part, by its folded name."""

    required: dict[str, str]
    optional: dict[str, str]

    def __str__(self) -> str:
        columns = {**self.required, **self.optional}
        if "response" in columns:
            name = f"{columns['prompt']}/{columns['response']}"
            name = "Alpaca" if name == "instruction/output" else name
        elif "messages" in columns:
            name = "OpenAI messages" if columns["messages"] == "messages" else "ShareGPT"
        else:
            name = "plain text"
        return f"{name} ({', '.join(f'{part}={column}' for part, column in columns.items())})"


@dataclass(frozen=True)
class ParsedRow:
    content: Conversation | str | None  # None if there is nothing to train on
    schema: Schema | None = None
    category: str = ""


class SchemaReader:
    """Reads one source's rows. They may differ in shape, as when files have been joined."""

    def __init__(self, named: ColumnsConfig, notices: list[str]) -> None:
        self._notices, self._met_data = notices, False
        self._named = {part: _fold(name) for part, name in asdict(named).items() if name}
        self._seen: dict[str, str] = {}  # every column so far: its folded name, and as typed
        self._schemas: list[Schema] = []

    def recognises(self, columns: Iterable[str]) -> bool:
        folded = set(map(_fold, columns))
        return bool(self._possible(folded) or _preference_columns(folded))

    def infer_schemas(self, records: list[RawRow], source: str) -> None:
        """Learns the columns from the first rows, any one of which may lack some."""
        for record in records:
            self._note(record)
        if not self._schemas:
            raise self._unknown(source, list(self._seen.values()))

    def read(self, record: RawRow) -> ParsedRow:
        values = self._note(record)
        filled = {name for name, value in values.items() if _is_filled(value)}
        self._refuse_other_kinds(values, filled, record.place)
        touched = [schema for schema in self._schemas if filled & set(schema.required.values())]
        # Alpaca's `text` is the whole row again, and no stand-in for a missing answer.
        touched = [schema for schema in touched if "text" not in schema.required] or touched
        if not touched:
            if len(filled) > 1 and not any(
                set(s.required.values()) & set(values) for s in self._schemas
            ):
                raise self._unknown(record.place, list(record.columns))
            return ParsedRow(None)
        # In a table of joined sources, a row has the other shapes' columns too, but empty.
        schema = next((s for s in touched if set(s.required.values()) <= filled), touched[0])
        if "input" in schema.required.values() and touched[0].optional.get("input") == "input":
            schema = touched[0]  # an Alpaca row with an input and no instruction

        parts = {
            part: values.get(name) for part, name in (schema.required | schema.optional).items()
        }
        if not self._met_data and any(
            is_structured_data(parts.get(p)) for p in ("prompt", "response", "text")
        ):
            self._met_data = True
            self._notices.append(
                f"{record.place} is the first row whose prompt or response is a list or an object. "
                "Its JSON is trained on; if that is not meant, name another with data.columns.*."
            )
        return ParsedRow(
            build_conversation(parts, record.place), schema, as_text(parts.get("category"))
        )

    def _note(self, record: RawRow) -> dict[str, Any]:
        values = {_fold(name): value for name, value in record.columns.items()}
        if not values.keys() <= self._seen.keys():
            self._seen.update({_fold(name): name for name in record.columns})
            self._schemas = self._possible(set(self._seen))
        return values

    def _possible(self, columns: set[str]) -> list[Schema]:
        """The shapes that these columns allow, likeliest first."""
        named = self._named
        usual: list[dict[str, str]] = [
            *({"messages": name} for name in _CONVERSATIONS),
            *({"prompt": prompt, "response": response} for prompt, response in _PAIRS.items()),
            *(
                {"prompt": prompt, "response": response}
                for prompt in (*_PAIRS, "input")
                for response in _PAIRS.values()
                # A problem without its solution is empty, even if it has a bare answer.
                if _PAIRS.get(prompt) not in columns or response == "response"
            ),
            {"text": "text"},
        ]
        asked = [
            {part: named.get(part, name) for part, name in required.items()}
            for required in usual
            if named.keys() & required.keys()
        ]
        # Named columns win where they exist; another source in the mix may not have them.
        allowed = [required for required in asked if set(required.values()) <= columns]
        allowed = allowed or [required for required in usual if set(required.values()) <= columns]
        schemas = []
        for required in allowed:
            optional = {}
            for part, names in _OPTIONAL.items():
                free = columns - set(required.values())
                applies = part == "category" or "prompt" in required
                applies |= "messages" in required and part in ("system", "tools")
                if applies and (
                    name := next((n for n in (named.get(part), *names) if n in free), None)
                ):
                    optional[part] = name
            schema = Schema(required, optional)
            if len(set(required.values())) == len(required) and schema not in schemas:
                schemas.append(schema)
        return schemas

    def columns(self) -> list[str]:
        return list(self._seen.values())

    def _refuse_other_kinds(self, values: dict[str, Any], filled: set[str], place: str) -> None:
        if media := [name for name in _MEDIA if name in filled]:
            raise UserError(
                f"{place}: the column {', '.join(media)} holds images, audio or video, and only "
                "text can be trained on. Remove those rows, or the column."
            )
        if not any(self._named.get(part) in values for part in ("response", "messages", "text")):
            columns = _preference_columns(set(values))
            verdict = str(values.get("label")).casefold() in ("true", "false")
            if columns or (verdict and "completion" in values):
                raise _preference_data(place, columns or ["completion", "label"])

    def _unknown(self, place: str, columns: list[str]) -> UserError:
        if preference := _preference_columns(set(map(_fold, columns))):
            return _preference_data(place, preference)
        prompt, response = (
            _typed(part, next((c for c in columns if _fold(c) in names), fallback))
            for part, names, fallback in (
                ("prompt", _PAIRS.keys(), columns[0] if len(columns) == 2 else "NAME"),
                ("response", _PAIRS.values(), columns[1] if len(columns) == 2 else "NAME"),
            )
        )
        return UserError(
            f"{place}: these columns are not recognised: {', '.join(columns)[:500] or 'none'}. "
            f"Name them, as in {prompt} {response}; or set data.columns.messages or "
            "data.columns.text."
        )


def require_named_columns(named: ColumnsConfig, found: list[str], has_recipe: bool) -> None:
    """A name that no source has is a mistake, even if the rows could be read without it.

    The exception is a usual name under a recipe, which may be run on other data than its own.
    """
    excused = {*_PAIRS, *_PAIRS.values(), "input"} if has_recipe else set()
    for part, name in asdict(named).items():
        if name and _fold(name) not in {*map(_fold, found), *excused}:
            raise UserError(
                f"data.columns.{part}={name}, but there is no such column. "
                f"Choose from: {', '.join(dict.fromkeys(found))[:500]}."
            )


def _is_filled(value: object) -> bool:
    if isinstance(value, str):
        return bool(value.strip()) and not is_missing(value)
    return not is_missing(value) and value != []


def _preference_columns(columns: set[str]) -> list[str]:
    chosen, rejected = (
        [c for c in sorted(columns) if word in c] for word in ("chosen", "rejected")
    )
    return chosen + rejected if chosen and rejected else sorted(columns & {"kto_tag"})


def _preference_data(place: str, columns: list[str]) -> UserError:
    return UserError(
        f"{place}: the columns {', '.join(columns)} show that this is preference data, which needs "
        "a method such as DPO. To fine-tune on one column all the same, name it with "
        "data.columns.response, or data.columns.messages if it holds whole conversations."
    )


def _typed(part: str, name: str) -> str:
    plain = name.isascii() and name.isidentifier()
    return shlex.quote(f"data.columns.{part}={name if plain else to_json(name)}")


def _fold(name: str) -> str:
    return name.strip("\ufeff\u200b").strip().casefold()
