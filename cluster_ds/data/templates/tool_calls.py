"""Reads tool calls back out of generated text, in whatever syntax the template writes them.

The syntax is learnt by rendering calls whose names and arguments are markers. It is one of three
kinds: a JSON object for each call, a name followed by a JSON object, or a name followed by markup
around each argument.
"""

import json
import os
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from cluster_ds.data.rows.conversation import Conversation
from cluster_ds.data.templates.chat_syntax import marker
from cluster_ds.data.templates.rendered import Unrenderable
from cluster_ds.data.templates.template import Template

_NAME, _NEXT_NAME, _KEY, _NEXT_KEY, _TEXT = map(marker, range(5))
_VALUE, _NEXT_VALUE = 70707, 80808
_ARGUMENTS = {_KEY: _VALUE, _NEXT_KEY: _NEXT_VALUE}
_NAME_KEYS, _ARGUMENT_KEYS = ("name", "tool_name"), ("arguments", "parameters", "args")
_WORD = r"([\w.-]+)"
_CUE = 24  # the most characters before a name by which it is recognised


class Call(NamedTuple):
    name: str
    arguments: Any  # comparable, whatever their order; None if they cannot be read


class CallReader:
    """Finds the calls in an answer that has no reasoning. Some templates can write none."""

    def __init__(self, template: Template) -> None:
        self._template = template
        self._opener: str | None = None
        self._name: re.Pattern[str] | None = None
        self._key: re.Pattern[str] | None = None
        one = self._render((_NAME, _ARGUMENTS))
        if Call(_NAME, _ARGUMENTS) in _object_calls(one):
            lead = one.partition("{")[0].rpartition(_NAME)[2]
            self._opener = "".join(lead.rstrip("[ \n").split()[-1:])
        elif _NAME in one:
            two = self._render((_NAME, _ARGUMENTS), (_NEXT_NAME, _ARGUMENTS))
            self._learn_names(one, _between(two, _NEXT_VALUE, _NEXT_NAME))
            if _ARGUMENTS not in _objects(one):
                self._learn_arguments(one, two)

    def __call__(self, text: str) -> list[Call]:
        if self._opener is not None:
            return _object_calls(text) if self._opener in text else []
        names = list(self._name.finditer(text)) if self._name else []
        ends = [*(name.start() for name in names[1:]), None][: len(names)]
        return [
            Call(name[1], self._arguments(text[name.end() : end], is_last=end is None))
            for name, end in zip(names, ends, strict=True)
        ]

    def _learn_names(self, one: str, between_calls: str) -> None:
        before, _, after = one.partition(_NAME)
        cue = _common_suffix(before, between_calls or before)[-_CUE:].lstrip()
        # In a list such as [f(a=1), g(b=2)], nothing but the bracket or the comma comes first.
        cues = [cue] if cue else [before[-_CUE:].lstrip(), between_calls[-_CUE:]]
        bare = self._render((_NAME, {})).partition(_NAME)[2]
        follows = _common_prefix(after, bare or after)[:1]
        start = "|".join(re.escape(cue) if cue.strip() else r"\A\s*" for cue in cues)
        self._name = re.compile(rf"(?:{start}){_WORD}(?={re.escape(follows)})")

    def _learn_arguments(self, one: str, two: str) -> None:
        between = _between(one, _VALUE, _NEXT_KEY)
        before = _common_suffix(_between(one, _NAME, _KEY), between)
        quoted = _between(self._render((_NAME, {_KEY: _TEXT})), _KEY, _TEXT)
        after = _common_prefix(_between(one, _KEY, _VALUE), quoted)
        self._key = re.compile(re.escape(before) + _WORD + re.escape(after))
        assert self._name
        following = two.partition(str(_NEXT_VALUE))[2]
        next_call = self._name.search(following)
        # What follows a value: before another argument, another call, and the end of the turn.
        self._endings = (
            between.removesuffix(before),
            following[: next_call.start()] if next_call else "",
            one.partition(str(_NEXT_VALUE))[2],
        )

    def _arguments(self, body: str, is_last: bool) -> Any:
        if self._key is None:
            return next(_objects(body), None)
        _, *parts = self._key.split(body)
        before_argument, before_call, before_end = self._endings
        endings = [before_argument] * (len(parts) // 2 - 1)
        endings.append(before_end if is_last else before_call)
        return sorted(zip(parts[::2], map(_without_ending, parts[1::2], endings), strict=True))

    def _render(self, *calls: tuple[str, dict[str, Any]]) -> str:
        """Returns what the model would generate for these calls, or nothing if it cannot."""
        row = Conversation(tools=[_definition(_NAME), _definition(_NEXT_NAME)])
        row.add("user", "a")
        functions = [{"name": name, "arguments": arguments} for name, arguments in calls]
        row.add(
            "assistant", "", tool_calls=[{"type": "function", "function": f} for f in functions]
        )
        try:
            text, spans, _ = self._template.render(row)[-1]
        except Unrenderable:
            return ""
        return self._template.final_answer(text[slice(*spans[-1])])


def _definition(name: str) -> dict[str, Any]:
    properties = {key: {"type": "integer", "description": "d"} for key in _ARGUMENTS}
    parameters = {"type": "object", "properties": properties, "required": []}
    function = {"name": name, "description": "d", "parameters": parameters}
    return {"type": "function", "function": function}


def _objects(text: str) -> Iterator[dict[str, Any]]:
    """Yields the outermost JSON objects in `text`."""
    decoder, position = json.JSONDecoder(), 0
    while (position := text.find("{", position)) >= 0:
        try:
            found, position = decoder.raw_decode(text, position)
            yield found
        except (ValueError, RecursionError):
            position += 1


def _object_calls(text: str) -> list[Call]:
    calls = []
    for found in _objects(text):
        function = found["function"] if isinstance(found.get("function"), dict) else found
        name = next((function[key] for key in _NAME_KEYS if key in function), None)
        key = next((key for key in _ARGUMENT_KEYS if key in function), None)
        if isinstance(name, str) and key:
            stored = function[key]
            calls.append(
                Call(name, next(_objects(stored), stored) if type(stored) is str else stored)
            )
    return calls


def _without_ending(value: str, ending: str) -> str:
    """An answer lacks its stop token, so it may have only the start of the `ending`."""
    size = next(n for n in range(len(ending), -1, -1) if value.endswith(ending[:n]))
    return value[: len(value) - size].strip()


def _between(text: str, first: object, second: object) -> str:
    between, found, _ = text.partition(str(first))[2].partition(str(second))
    return between if found else ""


def _common_prefix(first: str, second: str) -> str:
    return os.path.commonprefix([first, second])  # noqa: RUF071


def _common_suffix(first: str, second: str) -> str:
    return _common_prefix(first[::-1], second[::-1])[::-1]
