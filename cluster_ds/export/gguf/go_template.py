"""Translates a Jinja chat template into Go's, which Ollama needs, by rendering marked chats.

Nothing is parsed. The text around each message is read from what the template renders, and the
result is then compared with the template on other chats.
"""

import re
from dataclasses import dataclass
from typing import Any

from cluster_ds.export.gguf.probes import CHATS, Chat, chat_of, render

_SYSTEM, _CONTENT = "ClusterDsSystemMark", "ClusterDsContentMark"
_TURN_MARKS = [f"ClusterDsTurn{n}Mark" for n in range(5)]
_CHATS = {
    **CHATS,
    "a chat whose earlier answers hold reasoning": chat_of("A?", "<think>\nB.\n</think>\nC", "D?"),
}
# Ollama's templates have no function for this. `len (slice . 1)` is the index of the last byte.
_TRIM = """\
{{- define "trim" }}{{ if . }}{{ $last := len (slice . 1) }}
{{- if le (index . 0) 32 }}{{ template "trim" slice . 1 }}
{{- else if le (index . $last) 32 }}{{ template "trim" slice . 0 $last }}
{{- else }}{{ . }}{{ end }}{{ end }}{{ end }}"""
# Go cannot raise an error, but calling a string is one, and its message quotes the string.
_REFUSAL = '{{- call "This model takes no system message." }}'


@dataclass(frozen=True)
class _Layout:
    """A prompt's text, cut where each message's content starts. Marks stand for the contents."""

    lone_opening: str  # before the question, if it is the only one
    opening: str
    question: str
    answer: str
    last_answer: str  # some templates put the system message before the last question
    last_question: str

    @classmethod
    def probe(cls, tokenizer: Any, system: str | None, bos: str) -> "_Layout | None":
        """Returns None if the template refuses a question, or does not show it."""
        lone = _cut(tokenizer, _TURN_MARKS[:1], system, bos)
        if lone is None:
            return None
        # If only single questions are allowed, nothing can be known about later turns.
        parts = _cut(tokenizer, _TURN_MARKS, system, bos) or [*lone, *[_CONTENT] * 3, lone[1]]
        return cls(lone[0], parts[0], parts[1], parts[2], parts[4], parts[5])

    def pieces(self, turns: int) -> list[str]:
        """Returns the opening, and the text of each message of a chat that ends with a question."""
        if turns == 1:
            return [self.lone_opening, self.last_question]
        earlier = [self.question, self.answer] * (turns // 2)
        return [self.opening, *earlier[:-1], self.last_answer, self.last_question]


@dataclass(frozen=True)
class GoTemplate:
    plain: _Layout
    with_system: _Layout | None
    trimmed: frozenset[str]  # the roles whose content loses the white space at its ends
    bos: str  # what Ollama adds by itself

    @classmethod
    def derive(cls, tokenizer: Any, server_adds_bos: bool) -> "GoTemplate | None":
        bos = tokenizer.bos_token if server_adds_bos else ""
        if (plain := _Layout.probe(tokenizer, None, bos)) is None:
            return None
        with_system = _Layout.probe(tokenizer, _SYSTEM, bos)
        marks = {"system": _SYSTEM, "user": _TURN_MARKS[0], "assistant": _TURN_MARKS[1]}
        padded = [f"{mark} \t " for mark in (_SYSTEM, *_TURN_MARKS[:3])]
        text = render(tokenizer, chat_of(*padded[1:], system=padded[0] if with_system else None))
        trimmed = (r for r, m in marks.items() if text and m in text and f"{m} \t " not in text)
        return cls(plain, with_system, frozenset(trimmed), bos)

    def inexact_chats(self, tokenizer: Any) -> list[str]:
        """Names the kinds of chat for which this template and the tokenizer's differ."""
        prompts = {name: render(tokenizer, chat) for name, chat in _CHATS.items()}
        return [n for n, text in prompts.items() if text and text != self._render(_CHATS[n])]

    def source(self) -> str:
        with_system = self._source(self.with_system, 2) if self.with_system else [_REFUSAL]
        lines = ["{{- if .System }}", *with_system, "{{- else }}", *self._source(self.plain, 1)]
        if self.trimmed:
            lines.insert(0, _TRIM)
        return "\n".join([*lines, "{{- end }}"])

    def _render(self, chat: Chat) -> str | None:
        """Returns what Ollama makes of `source`."""
        texts = [m["content"].strip() if m["role"] in self.trimmed else m["content"] for m in chat]
        system = texts.pop(0) if chat[0]["role"] == "system" else ""
        if (layout := self.with_system if system else self.plain) is None:
            return None
        pairs = zip(layout.pieces(len(texts)), ["", *texts], strict=True)
        filled = "".join(piece.replace(_CONTENT, text) for piece, text in pairs)
        return self.bos + filled.replace(_SYSTEM, system)

    def _source(self, layout: _Layout, shortest: int) -> list[str]:
        def either(condition: str, if_so: str, otherwise: str, role: str) -> str:
            if_so, otherwise = self._actions(if_so, role), self._actions(otherwise, role)
            if if_so == otherwise:
                return if_so
            return f"{{{{- if {condition} }}}}{if_so}{{{{ else }}}}{otherwise}{{{{ end }}}}"

        lone = f"eq (len .Messages) {shortest}"
        return [
            "  " + either(lone, layout.lone_opening, layout.opening, "system"),
            "  {{- range $i, $_ := .Messages }}{{ $left := len (slice $.Messages $i) }}",
            '    {{- if eq .Role "assistant" }}',
            "      {{- if eq $left 1 }}{{ .Content }}{{ else }}",  # an answer to continue
            "      " + either("eq $left 2", layout.last_answer, layout.answer, "assistant"),
            "      {{- end }}",
            '    {{- else if ne .Role "system" }}',
            "      " + either("eq $left 1", layout.last_question, layout.question, "user"),
            "    {{- end }}",
            "  {{- end }}",
        ]

    def _actions(self, piece: str, role: str) -> str:
        """Writes text as quoted strings, so that no brace or quote in it is read as syntax."""
        fields = {_SYSTEM: ("$.System", "system"), _CONTENT: (".Content", role)}
        actions = []
        for part in filter(None, re.split(f"({_SYSTEM}|{_CONTENT})", piece)):
            value, owner = fields.get(part) or (_quote(part), None)
            actions.append(f'template "trim" {value}' if owner in self.trimmed else value)
        return "".join(f"{{{{- {action} }}}}" for action in actions)


def _cut(tokenizer: Any, marks: list[str], system: str | None, bos: str) -> list[str] | None:
    """Renders a chat of `marks`, and returns its opening and the piece that each mark starts."""
    text = (render(tokenizer, chat_of(*marks, system=system)) or "").removeprefix(bos)
    starts = [text.find(mark) for mark in marks]
    if -1 in starts or starts != sorted(starts):
        return None
    pieces = (text[a:b] for a, b in zip([0, *starts], [*starts, len(text)], strict=True))
    return [re.sub("|".join(marks), _CONTENT, piece) for piece in pieces]


def _quote(text: str) -> str:
    """Returns a Go string. A Modelfile's parser drops what is not printable, so that is escaped."""
    escapes = {'"': "\\x22", "\\": "\\\\", "\n": "\\n"}
    escaped = (escapes.get(c) or (c if c.isprintable() else f"\\U{ord(c):08x}") for c in text)
    return f'"{"".join(escaped)}"'
