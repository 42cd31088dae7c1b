"""Sorts the parts of a message into its text, reasoning, tool calls and tool results.

OpenAI, Anthropic, Mistral and LLaMA-Factory give a part a `type`. In Bedrock's and Gemini's
formats, the key that holds its value says what it is.
"""

import re
from dataclasses import dataclass, field
from typing import Any

from cluster_ds.data.rows.cells import (
    RowNotes,
    as_items,
    as_structure,
    as_text,
    is_filled,
    malformed,
    parse_if_json,
    without_nulls,
)
from cluster_ds.data.rows.conversation import Message
from cluster_ds.data.rows.tools import camel_case, read_tool_call
from cluster_ds.errors import UserError

_TEXT_TYPES = ("text", "input_text", "output_text", "summary_text", "reasoning_text", "refusal")
_TEXT_KEYS = ("text", "value", "content", "refusal")
_REASONING_TYPES = ("thinking", "reasoning")
_REASONING_TEXT_KEYS = ("thinking", "reasoning", "text", "value", "content", "summary")
_TEXT_OR_MEDIA_TYPE = re.compile(r"(input_|output_)?(text|image|audio|video|file)(_url)?")
_MEDIA = re.compile(r"(input|output)?(image|audio|video|file|document|inline)(url|data)?", re.I)
# These keys say how a provider caches, verifies or numbers a part. No model reads them.
_BOOKKEEPING = {"cachePoint", "cacheControl", "thought", "thoughtSignature", "index"}
_SYSTEM_KEYS = {"text", "guardContent", "cachePoint"}
_LIKE_PARTS = re.compile(r"""\s*\[\s*\{\s*["'](type|text)["']""")

_SYSTEM_AS_JSON = (
    "whose system prompt is a list or an object, but not valid text parts. Its JSON is used as "
    "the prompt; if that is not meant, write it as text."
)
_ENCRYPTED = (
    "whose reasoning is encrypted. Such a turn is trained without it; remove those rows if the "
    "model should always reason."
)
_FAILED = (
    "with a tool result that is flagged as an error. Chat templates have no such flag, so only "
    "the result's text is used; make sure that it says so."
)


@dataclass
class Parts:
    """What one message holds. Pieces of text are joined with nothing between, as templates do."""

    text: str = ""
    reasoning: str = ""
    calls: list[dict[str, Any]] = field(default_factory=list)
    results: list[Message] = field(default_factory=list)


def read_parts(content: Any, notes: RowNotes) -> Parts:
    """Reads a message's content. Raises if a part is media, or of an unknown type."""
    if not isinstance(content, list | dict):
        return Parts(as_text(content))
    parts = Parts()
    for part in as_items(content):
        if not isinstance(part, dict):
            parts.text += _piece(part)
        elif "type" in (fields := without_nulls(part)):
            _add_typed_part(parts, fields, notes)
        else:
            _add_keyed_part(parts, fields, notes)
    parts.text, parts.reasoning = as_text(parts.text), as_text(parts.reasoning)
    return parts


def read_text(content: Any, notes: RowNotes, what: str) -> str:
    """Reads content that may hold only text. `what` names it in the error."""
    parts = read_parts(content, notes)
    if parts.reasoning or parts.calls or parts.results:
        raise malformed(notes.location, f"{what} must be text", content)
    return parts.text


def read_system(value: Any, notes: RowNotes) -> str:
    """Reads a system prompt that is text, a list of parts, or a message."""
    content = parse_if_json(value)
    fields = without_nulls(content) if isinstance(content, dict) else {}
    if isinstance(fields.get("parts"), list | dict) or {"role", "content"} <= fields.keys():
        content = fields.get("parts", fields.get("content"))
    elif not (is_multipart(content) or _is_keyed_text(content)):
        text = as_text(value)
        if text and (isinstance(value, list | dict) or _LIKE_PARTS.match(text)):
            notes.warnings.append(_SYSTEM_AS_JSON)
        return text
    notes.reread = True
    return read_text(content, notes, "a system prompt")


def is_multipart(content: object) -> bool:
    """Returns whether `content` holds typed message parts (text, image), rather than data."""
    return any(
        _TEXT_OR_MEDIA_TYPE.fullmatch(str(part.get("type")))
        for part in as_items(content)
        if isinstance(part, dict)
    )


def has_tool_results(content: object) -> bool:
    return any(
        (part.get("type") == "tool_result" and part.get("tool_use_id")) or part.get("toolResult")
        for part in as_items(content)
        if isinstance(part, dict)
    )


def media_error(kind: str, location: str) -> UserError:
    return UserError(
        f"{location}: a message has a part of type {kind}, and only text can be trained on. "
        "Remove the rows with images, audio or files."
    )


def _add_typed_part(parts: Parts, part: dict[str, Any], notes: RowNotes) -> None:
    kind = as_text(part["type"])
    if kind in _TEXT_TYPES:
        key = next((key for key in _TEXT_KEYS if part.get(key, "") != ""), "text")
        if key not in part and any(type(v) is str and v != kind and v for v in part.values()):
            raise malformed(notes.location, "a text part must have a text or a value", part)
        parts.text += _piece(part.get(key))
        notes.reread |= key != "text"
        return
    notes.reread = True
    if kind in _REASONING_TYPES:
        # Mistral's and OpenAI's reasoning is itself a list of text parts.
        value = next((part[key] for key in _REASONING_TEXT_KEYS if part.get(key)), "")
        parts.reasoning += value if isinstance(value, str) else read_text(value, notes, "reasoning")
        if not value and part.get("encrypted_content"):
            notes.warnings.append(_ENCRYPTED)
    elif kind == "redacted_thinking":
        notes.warnings.append(_ENCRYPTED)
    elif kind in ("tool_use", "tool_call", "tool_calls", "function_call"):
        calls = as_structure(part.get("value"), notes.location) or part
        parts.calls += [read_tool_call(call, notes) for call in as_items(calls)]
    elif kind == "tool_result":
        content = part.get("content", part.get("value"))
        is_parts = is_multipart(content) or any(
            isinstance(item, dict) and "type" in item and "source" in item
            for item in as_items(content)
        )
        text = read_text(content, notes, "a tool's result") if is_parts else as_text(content)
        parts.results.append(_tool_message(text, None, part.get("tool_use_id")))
        if part.get("is_error"):
            notes.warnings.append(_FAILED)
    else:
        raise _unreadable(kind, notes.location)


def _add_keyed_part(parts: Parts, part: dict[str, Any], notes: RowNotes) -> None:
    unknown, is_read = [], "text" in part
    for key, value in part.items():
        kind = camel_case(key)
        if kind == "text" and part.get("thought"):
            parts.reasoning += _piece(value)
            notes.reread = True
        elif kind == "text":
            parts.text += _piece(value)
        elif kind in _BOOKKEEPING or not is_filled(value):
            continue
        elif _MEDIA.fullmatch(kind):
            raise media_error(key, notes.location)
        elif isinstance(value, dict) and _add_block(parts, kind, without_nulls(value), notes):
            is_read = notes.reread = True
        else:
            unknown.append(key)
    # Beside a known key, an unknown one is metadata, such as an index. Alone, it is the part.
    if unknown and not is_read:
        raise _unreadable(", ".join(unknown), notes.location)


def _add_block(parts: Parts, kind: str, block: dict[str, Any], notes: RowNotes) -> bool:
    """Adds one of Bedrock's or Gemini's objects. Returns False if its kind is unknown."""
    if kind in ("toolUse", "functionCall"):
        parts.calls.append(read_tool_call(block, notes))
    elif kind == "functionResponse":
        if block.get("parts"):
            raise media_error("functionResponse.parts", notes.location)
        text = as_text(block.get("response"))
        parts.results.append(_tool_message(text, block.get("name"), block.get("id")))
    elif kind == "toolResult":
        content = [
            as_text(item["json"])
            if isinstance(item, dict) and item.get("json") is not None
            else item
            for item in as_items(block.get("content"))
        ]
        text = read_text(content, notes, "a tool's result")
        call_id = block.get("toolUseId", block.get("tool_use_id"))
        parts.results.append(_tool_message(text, None, call_id))
        if block.get("status") == "error":
            notes.warnings.append(_FAILED)
    elif kind == "reasoningContent":
        reasoning = block.get("reasoningText", block.get("reasoning_text", block.get("text")))
        parts.reasoning += _piece(reasoning.get("text") if type(reasoning) is dict else reasoning)
        if block and reasoning is None:
            notes.warnings.append(_ENCRYPTED)
    elif kind == "guardContent":
        parts.text += read_text(block.get("text", block), notes, "guarded content")
    elif kind == "citationsContent":
        parts.text += read_text(block.get("content"), notes, "cited content")
    else:
        return False
    return True


def _tool_message(text: str, name: object, call_id: object) -> Message:
    identity = {"name": as_text(name), "tool_call_id": as_text(call_id)}
    return {"role": "tool", "content": text, **{key: v for key, v in identity.items() if v}}


def _piece(value: object) -> str:
    """Returns a piece of a longer text, in which a blank counts."""
    return value if isinstance(value, str) else as_text(value)


def _is_keyed_text(content: object) -> bool:
    """Returns whether `content` is a list of the parts that Bedrock allows in a system prompt."""
    return (
        isinstance(content, list)
        and bool(content)
        and all(isinstance(p, dict) and (not p or p.keys() & _SYSTEM_KEYS) for p in content)
    )


def _unreadable(kind: str, location: str) -> UserError:
    if _MEDIA.fullmatch(camel_case(kind)):
        return media_error(kind, location)
    return UserError(
        f"{location}: a message has a part of type {kind[:80]}, which is not known. Rewrite it as "
        "text, reasoning, a tool call or a tool result, or remove the rows that have it."
    )
