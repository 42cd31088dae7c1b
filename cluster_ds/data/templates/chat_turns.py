"""Finds each assistant turn's context and completion, and joins turns into sequences.

A turn's context is what the template gives for the earlier messages with a generation prompt, as
at serving time. Its completion is what the model must generate next, through its stop token.
"""

import os
import re
from typing import NamedTuple

from cluster_ds.data.rows.conversation import Message
from cluster_ds.data.templates.chat_syntax import ChatSyntax, Options, marker
from cluster_ds.data.templates.rendered import Refused, Rendered, Unrenderable

_WINDOW_TURNS = 6
_TEXT, _NAME = marker(10**9 + 1), marker(10**9 + 2)
_UNMISTAKABLE = 64  # characters; no template has so long a piece of a row's text by chance

THINKING_IS_OFF = (
    "it has reasoning, but the template's generation prompt closes the thinking block. Turn "
    "thinking on, as with data.chat_template_kwargs.enable_thinking=true, or set "
    "data.reasoning=drop"
)
NO_GREETING = (
    "its first assistant turn has no prompt that the template could serve, so that turn is "
    "context only"
)


class Turn(NamedTuple):
    """One message, in the forms in which it is handed to the template."""

    earlier: Message  # while it is context for a later turn
    last: Message  # while it is the turn being generated
    bare: Message  # without its reasoning
    reasoning: str = ""
    is_trained: bool = False


class SequenceBuilder:
    """Renders one conversation. `warnings` collects what its user should know."""

    def __init__(self, syntax: ChatSyntax, options: Options) -> None:
        self._syntax, self._options = syntax, options
        self.warnings: list[str] = []
        self._finished: tuple[Message | None, str] = None, ""  # the latest turn and its rendering

    def build(self, turns: list[Turn]) -> list[Rendered]:
        is_long = sum(turn.is_trained for turn in turns) > 2 * _WINDOW_TURNS
        sequences = (self._by_windows(turns) if is_long else None) or self._turn_by_turn(turns)
        if not sequences:
            raise Unrenderable("no assistant turn has a prompt before it")
        # What the template puts after the last completion is kept, untrained, where it fits.
        message, whole = self._finished
        if message is not turns[-1].last:
            whole = self._try_render([turn.earlier for turn in turns]) or ""
        if whole.startswith(sequences[-1].text):
            sequences[-1] = sequences[-1]._replace(text=whole)
        return sequences

    def _turn_by_turn(self, turns: list[Turn]) -> list[Rendered]:
        """A turn joins the sequence before it if that sequence is the start of its context."""
        sequences: list[Rendered] = []
        history: list[Message] = []
        for turn in turns:
            if turn.is_trained and (context := self._context(history)) is not None:
                text = context + self._completion(history, turn, context)
                joins = bool(sequences) and context.startswith(sequences[-1].text)
                spans = sequences.pop().spans if joins else []
                sequences.append(Rendered(text, [*spans, (len(context), len(text))], "chat"))
            history.append(turn.earlier)
        return sequences

    def _by_windows(self, turns: list[Turn]) -> list[Rendered] | None:
        """Builds a long conversation's one sequence in linear time, or returns None.

        Rendering every turn after all earlier ones takes quadratic time. Here each turn follows
        only the opening messages and a few turns before it. The pieces are joined, and accepted if
        they equal the true rendering at the middle turn and at the last.
        """
        roles = [turn.earlier["role"] for turn in turns]
        asked = roles.index("user") if "user" in roles else 0
        answered = next((n for n in range(asked, len(turns)) if roles[n] == "assistant"), 0)
        opening = [turn._replace(is_trained=False) for turn in turns[:answered]]
        trained = [n for n in range(answered, len(turns)) if turns[n].is_trained]
        if len(trained) < 2:
            return None
        pieces, spans, length = [], [], 0
        try:
            for start in range(0, len(trained) - 1, _WINDOW_TURNS):
                window = trained[start : start + _WINDOW_TURNS + 1]  # it repeats the last one's end
                part = (
                    opening + turns[window[0] : window[-1] + 1]
                    if start
                    else turns[: window[-1] + 1]
                )
                found = self._turn_by_turn(part)
                if len(found) != 1 or len(found[0].spans) < len(window):
                    return None
                text, local, _ = found[0]
                skipped = local.pop(0)[1] if start else 0
                spans += [(a - skipped + length, b - skipped + length) for a, b in local]
                pieces.append(text[skipped:])
                length += len(text) - skipped
        except Unrenderable:
            return None
        text = "".join(pieces)
        for number in -len(trained) // 2, -1:
            history, (start, end) = [t.earlier for t in turns[: trained[number]]], spans[number]
            context = self._context(history)
            if context != text[:start] or text[start:end] != self._completion(
                history, turns[trained[number]], text[:start]
            ):
                return None
        return [Rendered(text, spans, "chat")]

    def _context(self, history: list[Message]) -> str | None:
        """Returns None for a greeting that comes before any question and cannot be served."""
        try:
            if context := self._syntax.render(history, self._options, generate=True):
                return context
        except Refused:
            if any(message["role"] == "user" for message in history):
                raise
        self.warnings.append(NO_GREETING)
        return None

    def _completion(self, history: list[Message], turn: Turn, context: str) -> str:
        syntax, has_calls = self._syntax, "tool_calls" in turn.bare
        finished = syntax.render([*history, turn.last], self._options)
        self._finished = turn.last, finished
        text = finished[len(context) :] if finished.startswith(context) else None
        if text is None or not self._is_complete(text, history, turn, context):
            plain = syntax.render(
                [*history, {"role": "assistant", "content": _TEXT}], self._options
            )
            head = plain.partition(_TEXT)[0]
            text = self._after_rewritten_history(finished, head, context) if text is None else None
            if text is None or not self._is_complete(text, history, turn, context):
                text = self._assemble(history, turn, context, head)
        return syntax.through_stop(text, has_calls)

    def _after_rewritten_history(self, finished: str, head: str, context: str) -> str | None:
        """Cuts the turn out of `finished`, if the template has changed only what came before it.

        `head` is what a plain answer would follow in its place.
        """
        prompt, lead = self._syntax.opening(self._options.variables)
        before = head.removesuffix(lead)
        is_aligned = context.endswith(prompt) and head.endswith(prompt + lead)
        return (
            finished[len(before) :]
            if prompt and is_aligned and finished.startswith(before)
            else None
        )

    def _is_complete(self, text: str, history: list[Message], turn: Turn, context: str) -> bool:
        """Whether the finished turn's `text` is what a model would generate after `context`."""
        block = self._syntax.think_block
        if block.rest_of_opener(context) is not None and not block.is_closed_by(text):
            return False
        if (turn.bare.get("content") or "").strip() not in text:
            return False
        if not (reasoning := turn.reasoning.strip()):
            return True
        if reasoning not in text or block.is_closed_in(context):
            return False
        calls = turn.bare.get("tool_calls")
        if not calls and len(reasoning) >= _UNMISTAKABLE and reasoning not in turn.bare["content"]:
            return True
        # The answer or the markup may hold the same words, so markers take the place of the texts.
        probe = dict(turn.bare)
        if calls:
            function = {**calls[0]["function"], "name": _NAME}
            probe["tool_calls"] = [{**calls[0], "function": function}, *calls[1:]]
        probe = self._syntax.with_reasoning(probe, _TEXT)
        _, shown, after = (self._try_render([*history, probe]) or "").partition(_TEXT)
        return bool(shown) and (not calls or _NAME in after)

    def _assemble(self, history: list[Message], turn: Turn, context: str, head: str) -> str:
        """Builds a completion for a turn that the template rewrites once it is finished.

        Templates strip reasoning from a finished turn, omit the thinking block that their
        generation prompt opened, or move the system message. So the answer is cut out of the
        finished turn, and put after whatever the generation prompt calls for.
        """
        syntax, block = self._syntax, self._syntax.think_block
        content = (turn.bare.get("content") or "").strip()
        finished = syntax.render([*history, turn.bare], self._options)
        start = self._start_of_answer(finished, head)
        answer = finished[start:]
        if content not in answer:  # the template has cut something out of it
            finished = syntax.render([*history, {**turn.bare, "content": _TEXT}], self._options)
            start = self._start_of_answer(finished, head)
            if _TEXT not in finished[start:]:
                raise Unrenderable("an assistant turn's text would not appear in its tokens")
            answer = finished[start:].replace(_TEXT, content)

        if (rest := block.rest_of_opener(context)) is not None:
            return rest + turn.reasoning + block.closer + block.without_empty(answer, content)
        _, lead = syntax.opening(self._options.variables)
        lead = lead if finished.endswith(lead, 0, start) else ""
        if not turn.reasoning:
            return lead + answer
        if block.is_closed_in(context):
            if any(re.search("think|reason", name) for name in self._options.variables):
                raise Unrenderable(THINKING_IS_OFF)
            self.warnings.append(f"{THINKING_IS_OFF}. Until then, it is trained as a second block")
        # The lead may be an empty thinking block, which the real one replaces.
        return ("" if block.is_closed_in(lead) else lead) + block.wrap(turn.reasoning) + answer

    def _start_of_answer(self, finished: str, head: str) -> int:
        if finished.startswith(head):
            return len(head)
        shared = os.path.commonprefix([finished, head])  # noqa: RUF071
        return self._syntax.start_of_tag(finished, len(shared))

    def _try_render(self, messages: list[Message]) -> str | None:
        try:
            return self._syntax.render(messages, self._options)
        except Refused:
            return None
