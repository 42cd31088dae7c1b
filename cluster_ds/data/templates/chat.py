"""Renders a conversation through a chat template, as one or more sequences.

A template may drop a part of a conversation without complaint. So each shape of conversation is
first rendered with a marker in place of every text, and a row is rendered only in a message format
under which all the markers come through.
"""

import itertools
import json
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

from cluster_ds.data.rows.conversation import REASONING_KEYS, Conversation, Message
from cluster_ds.data.templates.chat_syntax import ChatSyntax, Options, marker
from cluster_ds.data.templates.chat_turns import NO_GREETING, SequenceBuilder, Turn
from cluster_ds.data.templates.message_format import MessageFormat, call_id
from cluster_ds.data.templates.reasoning import THINK, split_reasoning
from cluster_ds.data.templates.rendered import Refused, Rendered, Unrenderable

_MARKER = re.compile(marker(0).replace("0", r"\d+"))
_FRESH_ID = re.compile(r"call\d{5}")
_NO_TOOLS = "the chat template does not show the model the row's tool definitions"
_PARTS = {"system": "a system message", "user": "a user message", "tool": "a tool's result"}
_TOOL = marker(10**9)
_PARAMETERS = {
    "type": "object",
    "properties": {"p": {"type": "string", "description": "d"}},
    "required": ["p"],
}
_TOOLS = [
    {"type": "function", "function": {"name": _TOOL, "description": "d", "parameters": _PARAMETERS}}
]


class _MessageShape(NamedTuple):
    role: str
    has_content: bool
    has_id: bool  # on its calls, or on itself if it is a result
    has_name: bool
    is_stray: bool  # it is a result, and no call has its id
    calls: tuple[type, ...]  # the type of each call's arguments
    is_trained: bool


class _Verdict(NamedTuple):
    """How a shape of conversation is to be rendered, or else why it cannot be."""

    message_format: MessageFormat | None
    message: str = ""  # the reason, or a warning beside a format


class ChatTemplate:
    def __init__(self, backend: Any, variables: dict[str, Any]) -> None:
        self.syntax = self.tool_syntax = ChatSyntax(backend, Options(None, variables))
        # transformers renders a conversation that has tools with the template of this name.
        if isinstance(backend.chat_template, dict) and "tool_use" in backend.chat_template:
            self.tool_syntax = ChatSyntax(backend, Options(_TOOLS, variables))
        self._variables = variables
        self._verdict = lru_cache(4096)(self._find_format)

    def render(self, row: Conversation, warnings: list[str]) -> list[Rendered]:
        """Raises `Unrenderable` if the row must be skipped, and adds any doubts to `warnings`."""
        row = merge_input(row)
        if self._variables:
            row = replace(row, variables=self._variables | row.variables)
        variables = (
            json.dumps(row.variables, sort_keys=True, default=str) if row.variables else "{}"
        )
        message_format, message = self._verdict(_shape_of(row), bool(row.tools), variables)
        try:
            if message_format is None:
                raise Unrenderable(message)
            try:
                sequences, found = self._build(row, message_format)
            except Refused:  # the probe had valid call ids, and the row's may not be
                sequences, found = self._build(row, message_format._replace(fresh_ids=True))
        except Unrenderable as error:
            raise self._blame(row, error) from None
        warnings += [*found, message] if message else found
        if tag := self._syntax_for(row).missing_stop:
            warnings.append(
                f"the chat template ends a turn with {tag}, which is not a token of this "
                "tokenizer. It is trained as text, and an EOS after it stops each turn"
            )
        return sequences

    def _syntax_for(self, row: Conversation) -> ChatSyntax:
        return self.tool_syntax if row.tools else self.syntax

    def _build(
        self, row: Conversation, message_format: MessageFormat
    ) -> tuple[list[Rendered], list[str]]:
        builder = SequenceBuilder(self._syntax_for(row), Options(row.tools, row.variables))
        return builder.build(self._turns(row, message_format)), builder.warnings

    def _turns(self, row: Conversation, message_format: MessageFormat) -> list[Turn]:
        row, syntax = message_format.apply(row), self._syntax_for(row)
        trained, turns = set(row.trained), []
        for index, message in enumerate(row.messages):
            if message["role"] != "assistant":
                turns.append(Turn(message, message, message))
                continue
            reasoning, bare = split_reasoning(message, syntax.think_block)
            last = syntax.with_reasoning(bare, reasoning) if reasoning else bare
            if syntax.reasoning_key:
                forms = [last, last, bare]
            else:  # a server would pass the earlier turn on as it is
                is_inline = syntax.think_block == THINK and message.keys() == bare.keys()
                forms = [message, message if is_inline else last, bare]
                if "tool_calls" in message and not syntax.shows_calls_beside_text:
                    forms[0] = bare  # reasoning in its text would displace the calls
            if message_format.no_empty_content and "tool_calls" in message:
                forms = [form if form["content"] else {**form, "content": None} for form in forms]
            turns.append(Turn(forms[0], forms[1], forms[2], reasoning, index in trained))
        return turns

    def _find_format(
        self, shape: tuple[_MessageShape, ...], has_tools: bool, variables: str
    ) -> _Verdict:
        probe = _probe_for(shape)
        probe.tools = _TOOLS if has_tools else None
        probe.variables = json.loads(variables)
        failures: list[Unrenderable] = []
        for message_format in MessageFormat.candidates(probe):
            try:
                text = self._render_probe(probe, message_format)
            except Unrenderable as error:
                failures.append(error)
                continue
            if any(message.calls and not message.has_id for message in shape):
                message_format = self._with_ids_if_needed(probe, message_format, text)
            return _Verdict(message_format, _NO_TOOLS if has_tools and _TOOL not in text else "")
        return _Verdict(None, _reason(min(failures, key=lambda e: isinstance(e, Refused))))

    def _render_probe(self, probe: Conversation, message_format: MessageFormat) -> str:
        """Returns the text of all sequences, and raises if a part of the probe is not in them."""
        sequences, warnings = self._build(probe, message_format)
        text = "\n".join(sequence.text for sequence in sequences)
        generated = "\n".join(s.text[start:end] for s in sequences for start, end in s.spans)
        shown, trained = set(_MARKER.findall(text)), set(_MARKER.findall(generated))
        # Messages after the last trained turn cannot affect it. A greeting is only context.
        targets = set(probe.trained[warnings.count(NO_GREETING) :])
        for index, message in enumerate(probe.messages[: probe.trained[-1] + 1]):
            for part, markers in _parts_of(message):
                if not (trained if index in targets else shown).issuperset(markers):
                    raise Unrenderable(f"{part} would not appear in its tokens")
                if index not in targets and not trained.isdisjoint(markers):
                    raise Unrenderable(f"the template would put {part} inside a trained turn")
        if re.search(r"\{'" + _MARKER.pattern, text):
            raise Unrenderable("a tool call's arguments would be written as Python and not as JSON")
        return text

    def _with_ids_if_needed(
        self, probe: Conversation, message_format: MessageFormat, text: str
    ) -> MessageFormat:
        """Gives calls ids if the template would leave a blank, or mix up their results."""
        with_ids = message_format._replace(fresh_ids=True)
        try:
            filled = self._render_probe(probe, with_ids)
        except Unrenderable:
            return message_format
        is_blank = filled != text and _FRESH_ID.sub("", filled) == text
        is_confused = Counter(_MARKER.findall(text)) - Counter(_MARKER.findall(filled))
        return with_ids if is_blank or is_confused else message_format

    def _blame(self, row: Conversation, error: Unrenderable) -> Unrenderable:
        """The template is blamed only if it refuses the whole row, in every format."""
        refusals = []
        for message_format in MessageFormat.candidates(row):
            messages = [turn.earlier for turn in self._turns(row, message_format)]
            try:
                self._syntax_for(row).render(messages, Options(row.tools, row.variables))
                return Unrenderable(_reason(error))
            except Refused as refusal:
                refusals.append(refusal)
        return refusals[0]


def _reason(error: Unrenderable) -> str:
    """Words a failure for a row that the template takes as a whole."""
    if isinstance(error, Refused):
        return f"one of its turns cannot be rendered without the turns after it: {error}"
    return str(error)


def merge_input(row: Conversation) -> Conversation:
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
    ids: set[str | None] = {None}
    for index, message in enumerate(row.messages):
        role, calls = message["role"], message.get("tool_calls", ())
        has_content, has_id = bool(message["content"]), "tool_call_id" in message
        kinds: tuple[type, ...] = ()
        if calls:  # a template may take reasoning beside a call, but no other text
            has_content = bool(split_reasoning(message)[1]["content"])
            has_id = all("id" in call for call in calls)
            ids = {None, *(call.get("id") for call in calls)}
            kinds = tuple(_kind_of(call["function"]["arguments"]) for call in calls)
        elif not has_content:
            has_content = any(map(message.get, REASONING_KEYS))
        is_stray = message.get("tool_call_id") not in ids
        shape.append(
            _MessageShape(
                role, has_content, has_id, "name" in message, is_stray, kinds, index in trained
            )
        )
    return tuple(shape)


def _kind_of(arguments: object) -> type:
    """Some tools take free text or a list, which a template that expects an object may drop."""
    if isinstance(arguments, dict):
        return dict
    return str if isinstance(arguments, str) else list


def _probe_for(shape: tuple[_MessageShape, ...]) -> Conversation:
    """Builds a conversation of this shape in which every text is a marker of its own."""
    markers, numbers = map(marker, itertools.count(1)), itertools.count()
    probe = Conversation(trained=[n for n, message in enumerate(shape) if message.is_trained])
    unanswered: list[str] = []
    for role, has_content, has_id, has_name, is_stray, calls, _ in shape:
        extra: Message = {"name": "f"} if has_name else {}
        if calls:
            unanswered = [call_id(next(numbers)) for _ in calls]
            extra["tool_calls"] = []
            for identity, kind in zip(unanswered, calls, strict=True):
                name, key, value = itertools.islice(markers, 3)
                by_kind: dict[type, object] = {dict: {key: value}, str: value, list: [value]}
                arguments = by_kind[kind]
                call = {"type": "function", "function": {"name": name, "arguments": arguments}}
                extra["tool_calls"].append({"id": identity, **call} if has_id else call)
        elif has_id:
            answers = unanswered and not is_stray
            extra["tool_call_id"] = unanswered.pop(0) if answers else call_id(next(numbers))
        probe.add(role, next(markers) if has_content else "", False, **extra)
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
