"""Detects a row's schema: which columns hold its prompt, response, messages or text."""

import shlex
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from typing import Any

from cluster_ds.config import ColumnsConfig
from cluster_ds.data.rows.conversation import (
    Conversation,
    Pretokenised,
    as_text,
    build_conversation,
    is_structured_data,
)
from cluster_ds.data.rows.raw_row import RawRow, is_missing, to_json
from cluster_ds.errors import UserError

_CONVERSATIONS = ("messages", "conversations", "conversation")
# The usual pairs of a prompt column and a response column.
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
    """Maps each part of a row, such as its prompt or response, to a normalised column name."""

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
    content: Conversation | Pretokenised | str | None  # None if there is nothing to train on
    schema: Schema | None = None
    category: str = ""
    # True if release 0.1 read other content from this row, or none.
    reread: bool = False


class SchemaReader:
    """Parses one source's rows. Their schemas may differ, as when files were concatenated."""

    def __init__(self, named: ColumnsConfig, notices: list[str]) -> None:
        self._notices, self._warned_of_json = notices, False
        self._named = {part: _normalise(name) for part, name in asdict(named).items() if name}
        self._seen: dict[str, str] = {}  # normalised name to original name, for every column so far
        self._schemas: list[Schema] = []

    def recognises(self, columns: Iterable[str]) -> bool:
        """Returns whether `columns` fit a schema, or are preference data that `read` rejects."""
        normalised = set(map(_normalise, columns))
        return bool(self._candidate_schemas(normalised) or _preference_columns(normalised))

    def infer_schemas(self, records: list[RawRow], source: str) -> None:
        """Infers the schemas from the first rows together, since any one may lack a column."""
        for record in records:
            self._track_columns(record)
        if not self._schemas:
            raise self._unknown_columns_error(source, list(self._seen.values()))

    def read(self, record: RawRow) -> ParsedRow:
        """Parses a row under the most likely schema whose columns it fills."""
        values = self._track_columns(record)
        filled = {name for name, value in values.items() if _is_filled(value)}
        self._reject_media_and_preferences(values, filled, record.location)
        matching = [schema for schema in self._schemas if filled & set(schema.required.values())]
        # Alpaca's `text` column repeats the whole row, so it must not replace a missing answer.
        matching = [schema for schema in matching if "text" not in schema.required] or matching
        if not matching:
            if len(filled) > 1 and not any(
                set(s.required.values()) & set(values) for s in self._schemas
            ):
                raise self._unknown_columns_error(record.location, list(record.columns))
            return ParsedRow(None)
        # In a table that joins several sources, a row also has other schemas' columns, left empty.
        schema = next((s for s in matching if set(s.required.values()) <= filled), matching[0])
        if "input" in schema.required.values() and matching[0].optional.get("input") == "input":
            schema = matching[0]  # an Alpaca row with an input and no instruction

        parts = {
            part: values.get(name) for part, name in (schema.required | schema.optional).items()
        }
        if not self._warned_of_json and any(
            is_structured_data(parts.get(p)) for p in ("prompt", "response", "text")
        ):
            self._warned_of_json = True
            self._notices.append(
                f"{record.location} is the first row whose prompt or response is a list or an "
                "object. Its JSON is trained on; if that is not meant, name another with "
                "data.columns.*."
            )
        return ParsedRow(
            build_conversation(parts, record.location), schema, as_text(parts.get("category"))
        )

    def columns(self) -> list[str]:
        """Returns the original name of every column seen so far."""
        return list(self._seen.values())

    def _track_columns(self, record: RawRow) -> dict[str, Any]:
        """Returns the row's values by normalised name. A new column updates the schemas."""
        values = {_normalise(name): value for name, value in record.columns.items()}
        if not values.keys() <= self._seen.keys():
            self._seen.update({_normalise(name): name for name in record.columns})
            self._schemas = self._candidate_schemas(set(self._seen))
        return values

    def _candidate_schemas(self, columns: set[str]) -> list[Schema]:
        """Returns the schemas that these columns allow, most likely first."""
        named = self._named
        usual: list[dict[str, str]] = [
            *({"messages": name} for name in _CONVERSATIONS),
            *({"prompt": prompt, "response": response} for prompt, response in _PAIRS.items()),
            *(
                {"prompt": prompt, "response": response}
                for prompt in (*_PAIRS, "input")
                for response in _PAIRS.values()
                # Prefer a prompt's usual partner: a problem that lacks its solution is empty, even
                # if the row has a bare answer.
                if _PAIRS.get(prompt) not in columns or response == "response"
            ),
            {"text": "text"},
        ]
        overridden = [
            {part: named.get(part, name) for part, name in required.items()}
            for required in usual
            if named.keys() & required.keys()
        ]
        # The columns in data.columns.* win if this source has them. Other sources may lack them.
        allowed = [required for required in overridden if set(required.values()) <= columns]
        allowed = allowed or [required for required in usual if set(required.values()) <= columns]
        schemas = []
        for required in allowed:
            optional = {}
            for part, names in _OPTIONAL.items():
                unused = columns - set(required.values())
                applies = part == "category" or "prompt" in required
                applies |= "messages" in required and part in ("system", "tools")
                if applies and (
                    name := next((n for n in (named.get(part), *names) if n in unused), None)
                ):
                    optional[part] = name
            schema = Schema(required, optional)
            if len(set(required.values())) == len(required) and schema not in schemas:
                schemas.append(schema)
        return schemas

    def _reject_media_and_preferences(
        self, values: dict[str, Any], filled: set[str], location: str
    ) -> None:
        if media := [name for name in _MEDIA if name in filled]:
            raise UserError(
                f"{location}: the column {', '.join(media)} holds images, audio or video, and only "
                "text can be trained on. Remove those rows, or the column."
            )
        if not any(self._named.get(part) in values for part in ("response", "messages", "text")):
            columns = _preference_columns(set(values))
            has_bool_label = str(values.get("label")).casefold() in ("true", "false")
            if columns or (has_bool_label and "completion" in values):
                raise _preference_data_error(location, columns or ["completion", "label"])

    def _unknown_columns_error(self, location: str, columns: list[str]) -> UserError:
        if preference := _preference_columns(set(map(_normalise, columns))):
            return _preference_data_error(location, preference)
        prompt, response = (
            _column_override(part, next((c for c in columns if _normalise(c) in names), fallback))
            for part, names, fallback in (
                ("prompt", _PAIRS.keys(), columns[0] if len(columns) == 2 else "NAME"),
                ("response", _PAIRS.values(), columns[1] if len(columns) == 2 else "NAME"),
            )
        )
        return UserError(
            f"{location}: these columns are not recognised: {', '.join(columns)[:500] or 'none'}. "
            f"Name them, as in {prompt} {response}; or set data.columns.messages or "
            "data.columns.text."
        )


def require_named_columns(named: ColumnsConfig, found: list[str], has_recipe: bool) -> None:
    """Raises if `data.columns.*` names a column that no source has.

    Such a name is a mistake even if the rows can be read without it. Standard names are exempt
    under a recipe, because a recipe may be run on other data than it was written for.
    """
    exempt = {*_PAIRS, *_PAIRS.values(), "input"} if has_recipe else set()
    for part, name in asdict(named).items():
        if name and _normalise(name) not in {*map(_normalise, found), *exempt}:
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


def _preference_data_error(location: str, columns: list[str]) -> UserError:
    return UserError(
        f"{location}: the columns {', '.join(columns)} show that this is preference data, which "
        "needs a method such as DPO. To fine-tune on one column all the same, name it with "
        "data.columns.response, or data.columns.messages if it holds whole conversations."
    )


def _column_override(part: str, name: str) -> str:
    """Returns the shell-quoted override that sets `data.columns.<part>` to `name`."""
    plain = name.isascii() and name.isidentifier()
    return shlex.quote(f"data.columns.{part}={name if plain else to_json(name)}")


def _normalise(name: str) -> str:
    return name.strip("\ufeff\u200b").strip().casefold()
