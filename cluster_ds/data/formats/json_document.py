"""Finds the rows of a file that is one JSON object: a table in a common layout, or a single row."""

from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import Any

from cluster_ds.data.formats.json_scanner import LONG, Scanner
from cluster_ds.data.formats.json_size import JsonSize
from cluster_ds.data.rows import raw_row
from cluster_ds.data.rows.raw_row import NumberText, ReadContext, too_large
from cluster_ds.data.sources.splits import is_split_name, split_of
from cluster_ds.errors import UserError

_MARKS_OF_A_TURN = {"role", "from", "speaker", "parts", "type"}  # a typed part counts as one too
_BESIDE_THE_TURNS = {"system", "system_instruction", "systeminstruction", "tools", "functions"}
_USUAL_TABLES = {"data", "rows", "records", "items", "examples", "instances", "documents"}
# How much of a long list shows whether it holds rows.
_SAMPLE_ITEMS, _SAMPLE_CHARACTERS = 1000, 2**20
_MAX_MEMBERS = 10_000  # of a table, other than rows that are keyed by id
_SHORT_CELL = 16


def rows_of_document(
    document: dict[str, Any], name: str, context: ReadContext
) -> Iterable[Any] | None:
    """Returns the rows that `document` holds, or None if it is itself the only row."""
    values = list(document.values())
    nested = len(values) > 0 and all(isinstance(value, list | dict) for value in values)
    lists = [k for k, v in document.items() if isinstance(v, list) and v and isinstance(v[0], dict)]
    tables = {key: document[key][0] for key in lists if context.recognises(document[key][0])}
    if _is_row(document, tables, context):
        for key in tables:
            if _is_more_than_text(tables[key], context):
                context.notices.append(
                    f"{name} is read as one row, though its list {key} looks like rows too. "
                    "To train on those, save the list as a file of its own."
                )
        return None
    if tables:
        return document[context.choose_split(name, list(tables))]
    if isinstance(document.get("columns"), list) and isinstance(document.get("data"), list):
        names = list(map(str, document["columns"]))  # pandas' orient="split"
        return (
            dict(zip(names, row, strict=False)) if isinstance(row, list) else row
            for row in document["data"]
        )
    if nested and not lists and context.recognises(document):  # a list or object per column
        columns = {k: v if isinstance(v, dict) else dict(enumerate(v)) for k, v in document.items()}
        ids = dict.fromkeys(key for column in columns.values() for key in column)
        if len(columns) > 1 and all(values) and len(ids) == sum(map(len, values)):
            return None  # columns would share their ids
        return ({name: column.get(key) for name, column in columns.items()} for key in ids)
    if nested and all(isinstance(value, dict) for value in values):
        if all(key.isalpha() and is_split_name(key) for key in document):
            part = document[context.choose_split(name, list(document))]
            return rows_of_document(part, name, context) or [part]
        return values  # rows keyed by id
    if len(lists) == 1 and not context.recognises(document):
        return document[lists[0]]
    return None


def read_large_document(scanner: Scanner, context: ReadContext) -> dict[str, Any]:
    """Reads an object that is too large for a row, and raises as soon as it cannot be a table.

    Each row or cell is held to a row's limits, and so are all the other members together. Those
    are left unparsed where they are long, and given as None.
    """
    location = scanner.location
    document: dict[str, Any] = {}
    rest = JsonSize()
    is_row_by_id = lru_cache(64)(context.recognises)
    members, could_be_columns = 0, True
    for key in map(str, scanner.entries()):
        start, entries = scanner.offset, None
        if (value := scanner.short_value()) is LONG:
            if scanner.peek() in "[{":
                value, entries = {} if scanner.peek() == "{" else [], scanner.entries()
                if _read_sample(scanner, entries, value):
                    entries = None
            else:
                value = scanner.value()
        document[key] = value
        if entries is None and isinstance(value, dict) and is_row_by_id(tuple(value)):
            continue
        # Among rows that are keyed by id, some may lack a column.
        if (members := members + 1) > _MAX_MEMBERS + len(document) // 2:
            raise _with_hint(too_large(location), value if isinstance(value, dict) else {})

        objects = (
            [v for v in value[:_SAMPLE_ITEMS] if isinstance(v, dict)] if _is_list(value) else []
        )
        could_be_columns &= not (objects and objects[0] is value[0])
        could_be_columns &= isinstance(value, dict) or not _is_one_rows_value(key, value, context)
        columns = dict.fromkeys(name for row in objects for name in row)
        is_table = context.recognises(columns) and not _is_row(document, {key: columns}, context)
        is_split = key in ("columns", "index", "data") and _is_list(document.get("columns"))
        if is_table or is_split or could_be_columns:
            if entries and not is_table and scanner.offset - start < _SHORT_CELL * len(value):
                _require_few_enough_cells(scanner, location)
            _read_entries(scanner, entries or (), value)
            continue

        document[key] = None if isinstance(value, list | dict) else value
        rest.characters += scanner.offset - start
        try:
            if entries:
                rest.depth = 1
                scanner.skip(rest, location)
            if problem := rest.problem(location):
                raise problem
        except UserError as error:
            is_turns = _is_one_rows_value(key, value, context)
            raise _with_hint(error, {} if is_turns else columns) from None
    return document


def _with_hint(error: UserError, columns: dict[str, Any]) -> UserError:
    """Adds the fix for a table that was taken for one row because its `columns` are unknown."""
    names = ", ".join(columns)[:500]
    hint = f" If it holds many rows, name their columns with data.columns.*; they are {names}."
    return UserError(f"{error}{hint}") if columns else error


def _is_row(document: dict[str, Any], tables: dict[str, Any], context: ReadContext) -> bool:
    """Returns whether the object's own members fill a schema, whatever its lists look like.

    `tables` gives the columns of each list whose items could be rows.
    """
    if not context.recognises(document):
        return False
    own = {key for key, value in document.items() if _is_one_rows_value(key, value, context)}
    if _is_more_than_text(own, context):
        return True
    if _is_more_than_text(document, context):
        if not _is_more_than_text(document.keys() - own, context):
            return True  # such as a prompt whose response is a list
        if tables and all(key.casefold() in _BESIDE_THE_TURNS for key in tables):
            return True
    # A member called `text` may as well describe the table beside it.
    return context.recognises(own) and not any(
        key.casefold() in _USUAL_TABLES or split_of(key) or _is_more_than_text(tables[key], context)
        for key in tables
    )


def _is_one_rows_value(key: str, value: Any, context: ReadContext) -> bool:
    """Returns whether `value` is a scalar, turns or token ids, and so neither rows nor a column."""
    if not isinstance(value, list | dict):
        return True
    first = value[0] if _is_list(value) else value
    if isinstance(first, dict):
        is_marked = any(name.casefold() in _MARKS_OF_A_TURN for name in first)
        return is_marked and not _is_more_than_text(first, context)
    return key.casefold() == "input_ids" and isinstance(first, NumberText)


def _is_more_than_text(names: Iterable[str], context: ReadContext) -> bool:
    """Returns whether `names` fit a schema without `text`, which turns and their parts have too."""
    return context.recognises([name for name in names if name.strip().casefold() != "text"])


def _is_list(value: Any) -> bool:
    return isinstance(value, list) and len(value) > 0


def _read_sample(scanner: Scanner, entries: Iterator[str | None], into: Any) -> bool:
    """Reads the first entries, and returns whether those were all."""
    end = scanner.offset + _SAMPLE_CHARACTERS
    for count, key in enumerate(entries, 1):
        _read_entries(scanner, [key], into)
        if count == _SAMPLE_ITEMS or scanner.offset > end:
            return False
    return True


def _read_entries(scanner: Scanner, entries: Iterable[str | None], into: Any) -> None:
    for key in entries:
        if key is None:
            into.append(scanner.value())
        else:
            into[key] = scanner.value()


def _require_few_enough_cells(scanner: Scanner, location: str) -> None:
    """Refuses a column with more cells than a row may have values.

    Nothing else tells a column of short cells from one row's list, and parsing them is costly.
    """
    size = JsonSize(depth=1, counts_text=False)
    scanner.measure(size)
    if size.values > raw_row.MAX_ROW_VALUES:
        raise UserError(
            f"{raw_row.too_many_values(location)} If it is a table of columns, save it as JSON "
            "Lines."
        )
