"""What a row says, whatever shape it came in: a conversation, or plain text.

Puts a row's columns together into a conversation.
"""

import contextlib
import json
import re
from dataclasses import dataclass, field
from typing import Any, TypeGuard

from cluster_ds.data.rows.raw_row import is_missing, require_within_limits, to_json, too_deep
from cluster_ds.errors import UserError

Message = dict[str, Any]  # as chat templates take it

_ROLES = {
    **dict.fromkeys(("system", "developer"), "system"),
    **dict.fromkeys(("user", "human", "prompter"), "user"),
    **dict.fromkeys(("assistant", "gpt", "chatgpt", "bard", "bing", "model", "bot"), "assistant"),
    **dict.fromkeys(("tool", "function", "observation", "function_response", "ipython"), "tool"),
    "function_call": "function_call",
}
_TEXT_PARTS = (None, "text", "input_text", "output_text")
_PART_TYPE = re.compile(r"(input_|output_)?(text|image|audio|video|file)(_url)?")
_PASSED_ON = ("name", "tool_call_id", "reasoning_content", "thinking")
_LONE_SURROGATE = re.compile("[\ud800-\udfff]")

_NO_INPUT = ("<noinput>", "<no input>")


@dataclass
class Conversation:
    messages: list[Message] = field(default_factory=list)
    trained: list[int] = field(default_factory=list)  # indices of assistant messages
    input: str = ""  # goes with the last user message
    tools: list[Any] | None = None

    @property
    def is_empty(self) -> bool:
        asked = self.input or any(m["content"] for m in self.messages if m["role"] == "user")
        has_user = any(message["role"] == "user" for message in self.messages)
        return not self.trained or (has_user and not asked) or len(self.messages) < 2

    def add(self, role: str, content: str, train: bool = True, **rest: Any) -> None:
        if role == "assistant" and train and (content or rest.get("tool_calls")):
            self.trained.append(len(self.messages))
        self.messages.append({"role": role, "content": content, **rest})

    def add_turns(self, turns: Any, place: str, train: bool = True) -> None:
        """OpenAI's messages or ShareGPT's turns."""
        turns = as_structure(turns, place) or []
        for turn in [turns] if isinstance(turns, dict) else turns:
            if not isinstance(turn, dict):
                raise _malformed(place, "a turn must be an object with a role and a content", turn)
            turn = {key.strip().casefold(): v for key, v in turn.items() if not is_missing(v)}
            role = _ROLES.get(str(turn.get("role", turn.get("from"))).strip().casefold())
            if role is None:
                raise _malformed(place, f"a turn's role must be one of {', '.join(_ROLES)}", turn)
            content = turn.get("content", turn.get("value"))
            calls = turn.get("tool_calls") or turn.get("function_call")
            if role == "function_call":
                role, content, calls = "assistant", None, content
            rest: dict[str, Any] = {k: as_text(turn[k]) for k in _PASSED_ON if k in turn}
            if calls := as_structure(calls, place):
                listed = calls if isinstance(calls, list) else [calls]
                rest["tool_calls"] = [_tool_call(call, place) for call in listed]
            wanted = train and str(turn.get("weight")) not in ("0", "0.0")
            is_result = role == "tool" and not is_parts(content)
            text = as_text(content) if is_result else as_content(content, place)
            self.add(role, text, wanted, **rest)

    def set_tools(self, tools: Any, place: str) -> None:
        tools = as_structure(tools, place) or []
        self.tools = [
            tool
            if not isinstance(tool, dict) or "type" in tool
            else {"type": "function", "function": tool}
            for tool in (tools if isinstance(tools, list) else [tools])
        ] or None
        self.tools = _with_numbers(self.tools)


def as_text(value: object) -> str:
    """A cell as the text that was typed. Blank is empty."""
    if is_missing(value) or value in ([], {}):
        return ""
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    text = to_json(value) if isinstance(value, bool | list | dict) else str(value)
    # Half an emoji, left by a cut in UTF-16, cannot be tokenised.
    text = _LONE_SURROGATE.sub("\ufffd", text).replace("\r\n", "\n")
    return text if text.strip() else ""


def as_structure(value: Any, place: str) -> Any:
    """A list or an object, also where a CSV cell or a string holds it as JSON."""
    if isinstance(value, list | dict):
        return value
    if not (text := as_text(value)):
        return None
    try:
        parsed = json.loads(text, strict=False)
    except RecursionError:
        raise too_deep(place) from None
    except ValueError:
        parsed = text
    if not isinstance(parsed, list | dict | None):
        raise _malformed(
            place, "turns, history, tools and calls must be JSON lists or objects", text
        )
    require_within_limits(parsed, place)
    return parsed


def is_parts(content: object) -> bool:
    """Whether this is a message's content in parts, rather than data that happens to be a list."""
    parts = content if isinstance(content, list) else [content]
    return any(_PART_TYPE.fullmatch(str(p.get("type"))) for p in parts if isinstance(p, dict))


def as_content(content: Any, place: str) -> str:
    if not isinstance(content, list | dict):
        return as_text(content)
    texts = []
    for part in content if isinstance(content, list) else [content]:
        kind = part.get("type") if isinstance(part, dict) else None
        if isinstance(part, dict) and (kind not in _TEXT_PARTS or not (kind or "text" in part)):
            raise UserError(
                f"{place}: a message has a part of type {kind or ', '.join(part)}, and only text "
                "can be trained on. Remove the rows with images, audio or files."
            )
        text = part.get("text") if isinstance(part, dict) else part
        texts.append(text if isinstance(text, str) else as_text(text))
    return as_text("".join(texts))


def _tool_call(call: Any, place: str) -> dict[str, Any]:
    function = call.get("function", call) if isinstance(call, dict) else None
    if not isinstance(function, dict) or not function.get("name"):
        raise _malformed(place, "a tool call must have a name and its arguments", call)
    arguments = function.get("arguments") or {}
    if isinstance(arguments, str):
        # OpenAI stores the arguments as a string of JSON, and templates want the object.
        with contextlib.suppress(UserError):
            arguments = as_structure(arguments, place)
    function = {"name": as_text(function["name"]), "arguments": _with_numbers(arguments)}
    identity = {"id": as_text(call["id"])} if "id" in call else {}
    return {**identity, "type": "function", "function": function}


def _with_numbers(value: Any) -> Any:
    """Numbers as numbers again, or a template would put them in quotes."""
    return json.loads(_LONE_SURROGATE.sub("\ufffd", to_json(value)))


def _malformed(place: str, rule: str, value: object) -> UserError:
    return UserError(
        f"{place}: {rule}, but this row has {to_json(value)[:80]}. "
        "Correct the row, or name other columns with data.columns.*."
    )


def build_conversation(parts: dict[str, Any], place: str) -> Conversation | str | None:
    """`parts` are a row's values by the part they play. None if there is nothing to train on."""
    if "text" in parts:
        return as_text(parts["text"]) or None
    row = Conversation()
    for pair in as_structure(parts.get("history"), place) or []:
        if isinstance(pair, list) and len(pair) == 2:
            row.add("user", as_text(pair[0]))
            row.add("assistant", as_text(pair[1]))
        else:
            row.add_turns([pair], place)
    if "messages" in parts:
        row.add_turns(parts["messages"], place)
    else:
        answered = len(row.trained)
        prompt, response = parts["prompt"], parts["response"]
        if _is_turns(prompt):
            row.add_turns(prompt, place, train=False)
        else:
            row.add("user", _cell(prompt, place))
        given = parts.get("input")
        text = as_text("\n".join(given) if _is_paragraphs(given) else given)
        row.input = "" if text.strip().casefold() in _NO_INPUT else text
        if _is_turns(response):
            row.add_turns(response, place)
        else:
            row.add("assistant", _cell(response, place))
        if len(row.trained) == answered:
            return None
    system = as_text(parts.get("system"))
    if system and row.messages and row.messages[0]["role"] != "system":
        row.messages.insert(0, {"role": "system", "content": system})
        row.trained = [index + 1 for index in row.trained]
    row.set_tools(parts.get("tools"), place)
    return None if row.is_empty else row


def _is_turns(value: object) -> bool:
    first = value[0] if isinstance(value, list) and value else value
    return isinstance(first, dict) and bool({"role", "from"} & first.keys())


def is_structured_data(value: object) -> bool:
    """Whether a prompt or a response is a structure that can only be trained on as its JSON."""
    return (
        isinstance(value, list | dict) and bool(value) and not (_is_turns(value) or is_parts(value))
    )


def _cell(value: object, place: str) -> str:
    return as_content(value, place) if is_parts(value) else as_text(value)


def _is_paragraphs(value: object) -> TypeGuard[list[str]]:
    return isinstance(value, list) and all(type(item) is str for item in value)
