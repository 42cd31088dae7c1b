"""Renders a conversation through a chat template, and finds the assistant's turns in the text."""

import os
import re
from dataclasses import replace
from typing import Any

from jinja2 import TemplateError
from transformers.utils.chat_template_utils import render_jinja_template

from cluster_ds.data.rows.conversation import Conversation, Message
from cluster_ds.data.templates.rendered import Rendered, Unrenderable
from cluster_ds.errors import UserError, first_line

_PLACEHOLDER = "\ufdd1\ufdd1"  # Unicode noncharacters, which real text does not contain
_GENERATION_TAG = re.compile(r"\{%-?\s*generation\s*-?%\}")


class ChatTemplate:
    """A tokenizer's chat template, which transformers runs in Jinja's sandbox."""

    def __init__(self, backend: Any) -> None:
        self._backend = backend
        added = sorted(
            backend.get_added_vocab().keys() | {backend.eos_token}, key=len, reverse=True
        )
        tokens = "|".join(re.escape(token) for token in added if token.strip())
        self._stop = re.compile(rf"\s*(?:{tokens})")
        self._ends_with_stop = re.compile(rf"(?:{tokens})\s*$")
        try:
            turns = [
                {"role": "user", "content": "a"},
                {"role": "assistant", "content": _PLACEHOLDER},
            ]
            _, found, tail = self._text(turns, None).rpartition(_PLACEHOLDER)
            if not found:
                raise Unrenderable("it leaves the assistant's text out")
        except Unrenderable as error:
            raise UserError(
                f"The chat template cannot be used: {error}. Choose another with data.template."
            ) from None
        stop = re.search(tokens, tail)
        # The text that ends a turn, such as <|im_end|>, without the separator that follows it.
        self._end_of_turn = tail[: stop.end()] if stop else tail.rstrip()

    @property
    def generation_prompt(self) -> str:
        """The text that opens the assistant's turn. It is empty if the user's turn includes it."""
        turns = [{"role": "user", "content": "a"}]
        with_prompt, without_prompt = (
            self._text(turns, None, generate=True),
            self._text(turns, None),
        )
        return with_prompt[len(without_prompt) :] if with_prompt.startswith(without_prompt) else ""

    def render(self, row: Conversation, eos: str) -> Rendered:
        """Renders `row`. Raises `Unrenderable` if the template refuses it or drops part of it."""
        row = _with_input(row)
        system = row.messages[0]["content"].strip() if row.messages[0]["role"] == "system" else ""
        try:
            rendered = self._render(row)
            if system not in rendered.text:
                raise Unrenderable("it leaves the system message out")
        except Unrenderable:
            if not system or row.messages[1]["role"] != "user":
                raise
            rendered = self._render(_without_system_role(row))

        text, (*spans, (start, end)) = rendered
        if not self._ends_with_stop.search(text, max(start, end - 200), end):
            # Without a token to stop at, the tuned model would never stop.
            text, end = text[:end] + eos + text[end:], end + len(eos)
        return Rendered(text, [*spans, (start, end)])

    def _render(self, row: Conversation) -> Rendered:
        text, marked = self._run_jinja(row.messages, row.tools)
        turns = [n for n, message in enumerate(row.messages) if message["role"] == "assistant"]
        by_turn = dict(zip(turns, marked, strict=True)) if len(marked) == len(turns) else {}
        spans = []
        for index in row.trained:
            start, end = by_turn.get(index) or self._find_turn(text, row, index)
            for call in row.messages[index].get("tool_calls", ()):
                if call["function"]["name"] not in text[start:end]:
                    raise Unrenderable("it leaves tool calls out")
            spans.append((start, self._include_end_of_turn(text, start, end)))
        return Rendered(text, spans)

    def _find_turn(self, text: str, row: Conversation, index: int) -> tuple[int, int]:
        """Returns a turn's span in `text`: the part that changes if a placeholder replaces it.

        Comparing with a shorter conversation is not enough, because many templates render a turn
        differently once another follows it.
        """
        before, after = row.messages[:index], row.messages[index + 1 :]
        turn = {k: v for k, v in row.messages[index].items() if k in ("role", "name")}
        changed = self._text([*before, {**turn, "content": _PLACEHOLDER}, *after], row.tools)
        head, found, tail = changed.partition(_PLACEHOLDER)
        if not found:
            raise Unrenderable("it leaves a turn of the assistant's out")
        start = _common_prefix_length(text, head)
        if before:
            # The turn begins where generation would, which may be before an empty <think> block.
            prompt = self._text(before, row.tools, generate=True)
            if text.startswith(prompt) and not self._text(before, row.tools).startswith(prompt):
                start = len(prompt)
        return start, len(text) - _common_prefix_length(text[start:][::-1], tail[::-1])

    def _include_end_of_turn(self, text: str, start: int, end: int) -> int:
        """Returns `end`, moved past the end-of-turn token if one follows the span."""
        if self._end_of_turn and text[start:end].rstrip().endswith(self._end_of_turn.strip()):
            return end
        if self._end_of_turn and text.startswith(self._end_of_turn, end):
            return end + len(self._end_of_turn)
        stop = self._stop.match(text, end) if self._end_of_turn else None
        return stop.end() if stop else end

    def _text(self, messages: list[Message], tools: Any, generate: bool = False) -> str:
        return self._run_jinja(messages, tools, generate)[0]

    def _run_jinja(
        self, messages: list[Message], tools: Any, generate: bool = False
    ) -> tuple[str, list[tuple[int, int]]]:
        """Returns the text, and the spans that the template marks with {% generation %}."""
        try:
            template = self._backend.get_chat_template(None, tools)
            texts, spans = render_jinja_template(
                [messages],
                tools=tools,
                chat_template=template,
                add_generation_prompt=generate,
                return_assistant_tokens_mask=bool(_GENERATION_TAG.search(template)),
                **self._backend.special_tokens_map,
            )
        except (TemplateError, TypeError, ValueError, LookupError) as error:
            raise Unrenderable(first_line(error).rstrip(".")) from None
        return texts[0], spans[0] if spans else []


def _common_prefix_length(a: str, b: str) -> int:
    return len(b) if a.startswith(b) else len(os.path.commonprefix([a, b]))  # noqa: RUF071


def _with_input(row: Conversation) -> Conversation:
    """Appends Alpaca's input to the last user message."""
    messages = [dict(message) for message in row.messages]
    user_messages = [message for message in messages if message["role"] == "user"]
    if row.input and user_messages:
        user_messages[-1]["content"] = "\n\n".join(
            filter(None, (user_messages[-1]["content"], row.input))
        )
    return replace(row, messages=messages, input="")


def _without_system_role(row: Conversation) -> Conversation:
    """Merges the system message into the first user message, for templates such as Gemma 2's."""
    system, user, *rest = row.messages
    merged = {**user, "content": f"{system['content']}\n\n{user['content']}"}
    return replace(row, messages=[merged, *rest], trained=[index - 1 for index in row.trained])
