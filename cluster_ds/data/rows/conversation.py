"""Builds a `Conversation`, the form common to all schemas, from the values of a row."""

import contextlib
import json
import re
from dataclasses import dataclass, field
from typing import Any, TypeGuard

from cluster_ds.data.rows.raw_row import is_missing, require_within_limits, to_json, too_deep
from cluster_ds.errors import UserError

Message = dict[str, Any]  # in the format that chat templates take

_ROLES = {
    **dict.fromkeys(("system", "developer"), "system"),
    **dict.fromkeys(("user", "human", "prompter"), "user"),
    **dict.fromkeys(("assistant", "gpt", "chatgpt", "bard", "bing", "model", "bot"), "assistant"),
    **dict.fromkeys(("tool", "function", "observation", "function_response", "ipython"), "tool"),
    "function_call": "function_call",
}
_TEXT_PARTS = (None, "text", "input_text", "output_text")
_PART_TYPE = re.compile(r"(input_|output_)?(text|image|audio|video|file)(_url)?")
_EXTRA_MESSAGE_KEYS = ("name", "tool_call_id", "reasoning_content", "thinking")
_LONE_SURROGATE = re.compile("[\ud800-\udfff]")
_NO_INPUT = ("<noinput>", "<no input>")  # how Alpaca marks an empty input


class JsonObject(dict[str, Any]):
    """Tool call arguments that were stored as a string, which some templates want unchanged."""

    def __init__(self, parsed: dict[str, Any], text: str) -> None:
        super().__init__(parsed)
        self.text = text


@dataclass(frozen=True)
class Pretokenised:
    """A row that is already token ids. Each sequence is its ids and its loss mask."""

    sequences: list[tuple[list[int], list[bool]]]


@dataclass
class Conversation:
    messages: list[Message] = field(default_factory=list)
    trained: list[int] = field(default_factory=list)  # indices of the messages to train on
    input: str = ""  # Alpaca's input, which is rendered with the last user message
    tools: list[Any] | None = None
    variables: dict[str, Any] = field(default_factory=dict)  # the row's chat_template_kwargs

    @property
    def is_empty(self) -> bool:
        has_prompt = self.input or any(m["content"] for m in self.messages if m["role"] == "user")
        has_user = any(message["role"] == "user" for message in self.messages)
        return not self.trained or (has_user and not has_prompt) or len(self.messages) < 2

    def add(self, role: str, content: str, train: bool = True, **rest: Any) -> None:
        if role == "assistant" and train and (content or rest.get("tool_calls")):
            self.trained.append(len(self.messages))
        self.messages.append({"role": role, "content": content, **rest})

    def add_turns(self, turns: Any, location: str, train: bool = True) -> None:
        """Appends turns in the format of OpenAI's messages or of ShareGPT."""
        turns = as_structure(turns, location) or []
        for turn in [turns] if isinstance(turns, dict) else turns:
            if not isinstance(turn, dict):
                raise _malformed(
                    location, "a turn must be an object with a role and a content", turn
                )
            turn = {key.strip().casefold(): v for key, v in turn.items() if not is_missing(v)}
            role = _ROLES.get(str(turn.get("role", turn.get("from"))).strip().casefold())
            if role is None:
                raise _malformed(
                    location, f"a turn's role must be one of {', '.join(_ROLES)}", turn
                )
            content = turn.get("content", turn.get("value"))
            calls = turn.get("tool_calls") or turn.get("function_call")
            if role == "function_call":
                role, content, calls = "assistant", None, content
            rest: dict[str, Any] = {k: as_text(turn[k]) for k in _EXTRA_MESSAGE_KEYS if k in turn}
            if calls := as_structure(calls, location):
                listed = calls if isinstance(calls, list) else [calls]
                rest["tool_calls"] = [_tool_call(call, location) for call in listed]
            is_trained = train and str(turn.get("weight")) not in ("0", "0.0")
            is_tool_result = role == "tool" and not is_multipart(content)
            text = as_text(content) if is_tool_result else content_text(content, location)
            self.add(role, text, is_trained, **rest)

    def set_tools(self, tools: Any, location: str) -> None:
        """Sets the tool definitions, wrapping bare functions in OpenAI's format."""
        tools = as_structure(tools, location) or []
        self.tools = [
            tool
            if not isinstance(tool, dict) or "type" in tool
            else {"type": "function", "function": tool}
            for tool in (tools if isinstance(tools, list) else [tools])
        ] or None
        self.tools = _restore_numbers(self.tools)


def build_conversation(fields: dict[str, Any], location: str) -> Conversation | str | None:
    """Returns a row's conversation or plain text, or None if it has nothing to train on.

    `fields` holds the row's values by their role: prompt, response and so on.
    """
    if "text" in fields:
        return as_text(fields["text"]) or None
    row = Conversation()
    for pair in as_structure(fields.get("history"), location) or []:
        if isinstance(pair, list) and len(pair) == 2:
            row.add("user", as_text(pair[0]))
            row.add("assistant", as_text(pair[1]))
        else:
            row.add_turns([pair], location)
    if "messages" in fields:
        row.add_turns(fields["messages"], location)
    else:
        n_history_responses = len(row.trained)
        prompt, response = fields["prompt"], fields["response"]
        if _is_turns(prompt):
            row.add_turns(prompt, location, train=False)
        else:
            row.add("user", _cell_text(prompt, location))
        raw_input = fields.get("input")
        text = as_text("\n".join(raw_input) if _is_paragraphs(raw_input) else raw_input)
        row.input = "" if text.strip().casefold() in _NO_INPUT else text
        if _is_turns(response):
            row.add_turns(response, location)
        else:
            row.add("assistant", _cell_text(response, location))
        if len(row.trained) == n_history_responses:
            return None
    system = as_text(fields.get("system"))
    if system and row.messages and row.messages[0]["role"] != "system":
        row.messages.insert(0, {"role": "system", "content": system})
        row.trained = [index + 1 for index in row.trained]
    row.set_tools(fields.get("tools"), location)
    return None if row.is_empty else row


def as_text(value: object) -> str:
    """Returns a value as the text that was typed. A missing or blank value gives ""."""
    if is_missing(value) or value in ([], {}):
        return ""
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    text = to_json(value) if isinstance(value, bool | list | dict) else str(value)
    # A lone surrogate, such as half an emoji left by cutting UTF-16 text, cannot be tokenised.
    text = _LONE_SURROGATE.sub("\ufffd", text).replace("\r\n", "\n")
    return text if text.strip() else ""


def as_structure(value: Any, location: str) -> Any:
    """Returns a value as a list or a dict, parsing a string as JSON. A blank value gives None."""
    if isinstance(value, list | dict):
        return value
    if not (text := as_text(value)):
        return None
    try:
        parsed = json.loads(text, strict=False)
    except RecursionError:
        raise too_deep(location) from None
    except ValueError:
        parsed = text
    if not isinstance(parsed, list | dict | None):
        raise _malformed(
            location, "turns, history, tools and calls must be JSON lists or objects", text
        )
    require_within_limits(parsed, location)
    return parsed


def is_multipart(content: object) -> bool:
    """Returns whether `content` holds typed message parts (text, image), rather than data."""
    parts = content if isinstance(content, list) else [content]
    return any(_PART_TYPE.fullmatch(str(p.get("type"))) for p in parts if isinstance(p, dict))


def content_text(content: Any, location: str) -> str:
    """Returns a message's content as one string. Raises if any part of it is not text."""
    if not isinstance(content, list | dict):
        return as_text(content)
    texts = []
    for part in content if isinstance(content, list) else [content]:
        kind = part.get("type") if isinstance(part, dict) else None
        if isinstance(part, dict) and (kind not in _TEXT_PARTS or not (kind or "text" in part)):
            raise UserError(
                f"{location}: a message has a part of type {kind or ', '.join(part)}, and only "
                "text can be trained on. Remove the rows with images, audio or files."
            )
        text = part.get("text") if isinstance(part, dict) else part
        texts.append(text if isinstance(text, str) else as_text(text))
    return as_text("".join(texts))


def is_structured_data(value: object) -> bool:
    """Returns whether a prompt or response is a list or dict that must be trained on as JSON."""
    return (
        isinstance(value, list | dict)
        and bool(value)
        and not (_is_turns(value) or is_multipart(value))
    )


def _tool_call(call: Any, location: str) -> dict[str, Any]:
    function = call.get("function", call) if isinstance(call, dict) else None
    if not isinstance(function, dict) or not function.get("name"):
        raise _malformed(location, "a tool call must have a name and its arguments", call)
    arguments = function.get("arguments") or {}
    if isinstance(arguments, str):
        # OpenAI stores the arguments as a string of JSON, and templates want the object.
        with contextlib.suppress(UserError):
            arguments = as_structure(arguments, location)
    function = {"name": as_text(function["name"]), "arguments": _restore_numbers(arguments)}
    identity = {"id": as_text(call["id"])} if "id" in call else {}
    return {**identity, "type": "function", "function": function}


def _restore_numbers(value: Any) -> Any:
    """Turns each `NumberText` back into a number, which a template would otherwise quote."""
    return json.loads(_LONE_SURROGATE.sub("\ufffd", to_json(value)))


def _malformed(location: str, rule: str, value: object) -> UserError:
    return UserError(
        f"{location}: {rule}, but this row has {to_json(value)[:80]}. "
        "Correct the row, or name other columns with data.columns.*."
    )


def _is_turns(value: object) -> bool:
    first = value[0] if isinstance(value, list) and value else value
    return isinstance(first, dict) and bool({"role", "from"} & first.keys())


def _cell_text(value: object, location: str) -> str:
    return content_text(value, location) if is_multipart(value) else as_text(value)


def _is_paragraphs(value: object) -> TypeGuard[list[str]]:
    return isinstance(value, list) and all(type(item) is str for item in value)
