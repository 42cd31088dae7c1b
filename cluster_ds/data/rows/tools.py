"""Converts tool definitions and tool calls from each provider's format to OpenAI's."""

import re
from typing import Any

from cluster_ds.data.rows.cells import (
    RowNotes,
    as_items,
    as_structure,
    as_text,
    malformed,
    parse_if_json,
    restore_numbers,
    without_nulls,
)
from cluster_ds.data.rows.conversation import JsonObject
from cluster_ds.data.rows.raw_row import is_missing
from cluster_ds.errors import UserError

_ARGUMENT_KEYS = ("arguments", "input", "args", "parameters")
_ID_KEYS = ("id", "toolUseId", "tool_use_id")
_SCHEMA_KEYS = ("inputSchema", "parametersJsonSchema")
# The tools that Google runs for Gemini have no definition that a template could show.
_GEMINI_BUILT_IN = re.compile(r"google(Search(Retrieval)?|Maps)|codeExecution|urlContext|retrieval")


def read_tools(value: Any, notes: RowNotes) -> list[Any] | None:
    """Returns a row's tool definitions in OpenAI's format, or None if it has none."""
    if value is None:
        return None
    tools = as_structure(value, notes.location) or []
    if isinstance(tools, dict) and "tools" in tools and "name" not in tools:  # Bedrock's toolConfig
        tools = tools["tools"]
        notes.reread = True
    definitions = [tool for entry in as_items(tools) for tool in _definitions(entry, notes)]
    return restore_numbers(definitions) if definitions else None


def read_tool_call(call: Any, notes: RowNotes) -> dict[str, Any]:
    """Returns a call in OpenAI's format, with its arguments as an object where they are one."""
    call = parse_if_json(call)
    function = (call.get("function") or call) if isinstance(call, dict) else None
    if not isinstance(function, dict) or not function.get("name"):
        raise malformed(notes.location, "a tool call must have a name and its arguments", call)
    arguments_key = next((key for key in _ARGUMENT_KEYS if function.get(key)), "arguments")
    id_key = next((key for key in _ID_KEYS if not is_missing(call.get(key))), None)
    notes.reread |= arguments_key != "arguments" or id_key != ("id" if "id" in call else None)
    return {
        **({"id": as_text(call[id_key])} if id_key else {}),
        "type": "function",
        "function": {
            "name": as_text(function["name"]),
            "arguments": _arguments(function.get(arguments_key) or {}, notes),
        },
    }


def camel_case(name: str) -> str:
    """Returns a key as Gemini's and Bedrock's REST APIs spell it. Their SDKs write snake_case."""
    first, *rest = name.split("_")
    return first + "".join(word.capitalize() for word in rest)


def _arguments(stored: Any, notes: RowNotes) -> Any:
    if not isinstance(stored, str):
        return restore_numbers(stored)
    try:
        parsed = restore_numbers(as_structure(stored, notes.location))
    except UserError:
        return restore_numbers(stored)  # some tools take free text, such as code
    if parsed is None:
        notes.reread = True
        return {}
    return JsonObject(parsed, as_text(stored)) if isinstance(parsed, dict) else parsed


def _definitions(entry: Any, notes: RowNotes) -> list[Any]:
    """Returns the tools that one entry of a row's list defines. Gemini's may hold several."""
    tool = parse_if_json(entry)
    notes.reread |= tool is not entry
    if not isinstance(tool, dict):
        return [tool]
    fields = {camel_case(key): value for key, value in without_nulls(tool).items()}
    if built_in := next(filter(_GEMINI_BUILT_IN.fullmatch, fields), None):
        raise UserError(
            f"{notes.location}: the tool {built_in} is built into Gemini, and has no definition "
            "to train on. Remove it, or declare it as a function."
        )
    if "functionDeclarations" in fields:
        functions = as_items(fields["functionDeclarations"])
    elif "toolSpec" in fields:
        functions = [fields["toolSpec"]]
    elif fields.keys() == {"cachePoint"}:
        functions = []
    elif "name" in fields and any(key in fields for key in _SCHEMA_KEYS):
        functions = [tool]
    elif "type" in fields:
        return [tool]
    else:
        notes.reread |= "type" in tool or "function" in fields
        bare = without_nulls(tool) if "type" in tool else tool
        return [{"type": "function", "function": fields.get("function", bare)}]
    notes.reread = True
    return [{"type": "function", "function": _function(each, notes)} for each in functions]


def _function(declared: Any, notes: RowNotes) -> dict[str, Any]:
    """Converts Anthropic's, Bedrock's or Gemini's declaration of a function."""
    if not isinstance(declared, dict) or not declared.get("name"):
        raise malformed(notes.location, "a tool must have a name", declared)
    # Templates print the keys in order, so they take the order of a request to OpenAI's API.
    function = dict.fromkeys(("name", "description", "parameters"))
    for key, value in without_nulls(declared).items():
        if camel_case(key) in _SCHEMA_KEYS:
            schema = parse_if_json(value)
            is_wrapped = isinstance(schema, dict) and "json" in schema  # as Bedrock stores it
            function["parameters"] = parse_if_json(schema["json"]) if is_wrapped else schema
        elif key == "parameters":
            function[key] = _json_schema(parse_if_json(value))
        elif key not in ("type", "cache_control"):
            function[key] = value
    return without_nulls(function)


def _json_schema(schema: Any) -> Any:
    """Converts Gemini's dialect, whose types are in capitals, to JSON Schema."""
    if isinstance(schema, list):
        return list(map(_json_schema, schema))
    if not isinstance(schema, dict):
        return schema
    converted = {camel_case(key): value for key, value in without_nulls(schema).items()}
    for key, value in converted.items():
        if key == "type" and isinstance(value, str):
            converted[key] = value.lower()
        elif key == "properties" and isinstance(value, dict):
            converted[key] = {name: _json_schema(v) for name, v in without_nulls(value).items()}
        elif key in ("items", "anyOf"):
            converted[key] = _json_schema(value)
    return converted
