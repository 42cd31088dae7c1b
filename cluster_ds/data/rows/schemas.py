"""Detects a row's schema: which columns hold its prompt, response, messages or text."""

import functools
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from typing import Any

from cluster_ds.config import ColumnsConfig
from cluster_ds.data.rows import advice
from cluster_ds.data.rows.assembly import build_conversation, is_structured_data
from cluster_ds.data.rows.cells import (
    RowNotes,
    as_items,
    as_text,
    is_filled,
    normalise,
    parse_if_json,
)
from cluster_ds.data.rows.choices import ChoiceReader
from cluster_ds.data.rows.columns import (
    CONVERSATIONS,
    MAIN_PARTS,
    MEDIA,
    NO_COLUMN,
    OPTIONAL,
    PAIRS,
    PART_OF_COLUMN,
    is_redundant,
)
from cluster_ds.data.rows.conversation import Conversation, Pretokenised
from cluster_ds.data.rows.nested import column_of, field_at, fields_beside, nested_paths
from cluster_ds.data.rows.pretokenised import TOKEN_COLUMNS, read_pretokenised
from cluster_ds.data.rows.raw_row import RawRow
from cluster_ds.data.rows.verdicts import VerdictReader
from cluster_ds.errors import UserError

_SCHEMA_NAMES = {"messages": "OpenAI messages", "contents": "Gemini"}
_STRUCTURED_DATA = (
    "whose prompt or response is a list or an object. Its JSON is trained on; if that is not "
    "meant, name another with data.columns.*."
)
# Release 0.1 read no column of these names unless data.columns.* named it.
_NEWER_COLUMNS = {"systeminstruction", "system_instruction", "toolconfig", "tool_config"}


@dataclass(frozen=True)
class Schema:
    """Maps each part of a row, such as its prompt or response, to a normalised column name."""

    required: dict[str, str]
    optional: dict[str, str]

    def __str__(self) -> str:
        return self._description

    @functools.cached_property
    def columns(self) -> dict[str, str]:
        return self.required | self.optional

    @functools.cached_property
    def required_names(self) -> frozenset[str]:
        return frozenset(self.required.values())

    @functools.cached_property
    def _description(self) -> str:
        columns = self.columns
        if "response" in columns:
            name = f"{columns['prompt']}/{columns['response']}"
            name = "Alpaca" if name == "instruction/output" else name
        elif "prompt" in columns:
            name = "prompts"
        elif "messages" in columns:
            name = _SCHEMA_NAMES.get(columns["messages"], "ShareGPT")
        elif "input_ids" in columns:
            return f"token ids ({', '.join(columns.values())})"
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
    corrected: bool = False  # the same, for the release whose token cache had format 2
    is_bad: bool = False  # `data.columns.verdict` does not mark its answer as good


class SchemaReader:
    """Parses one source's rows. Their schemas may differ, as when files were concatenated.

    Without `needs_responses`, a row may end with a prompt that is yet to be answered.
    """

    def __init__(
        self, named: ColumnsConfig, notices: list[str], needs_responses: bool = True
    ) -> None:
        self._notices, self._needs_responses = notices, needs_responses
        self.warned: dict[str, str] = {}  # each cause's warning, which `notices` gets too
        given = {(part, normalise(name)) for part, name in asdict(named).items() if name}
        self._named = dict(sorted(given - NO_COLUMN))
        self._paths = {part: name for part, name in self._named.items() if "." in name}
        self._holders: set[str] = set()  # the columns within which a path was found
        self.seen: dict[str, str] = {}  # normalised name to original name, for every column so far
        self.used: set[str] = set()
        self._schemas: list[Schema] = []
        self._has_gemini_turns = False
        self._verdicts = VerdictReader(named, needs_responses)
        self._choices = ChoiceReader(named.choices, needs_responses)
        declined = {"score" if part == "verdict" else part for part, _ in given & NO_COLUMN}
        # The recognised columns that have had no warning yet, and the part that each holds.
        self._watched = {n: part for n, part in PART_OF_COLUMN.items() if part not in declined}
        self._watched |= {name: part for part, name in self._named.items() if part != "category"}

    def recognises(self, columns: Iterable[str]) -> bool:
        """Returns whether `columns` fit a schema, or are preference data that `read` rejects."""
        normalised = set(map(normalise, columns))
        normalised.update([path for path in self._paths.values() if column_of(path, normalised)])
        return bool(self._candidate_schemas(normalised) or advice.preference_columns(normalised))

    def infer_schemas(self, records: list[RawRow], source: str) -> None:
        """Infers the schemas from the first rows together, since any one may lack a column."""
        rows = [self.track_columns(record) for record in records]
        if not self._schemas:
            raise self._unknown_columns_error(source, list(self.seen.values()), records[0])
        responses = [s.required["response"] for s in self._schemas if "response" in s.required]
        answers = [next(filter(is_filled, map(row.get, responses)), None) for row in rows]
        self._verdicts.infer(rows, answers)
        self._choices.infer(rows, answers)
        self._watched |= dict.fromkeys(self._choices.passed_over, "choices")

    def read(self, record: RawRow) -> ParsedRow:
        """Parses a row under the most likely schema whose columns it fills."""
        values = self.track_columns(record)
        filled = {name for name, value in values.items() if is_filled(value)}
        self._reject_media_and_preferences(values, filled, record.location)
        if (schema := self._choose_schema(values, filled, record)) is None:
            return ParsedRow(None)
        is_gemini = "contents" in schema.required_names and "contents" not in self._named.values()
        notes = RowNotes(record.location, reread=is_gemini)
        schema = self._with_filled_aliases(schema, filled, notes)
        fields = {part: values.get(name) for part, name in schema.columns.items()}
        if any(map(is_structured_data, map(fields.get, ("prompt", "response", "text")))):
            notes.warnings.append(_STRUCTURED_DATA)

        is_bad = self._verdicts.is_left_out(values, record.location)
        if is_bad and self._needs_responses:
            return ParsedRow(None, is_bad=True)
        content: Conversation | Pretokenised | str | None
        if "input_ids" in fields:
            content = read_pretokenised(fields, record.location)
            notes.reread = True
        elif "text" in fields:
            content = as_text(fields["text"]) or None
        else:
            content = build_conversation(fields, notes, self._needs_responses)
        used = {*schema.columns.values(), *self._holders, *self._verdicts.named}
        if isinstance(content, Conversation):
            self._verdicts.require_no_bad_answer(values, used, notes)
            used.update(self._choices.add(content, values, used, notes))
        self.used |= used
        for warning in notes.warnings:
            self._warn(warning, warning, record.location)
        if content is not None:
            self._note_unused_columns(values, filled, used, schema, content, record.location)
        category = as_text(fields.get("category"))
        return ParsedRow(content, schema, category, notes.reread, notes.corrected, is_bad)

    def track_columns(self, record: RawRow) -> dict[str, Any]:
        """Returns the row's values by normalised name. A new column updates the schemas."""
        values = {normalise(name): value for name, value in record.columns.items()}
        nested = self._nested_fields(values) if self._paths else {}
        values |= nested
        self._verdicts.track(values)
        # Search corpora also have a column `contents`, which holds plain text.
        is_first_gemini = not self._has_gemini_turns and _is_gemini_turns(values.get("contents"))
        if is_first_gemini or not values.keys() <= self.seen.keys():
            self._has_gemini_turns |= is_first_gemini
            self.seen.update({normalise(name): name for name in (*record.columns, *nested)})
            self._schemas = self._candidate_schemas(set(self.seen), self._has_gemini_turns)
        return values

    def _warn(self, cause: str, warning: str, location: str) -> None:
        if cause not in self.warned:
            self.warned[cause] = f"{location} is the first row {warning}"
            self._notices.append(self.warned[cause])

    def _nested_fields(self, values: dict[str, Any]) -> dict[str, Any]:
        """Returns the fields that dotted names give, unless the row has a column of that name."""
        fields: dict[str, Any] = {}
        for part, path in self._paths.items():
            if path in values or not (column := column_of(path, set(values))):
                continue
            if (value := field_at(values, path)) is None and path not in self.seen:
                continue
            self._holders.add(column)
            # What lies beside a prompt or a response is checked like a column.
            beside = fields_beside(values, path) if part in MAIN_PARTS else {}
            for name in beside.keys() - self.seen.keys():
                if kind := self._watched.get(name.rpartition(".")[2]):
                    self._watched.setdefault(name, kind)
            fields |= {name: item for name, item in beside.items() if name not in values}
            fields[path] = value
        return fields

    def _choose_schema(
        self, values: dict[str, Any], filled: set[str], record: RawRow
    ) -> Schema | None:
        matching = [s for s in self._schemas if not filled.isdisjoint(s.required_names)]
        if len(matching) == 1:
            return matching[0]
        if not matching:
            if len(filled) > 1 and all(s.required_names.isdisjoint(values) for s in self._schemas):
                raise self._unknown_columns_error(record.location, list(record.columns), record)
            return None
        # Alpaca's `text` column repeats the whole row, so it must not replace a missing answer.
        matching = [schema for schema in matching if "text" not in schema.required] or matching
        # In a table that joins several sources, a row also has other schemas' columns, left empty.
        schema = next((s for s in matching if s.required_names <= filled), matching[0])
        if "input" in schema.required_names and matching[0].optional.get("input") == "input":
            return matching[0]  # an Alpaca row with an input and no instruction
        return schema

    def _with_filled_aliases(self, schema: Schema, filled: set[str], notes: RowNotes) -> Schema:
        """Returns `schema` with the input, system and tools columns that this row fills.

        A source that joins several formats has each one's name for them.
        """
        for part in ("input", "system", "tools"):
            name = schema.optional.get(part)
            if name is None or name == self._named.get(part):
                continue
            if name in filled:
                notes.reread |= name in _NEWER_COLUMNS
                continue
            free = filled - schema.required_names - self._holders
            if aliases := [alias for alias in OPTIONAL[part] if alias in free]:
                schema = Schema(schema.required, schema.optional | {part: aliases[0]})
                notes.reread = True
                notes.corrected |= part == "input"
        return schema

    def _note_unused_columns(
        self,
        values: dict[str, Any],
        filled: set[str],
        used: set[str],
        schema: Schema,
        content: object,
        location: str,
    ) -> None:
        """Warns of each recognised column whose value is not in `content`."""
        unused = (filled - used) & self._watched.keys()
        # A row's own system message, or reasoning, wins over the column.
        unused.update(
            name
            for part in ("system", "reasoning")
            if (name := schema.optional.get(part)) in filled and name in self._watched
        )
        for name in sorted(unused):
            part = self._watched[name]
            is_overruled = not schema.required_names.isdisjoint(self._named.values())
            if (part in MAIN_PARTS and is_overruled) or is_redundant(part, values[name], content):
                continue
            del self._watched[name]
            fix = advice.fix_for_unused(part, self.seen[name], set(schema.columns))
            problem = f"whose column {self.seen[name]} is not used, as it is read as {schema}."
            self._warn(f"column {name}", f"{problem} {fix}", location)

    def _candidate_schemas(self, columns: set[str], gemini: bool = True) -> list[Schema]:
        """Returns the schemas that these columns allow, most likely first."""
        named = self._named
        usual: list[dict[str, str]] = [
            {"input_ids": "input_ids"},
            *({"messages": name} for name in CONVERSATIONS),
            *({"prompt": prompt, "response": response} for prompt, response in PAIRS.items()),
            *(
                {"prompt": prompt, "response": response}
                for prompt in (*PAIRS, "input")
                for response in PAIRS.values()
                # Prefer a prompt's usual partner: a problem that lacks its solution is empty, even
                # if the row has a bare answer.
                if PAIRS.get(prompt) not in columns or response == "response"
            ),
            {"prompt": "question", "response": "answerkey"},  # ARC and CommonsenseQA
            *([{"messages": "contents"}] if gemini else []),
            *({"prompt": name} for name in (*PAIRS, "input") if not self._needs_responses),
            {"text": "text"},
        ]
        overridden = [
            {part: named.get(part, name) for part, name in required.items()}
            for required in usual
            if named.keys() & required.keys()
        ]
        # The columns in data.columns.* win if this source has them. Other sources may lack them.
        allowed = [required for required in overridden if set(required.values()) <= columns]
        if not allowed and {"text", named.get("response")} <= columns:  # a text and its class
            allowed = [{"prompt": "text", "response": named["response"]}]
        allowed = allowed or [required for required in usual if set(required.values()) <= columns]
        schemas = []
        for required in allowed:
            optional = {}
            for part, names in OPTIONAL.items():
                unused = columns - set(required.values()) - (self._holders - {named.get(part)})
                applies = part == "category" or "prompt" in required
                applies |= "messages" in required and part not in ("input", "history")
                if applies and (
                    name := next((n for n in (named.get(part), *names) if n in unused), None)
                ):
                    optional[part] = name
            if "input_ids" in required:
                optional |= {name: name for name in TOKEN_COLUMNS if name in columns}
            schema = Schema(required, optional)
            if len(set(required.values())) == len(required) and schema not in schemas:
                schemas.append(schema)
        return schemas

    def _reject_media_and_preferences(
        self, values: dict[str, Any], filled: set[str], location: str
    ) -> None:
        if not filled.isdisjoint(MEDIA):
            media = [name for name in MEDIA if name in filled]
            raise UserError(
                f"{location}: the column {', '.join(media)} holds images, audio or video, and only "
                "text can be trained on. Remove those rows, or the column."
            )
        is_named = any(self._named.get(part) in values for part in ("response", "messages", "text"))
        if not is_named and (columns := advice.preference_columns(set(values))):
            raise advice.preference_data_error(location, columns)

    def _unknown_columns_error(self, location: str, columns: list[str], row: RawRow) -> UserError:
        nested = [path for name, value in row.columns.items() for path in nested_paths(name, value)]
        return advice.unknown_columns_error(location, columns, nested, self._named)


def require_named_columns(named: ColumnsConfig, found: list[str], has_recipe: bool) -> None:
    """Raises if `data.columns.*` names a column that no source has.

    Such a name is a mistake even if the rows can be read without it. Standard names are exempt
    under a recipe, because a recipe may be run on other data than it was written for.
    """
    exempt = {*PAIRS, *PAIRS.values(), "input"} if has_recipe else set()
    for part, name in asdict(named).items():
        if not name or (part, normalise(name)) in NO_COLUMN:
            continue
        if normalise(name) not in {*map(normalise, found), *exempt}:
            raise UserError(
                f"data.columns.{part}={name}, but there is no such column. "
                f"Choose from: {', '.join(dict.fromkeys(found))[:500]}."
            )


def _is_gemini_turns(value: object) -> bool:
    turns = as_items(parse_if_json(value))
    first = parse_if_json(turns[0]) if turns else None
    return isinstance(first, dict) and not first.keys().isdisjoint(("parts", "role"))
