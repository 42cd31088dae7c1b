"""Puts a row's columns together into a conversation."""

from typing import Any, TypeGuard

from cluster_ds.data.conversation import Conversation, as_content, as_structure, as_text, is_parts

_NO_INPUT = ("<noinput>", "<no input>")


def assemble(parts: dict[str, Any], place: str) -> Conversation | str | None:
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


def is_data(value: object) -> bool:
    """Whether a prompt or a response is a structure that can only be trained on as its JSON."""
    return (
        isinstance(value, list | dict) and bool(value) and not (_is_turns(value) or is_parts(value))
    )


def _cell(value: object, place: str) -> str:
    return as_content(value, place) if is_parts(value) else as_text(value)


def _is_paragraphs(value: object) -> TypeGuard[list[str]]:
    return isinstance(value, list) and all(type(item) is str for item in value)
