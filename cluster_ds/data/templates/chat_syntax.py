"""Learns a chat template's syntax by rendering a few probe conversations.

Nothing here knows a family of models. The probes' texts are markers, and what the template puts
around them shows how it ends a turn, and where and how it wants reasoning.
"""

import itertools
import re
from functools import cached_property
from typing import Any, NamedTuple

from cluster_ds.data.rows.conversation import Message
from cluster_ds.data.templates.reasoning import REASONING_KEYS, THINK, ThinkBlock
from cluster_ds.data.templates.rendered import Refused
from cluster_ds.errors import UserError, first_line

THINKING_PART = "thinking part"  # reasoning goes into the content, as a typed part


def marker(number: int) -> str:
    """Returns a word that no row holds, and that survives JSON, trimming and lower-casing."""
    return f"qzx{number}xzq"


_USER, _ANSWER, _NEXT, _REASONING = map(marker, range(4))
_CALL = {"id": "a00000001", "type": "function", "function": {"name": "f", "arguments": {}}}


class Options(NamedTuple):
    """What `apply_chat_template` takes besides the messages."""

    tools: list[Any] | None = None
    variables: dict[str, Any] = {}  # noqa: RUF012


class ChatSyntax:
    """`backend` is the transformers tokenizer, which runs the template in Jinja's sandbox."""

    def __init__(self, backend: Any, variables: dict[str, Any]) -> None:
        self._backend, self._variables = backend, variables
        self.eos: str = backend.eos_token
        added = sorted(backend.get_added_vocab().keys() | {self.eos}, key=len, reverse=True)
        self._token = re.compile("|".join(re.escape(token) for token in added if token.strip()))

        exchange = [_says("user", _USER), _says("assistant", _ANSWER)]
        self.wants_parts = False
        self.wants_parts = _ANSWER not in self._probe(exchange)
        self._finished = self._probe(exchange)
        if _ANSWER not in self._finished:
            self.wants_parts, reason = False, "it leaves the assistant's text out"
            try:
                self.render(exchange, Options(None, variables))
            except Refused as error:
                reason = str(error)
            raise UserError(
                f"The chat template cannot be used: {reason}. Choose another with data.template"
                + (", or correct data.chat_template_kwargs." if variables else ".")
            )
        self._continued = self._probe([*exchange, _says("user", _NEXT)]).partition(_ANSWER)[2]
        self._asked = self._probe(exchange[:1], generate=True)
        self.stop = self._find_stop()
        self.reasoning_key, self.think_block = self._find_reasoning()

    def render(self, messages: list[Message], options: Options, generate: bool = False) -> str:
        if self.wants_parts:
            messages = [_with_parts(message) for message in messages]
        try:
            return self._backend.apply_chat_template(
                messages,
                tools=options.tools,
                add_generation_prompt=generate,
                tokenize=False,
                **options.variables,
            )
        except MemoryError:
            raise
        except Exception as error:  # a template is a program, and may raise anything
            raise Refused(first_line(error).rstrip(".")) from None

    def with_reasoning(self, message: Message, reasoning: str, key: str) -> Message:
        if key != THINKING_PART:
            return {**message, key: reasoning}
        text = [{"type": "text", "text": message["content"]}] if message.get("content") else []
        return {**message, "content": [{"type": "thinking", "thinking": reasoning}, *text]}

    def through_stop(self, turn: str, has_calls: bool) -> str:
        """Ends a finished turn's text with the token at which generation stops."""
        for stop in filter(None, (self.stop, self.eos)):
            if (end := turn.rfind(stop)) >= 0:
                return turn[: end + len(stop)]
        if self.stop is None and (opener := self._next_turn_openers[has_calls]):
            return turn + opener
        turn = turn.rstrip()
        # A tool call may end with a token of its own. With no token at all, EOS is added, because
        # the tuned model could not stop otherwise.
        last = max((found.end() for found in self._token.finditer(turn[-200:])), default=-1)
        return turn if has_calls and last == len(turn[-200:]) else turn + self.eos

    @cached_property
    def generation_prompt(self) -> str:
        """The text that opens the assistant's turn. It is empty if the user's turn ends with it."""
        unasked = self._probe([_says("user", _USER)])
        return self._asked[len(unasked) :] if self._asked.startswith(unasked) else ""

    @cached_property
    def answer_lead(self) -> str:
        """What a plain answer has between the generation prompt and its text, such as a space."""
        head = self._finished.partition(_ANSWER)[0]
        return head[len(self._asked) :] if head.startswith(self._asked) else ""

    @cached_property
    def turn_tokens(self) -> set[str]:
        """The added tokens that open and close turns, apart from those that mark reasoning."""
        with_system = self._probe([_says("system", _NEXT), _says("user", _USER)])
        # Only the text next to the messages counts, since a preamble may mention other tokens.
        texts = [self._continued, self._finished.partition(_ANSWER)[2], self._asked[-100:]]
        texts += [with_system.partition(_NEXT)[0][-40:], *filter(None, self._next_turn_openers)]
        tokens = {token for text in texts for token in self._token.findall(text)}
        blocks = self.think_block.wrap("") + THINK.wrap("")
        return {token for token in tokens if token not in blocks}

    def _probe(self, messages: list[Message], generate: bool = False, **variables: Any) -> str:
        """Renders probe messages. The result is empty if the template refuses them."""
        try:
            return self.render(messages, Options(None, self._variables | variables), generate)
        except Refused:
            return ""

    def _find_stop(self) -> str | None:
        """Returns the token that ends the last turn, or None if that turn has no such token."""
        tail = self._finished.partition(_ANSWER)[2]
        tokens = list(self._token.finditer(tail))
        if not tokens:
            return None
        # A turn may close with a run of tokens. What only the last turn has, such as an EOS after
        # the run, ends the conversation, and what has text after it opens another turn.
        run = tokens[:1]
        for token in tokens[1:]:
            if token.start() == run[-1].end() and self._continued.startswith(tail[: token.end()]):
                run.append(token)
        if any(token[0] == self.eos for token in run):
            return self.eos
        return run[0][0] if tail[run[-1].end() :].strip() else run[-1][0]

    @cached_property
    def _next_turn_openers(self) -> tuple[str | None, str | None]:
        """What follows an answer and a tool call, through the token that opens the next turn.

        Where a turn has no stop token of its own, the model stops by generating that one.
        """
        if self.stop:
            return None, None
        result = {**_says("tool", _NEXT), "tool_call_id": _CALL["id"], "name": "f"}
        call = {**_says("assistant", ""), "tool_calls": [_CALL]}
        openers: list[str | None] = []
        for turn, after in (_says("assistant", _ANSWER), _says("user", _NEXT)), (call, result):
            last, continued = (self._probe([_says("user", _USER), turn, *m]) for m in ([], [after]))
            end = continued.rfind(ending := last[-12:], 0, continued.find(_NEXT))
            rest = continued[end + len(ending) :].partition(_NEXT)[0] if last and end >= 0 else ""
            token = self._token.search(rest)
            is_stop = token and token[0] != self._backend.bos_token
            openers.append(rest[: token.end()] if token and is_stop else None)
        return openers[0], openers[1] or openers[0]

    def _find_reasoning(self) -> tuple[str | None, ThinkBlock]:
        """Returns where the template reads reasoning, if anywhere, and its markup for it."""
        answer = _says("assistant", _ANSWER)
        # Some templates show reasoning only before a tool call, or only when thinking is on.
        turns = answer, {**answer, "tool_calls": [_CALL]}
        variables: tuple[dict[str, bool], ...] = {}, {"enable_thinking": True}
        for key, turn, extra in itertools.product(
            (*REASONING_KEYS, THINKING_PART), turns, variables
        ):
            reasoned = self.with_reasoning(turn, _REASONING, key)
            text = self._probe([_says("user", _USER), reasoned], False, **extra)
            before, found, after = text.partition(_USER)[2].partition(_REASONING)
            # A template that prints a list of parts as it is has no place for them.
            if found and not before.endswith(("'", '"')):
                return key, self._block_around(before, after)
        return None, THINK

    def _block_around(self, before: str, after: str) -> ThinkBlock:
        """Takes the nearest tag on each side of the reasoning, unless those also delimit turns."""
        tag = re.compile(rf"{self._token.pattern}|<[^<>\s]+>|\[[^][\s]+\]")
        openers, closer = list(tag.finditer(before)), tag.search(after)
        if not (openers and closer) or any(t[0] in self._continued for t in (openers[-1], closer)):
            return THINK
        answer = after[closer.end() :].lstrip()
        return ThinkBlock(before[openers[-1].start() :], after[: len(after) - len(answer)])


def _says(role: str, content: str) -> Message:
    return {"role": role, "content": content}


def _with_parts(message: Message) -> Message:
    """The templates of some vision models take a message's text only as a list of typed parts."""
    content = message.get("content")
    is_text = isinstance(content, str)
    return {**message, "content": [{"type": "text", "text": content}]} if is_text else message
