"""The ways to hand the same conversation to a template, which differ in what they accept."""

import itertools
import json
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from cluster_ds.data.rows.conversation import Conversation, JsonObject, Message


class MessageFormat(NamedTuple):
    """The defaults are the form that transformers documents."""

    string_arguments: bool = False  # a call's arguments are JSON text, and not an object
    no_empty_content: bool = False  # a turn that has only calls has no content key
    fresh_ids: bool = False  # calls and results get ids of nine letters and digits
    system_in_user: bool = False  # the system message opens the first user message

    @classmethod
    def candidates(cls, row: Conversation) -> Iterator["MessageFormat"]:
        """Yields those that make a difference to `row`, with the fewest changes first."""
        has_calls = any("tool_calls" in message for message in row.messages)
        roles = [role for role, _ in itertools.groupby(m["role"] for m in row.messages)]
        applies = (has_calls, has_calls, has_calls, roles[:2] == ["system", "user"])
        flags = itertools.product(*([False, True] if matters else [False] for matters in applies))
        return itertools.starmap(cls, sorted(flags, key=lambda f: (sum(f), f[::-1])))

    def apply(self, row: Conversation) -> Conversation:
        if not any(self):
            return row
        messages = list(
            map(self._convert, _with_ids(row.messages) if self.fresh_ids else row.messages)
        )
        if not self.system_in_user:
            return replace(row, messages=messages)
        user = next(n for n, message in enumerate(messages) if message["role"] == "user")
        text = "\n\n".join(message["content"] for message in messages[: user + 1])
        messages[: user + 1] = [{**messages[user], "content": text}]
        return replace(row, messages=messages, trained=[index - user for index in row.trained])

    def _convert(self, message: Message) -> Message:
        if self.string_arguments and "tool_calls" in message:
            return {**message, "tool_calls": list(map(_with_text_arguments, message["tool_calls"]))}
        return message


def call_id(number: int) -> str:
    return f"call{number:05}"


def _with_text_arguments(call: Message) -> Message:
    arguments = call["function"]["arguments"]
    if isinstance(arguments, JsonObject):
        arguments = arguments.text
    elif not isinstance(arguments, str):
        arguments = json.dumps(arguments, ensure_ascii=False)
    return {**call, "function": {**call["function"], "arguments": arguments}}


def _with_ids(messages: list[Message]) -> list[Message]:
    """Numbers the calls. A result answers the call with its id, or else the first open one."""
    numbers, renamed = itertools.count(), []
    unanswered: list[tuple[str | None, Message]] = []  # the stored id, and the numbered call
    for message in messages:
        if "tool_calls" in message:
            stored = message["tool_calls"]
            unanswered = [(c.get("id"), {**c, "id": call_id(next(numbers))}) for c in stored]
            message = {**message, "tool_calls": [call for _, call in unanswered]}
        elif message["role"] == "tool" and unanswered:
            ids = [stored_id for stored_id, _ in unanswered]
            wanted = message.get("tool_call_id")
            _, call = unanswered.pop(ids.index(wanted) if wanted in ids else 0)
            message = {"name": call["function"]["name"], **message, "tool_call_id": call["id"]}
        renamed.append(message)
    return renamed
