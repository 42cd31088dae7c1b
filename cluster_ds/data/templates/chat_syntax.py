"""Learns a chat template's syntax by rendering a few probe conversations.

Nothing here knows a family of models. The probes' texts are markers, and what the template puts
around them shows how it ends a turn, and where and how it wants reasoning.
"""

import itertools
import os
import re
from functools import cached_property
from typing import Any, NamedTuple

from cluster_ds.data.rows.conversation import REASONING_KEYS, Message
from cluster_ds.data.templates.plain_chat import PlainChat
from cluster_ds.data.templates.reasoning import THINK, ThinkBlock
from cluster_ds.data.templates.rendered import BREAK, Refused, Unrenderable
from cluster_ds.errors import UserError, first_line

TAG = r"<[^<>\s]+>|\[[^][\s]+\]"
THINKING_PART = "thinking part"  # reasoning goes into the content, as a typed part


def marker(number: int) -> str:
    """Returns a word that no row holds, and that survives JSON, trimming and lower-casing."""
    return f"qzx{number}xzq"


_USER, _ANSWER, _NEXT, _REASONING = map(marker, range(4))
_CALL = {"id": "a00000001", "type": "function", "function": {"name": "f", "arguments": {}}}
_OPENINGS_KEPT = 256
_ESCAPED_BREAK = ascii(BREAK).strip("'")


class Options(NamedTuple):
    """What `apply_chat_template` takes besides the messages."""

    tools: list[Any] | None = None
    variables: dict[str, Any] = {}  # noqa: RUF012


class ChatSyntax:
    """`backend` is the transformers tokenizer, and the probes are rendered with `options`."""

    def __init__(self, backend: Any, options: Options) -> None:
        self._backend, self._options = backend, options
        self._openings: dict[str, tuple[str, str]] = {}
        self.eos: str = backend.eos_token
        added = sorted(backend.get_added_vocab().keys() | {self.eos}, key=len, reverse=True)
        self._token = re.compile("|".join(re.escape(token) for token in added if token.strip()))
        self._tag = re.compile(rf"{self._token.pattern}|{TAG}")

        exchange = [_says("user", _USER), _says("assistant", _ANSWER)]
        self.wants_parts = False
        self.wants_parts = _ANSWER not in self._probe(exchange)
        self._finished = self._probe(exchange)
        if _ANSWER not in self._finished:
            self.wants_parts, reason = False, "it leaves the assistant's text out"
            try:
                self.render(exchange, options)
            except Refused as error:
                reason = str(error)
            raise UserError(
                f"The chat template cannot be used: {reason}. Choose another with data.template"
                + (", or correct data.chat_template_kwargs." if options.variables else ".")
            )
        self._continued = self._probe([*exchange, _says("user", _NEXT)]).partition(_ANSWER)[2]
        self._asked = self._probe(exchange[:1], generate=True)
        self.stop = self._find_stop()
        self.reasoning_key, self.think_block = self._find_reasoning()

    def render(self, messages: list[Message], options: Options, generate: bool = False) -> str:
        if self.wants_parts:
            messages = [_with_parts(message) for message in messages]
        try:
            text = self._apply(messages, options, generate)
        except MemoryError:
            raise
        except Exception as error:  # a template is a program, and may raise anything
            raise Refused(first_line(error).rstrip(".")) from None
        # A template that writes JSON in ASCII spells out the breaks in a row's special tokens.
        if _ESCAPED_BREAK in text and f"\\{_ESCAPED_BREAK}" not in repr([messages, options]):
            return text.replace(_ESCAPED_BREAK, BREAK)
        return text

    def _apply(self, messages: list[Message], options: Options, generate: bool) -> str:
        tools, variables = options
        if tools is None and not variables and self._plain and self._plain.takes(messages):
            return self._plain.render(messages, generate)
        return self._backend.apply_chat_template(
            messages, tools=tools, add_generation_prompt=generate, tokenize=False, **variables
        )

    @cached_property
    def _plain(self) -> PlainChat | None:
        return PlainChat.of(self._backend)

    def with_reasoning(self, message: Message, reasoning: str) -> Message:
        """Puts `reasoning` where the template reads it, or else in a block before the text."""
        if self.reasoning_key:
            return _with_reasoning(message, reasoning, self.reasoning_key)
        return {**message, "content": self.think_block.wrap(reasoning) + (message["content"] or "")}

    def through_stop(self, turn: str, has_calls: bool) -> str:
        """Ends a finished turn's text with the token at which generation stops."""
        for stop in filter(None, (self.stop, self.eos)):
            if (end := turn.rfind(stop)) >= 0:
                if has_calls and self.eos in turn[:end]:
                    raise Unrenderable("the template would end the turn before its last tool call")
                return turn[: end + len(stop)]
        if self.stop is None and (opener := self._next_turn_openers[has_calls]):
            return turn + opener
        turn = turn.rstrip()
        last, rest = self._call_ending if has_calls else ("", "")
        if last and turn.endswith(last):
            return turn + rest
        if has_calls and self._last_token(turn):
            return turn  # a call may stop at a token of its own
        return turn + self.eos  # the tuned model could not stop otherwise

    def start_of_tag(self, text: str, position: int) -> int:
        """Moves `position` back to the start of any tag or token that it would cut in two."""
        tags = self._tag.finditer(text, max(0, position - 40), position + 40)
        return next((tag.start() for tag in tags if tag.start() < position < tag.end()), position)

    def opening(self, variables: dict[str, Any]) -> tuple[str, str]:
        """Returns the generation prompt, and what a plain answer has between that and its text.

        The first is empty if the user's turn ends with it. The second is often a space, or empty.
        """
        key = repr(variables)
        if key not in self._openings:
            question = [_says("user", _USER)]
            unasked, asked = (self._probe(question, flag, variables) for flag in (False, True))
            finished = self._probe([*question, _says("assistant", _ANSWER)], False, variables)
            head = finished.partition(_ANSWER)[0]
            if len(self._openings) >= _OPENINGS_KEPT:
                self._openings.clear()
            self._openings[key] = _after(unasked, asked), _after(asked, head)
        return self._openings[key]

    @property
    def generation_prompt(self) -> str:
        return self.opening({})[0]

    @cached_property
    def shows_calls_beside_text(self) -> bool:
        return bool(self._after_calls(1, _NEXT))

    @cached_property
    def missing_stop(self) -> str | None:
        """The tag that ends the template's turns, if the tokenizer has no token for it."""
        if self.stop or self._next_turn_openers[0]:
            return None
        tag = self._tag.match(self._continued.lstrip())
        return tag[0] if tag else None

    @cached_property
    def turn_tokens(self) -> set[str]:
        """The added tokens that open and close turns, apart from those that mark reasoning."""
        with_system = self._probe([_says("system", _NEXT), _says("user", _USER)])
        # Only the text next to the messages counts, since a preamble may mention other tokens.
        texts = [self._continued, self._finished.partition(_ANSWER)[2], self._asked[-100:]]
        texts += [with_system.partition(_NEXT)[0][-40:], *filter(None, self._next_turn_openers)]
        if self._call_ending == ("", ""):
            texts.append(self._last_token(self._after_calls(1)))
        tokens = {token for text in texts for token in self._token.findall(text)}
        blocks = self.think_block.wrap("") + THINK.wrap("")
        return {token for token in tokens if token not in blocks}

    def _probe(
        self, messages: list[Message], generate: bool = False, extra: dict[str, Any] | None = None
    ) -> str:
        """Renders probe messages. The result is empty if the template refuses them."""
        tools, variables = self._options
        try:
            return self.render(messages, Options(tools, variables | (extra or {})), generate)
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

    def _last_token(self, text: str) -> str:
        """Returns the added token that `text` ends with, or nothing."""
        ending = text.rstrip()[-200:]
        return next((t[0] for t in self._token.finditer(ending) if t.end() == len(ending)), "")

    def _after_calls(self, count: int, text: str = "") -> str:
        """Renders a last turn of `count` calls, and returns what follows the first call's name."""
        for arguments, content in itertools.product(({}, "{}"), (text, text or None)):
            call = {**_CALL, "function": {"name": _ANSWER, "arguments": arguments}}
            turn = {"role": "assistant", "content": content, "tool_calls": [call] * count}
            if rest := self._probe([_says("user", _USER), turn]).partition(_ANSWER)[2]:
                return rest
        return ""

    @cached_property
    def _call_ending(self) -> tuple[str, str]:
        """The token after a lone call if it cannot stop the turn, and what must then follow it.

        A token cannot stop the turn if it also stands between parallel calls.
        """
        last = self._last_token(self._after_calls(1))
        if not last or last in (self.stop, self.eos):
            return "", ""
        between, second, ending = self._after_calls(2).partition(_ANSWER)
        if not second or last not in between:
            return "", ""
        rest = ending.rpartition(last)[2].rstrip()
        return last, rest if self._last_token(rest) else rest + self.eos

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
            reasoned = _with_reasoning(turn, _REASONING, key)
            text = self._probe([_says("user", _USER), reasoned], False, extra)
            before, found, after = text.partition(_USER)[2].partition(_REASONING)
            # A template that prints a list of parts as it is has no place for them.
            if found and not before.endswith(("'", '"')):
                return key, self._block_around(before, after)
        return None, self._block_in_generation_prompt()

    def _block_in_generation_prompt(self) -> ThinkBlock:
        """A template with no place for reasoning may still turn it off with an empty block."""
        off = self._probe([_says("user", _USER)], True, {"enable_thinking": False})
        off, head = (
            text.partition(_USER)[2] for text in (off, self._finished.partition(_ANSWER)[0])
        )
        block = off[len(os.path.commonprefix([off, head])) :]  # noqa: RUF071
        tags = list(self._tag.finditer(block))
        if (
            len(tags) != 2
            or THINK.is_closed_in(block)
            or any(t[0] in self._continued for t in tags)
        ):
            return THINK
        opener = block[tags[0].start() : tags[1].start()]
        return ThinkBlock(opener, opener[len(opener.rstrip()) :][:1] + block[tags[1].start() :])

    def _block_around(self, before: str, after: str) -> ThinkBlock:
        """Takes the nearest tag on each side of the reasoning, unless those also delimit turns."""
        openers, closer = list(self._tag.finditer(before)), self._tag.search(after)
        if not (openers and closer) or any(t[0] in self._continued for t in (openers[-1], closer)):
            return THINK
        answer = after[closer.end() :].lstrip()
        return ThinkBlock(before[openers[-1].start() :], after[: len(after) - len(answer)])


def _after(prefix: str, text: str) -> str:
    return text[len(prefix) :] if text.startswith(prefix) else ""


def _says(role: str, content: str) -> Message:
    return {"role": role, "content": content}


def _with_reasoning(message: Message, reasoning: str, key: str) -> Message:
    if key != THINKING_PART:
        return {**message, key: reasoning}
    text = [{"type": "text", "text": message["content"]}] if message.get("content") else []
    return {**message, "content": [{"type": "thinking", "thinking": reasoning}, *text]}


def _with_parts(message: Message) -> Message:
    """The templates of some vision models take a message's text only as a list of typed parts."""
    content = message.get("content")
    is_text = isinstance(content, str)
    return {**message, "content": [{"type": "text", "text": content}]} if is_text else message
