"""Renders a conversation through a chat template, as one or more sequences.

A template may drop a part of a conversation without complaint. So each shape of conversation is
first rendered with a marker in place of every text, and a row is rendered only in a spelling under
which all the markers come through.
"""

import itertools
import json
import re
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

from cluster_ds.data.rows.conversation import Conversation, Message
from cluster_ds.data.templates.chat_spelling import Spelling, call_id
from cluster_ds.data.templates.chat_syntax import ChatSyntax, Options, marker
from cluster_ds.data.templates.chat_turns import SequenceBuilder, Turn
from cluster_ds.data.templates.reasoning import (
    REASONING_KEYS,
    split_reasoning,
    with_inline_reasoning,
)
from cluster_ds.data.templates.rendered import Refused, Rendered, Unrenderable

_MARKER = re.compile(marker(0).replace("0", r"\d+"))
_FRESH_ID = re.compile(r"call\d{5}")
_NO_TOOLS = "the chat template does not show the model the row's tool definitions"
_PARTS = {"system": "a system message", "user": "a user message", "tool": "a tool's result"}


class _MessageShape(NamedTuple):
    role: str
    has_content: bool
    has_id: bool  # on its calls, or on itself if it is a result
    has_name: bool
    calls: int
    is_trained: bool


class _Verdict(NamedTuple):
    """How a shape of conversation is to be rendered, or else why it cannot be."""

    spelling: Spelling | None
    message: str = ""  # the reason, or a warning beside a spelling


class ChatTemplate:
    def __init__(self, backend: Any, variables: dict[str, Any]) -> None:
        self.syntax = ChatSyntax(backend, variables)
        self._variables = variables
        self._verdict = lru_cache(4096)(self._find_spelling)

    def render(self, row: Conversation, warnings: list[str]) -> list[Rendered]:
        """Raises `Unrenderable` if the row must be skipped, and adds any doubts to `warnings`."""
        row = replace(_merge_input(row), variables=self._variables | row.variables)
        variables = json.dumps(row.variables, sort_keys=True) if row.variables else "{}"
        spelling, message = self._verdict(_shape_of(row), bool(row.tools), variables)
        try:
            if spelling is None:
                raise Unrenderable(message)
            try:
                sequences, found = self._build(row, spelling)
            except Refused:  # the probe had valid call ids, and the row's may not be
                sequences, found = self._build(row, spelling._replace(fresh_ids=True))
        except Unrenderable as error:
            raise self._blame(row, error) from None
        warnings += [*found, message] if message else found
        return sequences

    def _build(self, row: Conversation, spelling: Spelling) -> tuple[list[Rendered], list[str]]:
        builder = SequenceBuilder(self.syntax, Options(row.tools, row.variables))
        return builder.build(self._turns(row, spelling)), builder.warnings

    def _turns(self, row: Conversation, spelling: Spelling) -> list[Turn]:
        row, syntax = spelling.apply(row), self.syntax
        trained, turns = set(row.trained), []
        for index, message in enumerate(row.messages):
            if message["role"] != "assistant":
                turns.append(Turn(message, message, message))
                continue
            reasoning, bare = split_reasoning(message, syntax.think_block)
            if syntax.reasoning_key is None:  # a server would pass the earlier turn on as it is
                forms = [message, with_inline_reasoning(message), bare]
            elif reasoning:
                forms = [syntax.with_reasoning(bare, reasoning, syntax.reasoning_key)] * 2 + [bare]
            else:
                forms = [bare] * 3
            if spelling.no_empty_content and "tool_calls" in message:
                forms = [form if form["content"] else {**form, "content": None} for form in forms]
            turns.append(Turn(forms[0], forms[1], forms[2], reasoning, index in trained))
        return turns

    def _find_spelling(
        self, shape: tuple[_MessageShape, ...], has_tools: bool, variables: str
    ) -> _Verdict:
        probe, tool = _probe_for(shape), marker(10**9)
        schema = {"name": tool, "description": "d", "parameters": _PARAMETERS}
        probe.tools = [{"type": "function", "function": schema}] if has_tools else None
        probe.variables = json.loads(variables)
        failures: list[Unrenderable] = []
        for spelling in Spelling.candidates(probe):
            try:
                text = self._render_probe(probe, spelling)
            except Unrenderable as error:
                failures.append(error)
                continue
            if any(message.calls and not message.has_id for message in shape):
                spelling = self._with_ids_if_blank(probe, spelling, text)
            return _Verdict(spelling, _NO_TOOLS if has_tools and tool not in text else "")
        return _Verdict(None, str(min(failures, key=lambda error: isinstance(error, Refused))))

    def _render_probe(self, probe: Conversation, spelling: Spelling) -> str:
        """Returns the text of all sequences, and raises if a part of the probe is not in them."""
        sequences, warnings = self._build(probe, spelling)
        text = "\n".join(sequence.text for sequence in sequences)
        generated = "\n".join(s.text[start:end] for s in sequences for start, end in s.spans)
        shown, trained = set(_MARKER.findall(text)), set(_MARKER.findall(generated))
        # Messages after the last trained turn cannot affect it. A greeting is only context.
        for index, message in enumerate(probe.messages[: probe.trained[-1] + 1]):
            is_greeting = bool(warnings) and index == probe.trained[0]
            found = trained if index in probe.trained and not is_greeting else shown
            for part, markers in _parts_of(message):
                if not found.issuperset(markers):
                    raise Unrenderable(f"{part} would not appear in its tokens")
        if re.search(r"\{'" + _MARKER.pattern, text):
            raise Unrenderable("a tool call's arguments would be written as Python and not as JSON")
        return text

    def _with_ids_if_blank(self, probe: Conversation, spelling: Spelling, text: str) -> Spelling:
        """Gives calls ids if the template would otherwise leave the place for them blank."""
        with_ids = spelling._replace(fresh_ids=True)
        try:
            filled = self._render_probe(probe, with_ids)
        except Unrenderable:
            return spelling
        return with_ids if filled != text and _FRESH_ID.sub("", filled) == text else spelling

    def _blame(self, row: Conversation, error: Unrenderable) -> Unrenderable:
        """The template is blamed only if it refuses the whole row, however that is spelt."""
        refusals = []
        for spelling in Spelling.candidates(row):
            messages = [turn.earlier for turn in self._turns(row, spelling)]
            try:
                self.syntax.render(messages, Options(row.tools, row.variables))
                return Unrenderable(str(error))
            except Refused as refusal:
                refusals.append(refusal)
        return refusals[0]


_PARAMETERS = {
    "type": "object",
    "properties": {"p": {"type": "string", "description": "d"}},
    "required": ["p"],
}


def _merge_input(row: Conversation) -> Conversation:
    """Returns `row` with its `input` appended to the last user message."""
    users = [n for n, m in enumerate(row.messages) if m["role"] == "user"] if row.input else []
    if not users:
        return row
    messages, last = list(row.messages), row.messages[users[-1]]
    messages[users[-1]] = {
        **last,
        "content": "\n\n".join(filter(None, (last["content"], row.input))),
    }
    return replace(row, messages=messages, input="")


def _shape_of(row: Conversation) -> tuple[_MessageShape, ...]:
    trained, shape = set(row.trained), []
    for index, message in enumerate(row.messages):
        role, calls = message["role"], message.get("tool_calls", ())
        content = message["content"]
        if calls:  # a template may take reasoning beside a call, but no other text
            content = split_reasoning(message)[1]["content"]
        has_content = bool(content) or (not calls and any(k in message for k in REASONING_KEYS))
        has_id = all("id" in call for call in calls) if calls else "tool_call_id" in message
        shape.append(
            _MessageShape(
                role, has_content, has_id, "name" in message, len(calls), index in trained
            )
        )
    return tuple(shape)


def _probe_for(shape: tuple[_MessageShape, ...]) -> Conversation:
    """Builds a conversation of this shape in which every text is a marker of its own."""
    markers, numbers = map(marker, itertools.count(1)), itertools.count()
    probe = Conversation()
    unanswered: list[str] = []
    for role, has_content, has_id, has_name, n_calls, is_trained in shape:
        extra: Message = {"name": "f"} if has_name else {}
        if n_calls:
            unanswered = [call_id(next(numbers)) for _ in range(n_calls)]
            extra["tool_calls"] = [
                {
                    **({"id": identity} if has_id else {}),
                    "type": "function",
                    "function": {
                        "name": next(markers),
                        "arguments": {next(markers): next(markers)},
                    },
                }
                for identity in unanswered
            ]
        elif has_id:
            extra["tool_call_id"] = unanswered.pop(0) if unanswered else call_id(next(numbers))
        probe.add(role, next(markers) if has_content else "", is_trained, **extra)
    return probe


def _parts_of(message: Message) -> Iterator[tuple[str, list[str]]]:
    """Yields a description of each part of a probe's message, and its markers."""
    yield (
        _PARTS.get(message["role"], "an assistant turn's text"),
        _MARKER.findall(message["content"]),
    )
    for number, call in enumerate(message.get("tool_calls", ())):
        part = "a parallel tool call" if number else "a tool call"
        yield part, _MARKER.findall(str(call["function"]))
