"""Undoes what a table does to tool calls and definitions before they are exported as JSON.

Arrow gives every object the fields of all the others, as nulls, and turns an integer into a float
if another row has a float or a null there. The row's own definitions show what was meant.
"""

from typing import Any

from cluster_ds.data.rows.cells import RowNotes, as_items, without_null_fields
from cluster_ds.data.rows.conversation import Conversation, JsonObject

_VALUE_KEYS = ("default", "const", "enum", "example", "examples")  # in which a null may be meant
_NULL_ARGUMENT = (
    "in which a tool call has a null argument that its tool's definition does not allow. It is "
    "trained as null. If an export added it, store each call's arguments as a JSON string."
)


def remove_padding(row: Conversation, notes: RowNotes) -> None:
    calls = [call["function"] for m in row.messages for call in m.get("tool_calls", ())]
    if not (calls or row.tools):
        return
    # Arguments that were stored as a string are as they were written.
    calls = [call for call in calls if type(call["arguments"]) is not JsonObject]
    before = repr([calls, row.tools])
    schemas = _schemas(row.tools)
    is_padded = any(map(_has_null_keyword, schemas.values())) or any(
        _has_foreign_null(call["arguments"], schemas.get(call["name"])) for call in calls
    )
    if is_padded:
        row.tools = without_null_fields(row.tools)
        schemas = _schemas(row.tools)
    for call in calls:
        arguments = without_null_fields(call["arguments"]) if is_padded else call["arguments"]
        call["arguments"] = _as_declared(arguments, schemas.get(call["name"]), notes)
    for schema in schemas.values():
        _restore_integers_in_schema(schema)
    notes.corrected |= repr([calls, row.tools]) != before


def _schemas(tools: list[Any] | None) -> dict[str, Any]:
    """Returns the JSON Schema of each tool's arguments, by the tool's name."""
    functions = [tool.get("function") or tool for tool in tools or () if isinstance(tool, dict)]
    return {str(f.get("name")): f.get("parameters") for f in functions if isinstance(f, dict)}


def _has_null_keyword(schema: Any) -> bool:
    """Returns whether a schema has a null where JSON Schema allows none."""
    return isinstance(schema, dict) and any(
        value is None or _has_null_keyword(value)
        for key, value in schema.items()
        if key not in _VALUE_KEYS
    )


def _has_foreign_null(arguments: Any, schema: Any) -> bool:
    """Returns whether a call has a null for an argument that its tool does not take."""
    declared = schema.get("properties") if isinstance(schema, dict) else None
    if not (isinstance(arguments, dict) and isinstance(declared, dict)):
        return False
    return any(value is None and key not in declared for key, value in arguments.items())


def _as_declared(value: Any, schema: Any, notes: RowNotes) -> Any:
    """Returns `value` with 2 for 2.0 where an integer is declared, and warns of stray nulls."""
    schema = schema if isinstance(schema, dict) else {}
    if isinstance(value, list):
        return [v if v is None else _as_declared(v, schema.get("items"), notes) for v in value]
    if isinstance(value, dict):
        # Some data sets list the parameters themselves, without JSON Schema's wrapping.
        declared = schema.get("properties", schema)
        declared = declared if isinstance(declared, dict) else {}
        return {key: _as_declared(item, declared.get(key), notes) for key, item in value.items()}
    if value is None and not _allows_null(schema):
        notes.warnings.append(_NULL_ARGUMENT)
    return _whole(value) if _is_integer(schema) else value


def _restore_integers_in_schema(schema: Any) -> None:
    if isinstance(schema, dict):
        for key, value in schema.items():
            _restore_integers_in_schema(value)
            if _is_integer(schema):
                schema[key] = list(map(_whole, value)) if type(value) is list else _whole(value)


def _types(schema: dict[str, Any]) -> set[str]:
    options = [schema, *as_items(schema.get("anyOf")), *as_items(schema.get("oneOf"))]
    return {
        str(t) for each in options if isinstance(each, dict) for t in as_items(each.get("type"))
    }


def _is_integer(schema: dict[str, Any]) -> bool:
    return _types(schema) - {"null"} in ({"integer"}, {"int"})


def _allows_null(schema: dict[str, Any]) -> bool:
    return (
        "null" in _types(schema) or bool(schema.get("nullable")) or schema.get("default", 0) is None
    )


def _whole(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value
