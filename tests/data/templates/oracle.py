"""Judges a row's tokens by the rule in docs/templates.md. It uses nothing from the package.

Each trained turn must follow exactly the tokens that a server would give the model, and be exactly
what the model must then generate, through the token that stops it. Nothing else is trained.
"""

import itertools
import json
import os
import re
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

THINK = ("<think>", "</think>")


@dataclass(frozen=True)
class Row:
    """A conversation in OpenAI's format, with reasoning under `reasoning_content`."""

    messages: list
    tools: list | None = None
    variables: dict = field(default_factory=dict)
    reasoning_in: str = "reasoning_content"  # or another key, "content" or "part"
    string_arguments: bool = False

    @property
    def trained(self):
        turns = enumerate(self.messages)
        return [i for i, turn in turns if turn["role"] == "assistant" and turn.get("weight", 1)]

    def stored(self):
        """The row as a line of a data file holds it."""
        spelling = Spelling(self.reasoning_in, self.string_arguments)
        pairs = zip(spelling.write(self.messages), self.messages, strict=True)
        messages = [{**new, "weight": 0} if old.get("weight") == 0 else new for new, old in pairs]
        return {"messages": messages, "tools": self.tools, "chat_template_kwargs": self.variables}

    def without_reasoning(self):
        return replace(self, messages=[_without(m, "reasoning_content") for m in self.messages])


class Spelling(NamedTuple):
    """One of the ways in which a client could hand a conversation to `apply_chat_template`."""

    reasoning_in: str = "reasoning_content"
    string_arguments: bool = False
    typed_text: bool = False
    null_content: bool = False
    fresh_ids: bool = False
    folded_system: bool = False

    def write(self, messages):
        written = [self._message(_without(message, "weight")) for message in messages]
        if self.fresh_ids:
            _renumber(written)
        if self.folded_system:
            system, first, *rest = written
            written = [{**first, "content": f"{system['content']}\n\n{first['content']}"}, *rest]
        for message in written if self.typed_text else ():
            if isinstance(message["content"], str):
                message["content"] = [{"type": "text", "text": message["content"]}]
        return written

    def _message(self, message):
        reasoning = message.pop("reasoning_content", None)
        # Where a call must have no text beside it, reasoning in that text has to go.
        has_no_room = (
            self.null_content and self.reasoning_in == "content" and "tool_calls" in message
        )
        if reasoning and not has_no_room:
            text = message["content"]
            if self.reasoning_in == "content":
                message["content"] = f"<think>\n{reasoning}\n</think>\n\n{text}"
            elif self.reasoning_in == "part":
                thought = {"type": "thinking", "thinking": reasoning}
                message["content"] = [thought, {"type": "text", "text": text}]
            else:
                message[self.reasoning_in] = reasoning
        if "tool_calls" in message:
            message["tool_calls"] = list(map(self._call, message["tool_calls"]))
            if self.null_content:
                message["content"] = message["content"] or None
        return message

    def _call(self, call):
        function = dict(call["function"])
        if self.string_arguments:
            function["arguments"] = json.dumps(function["arguments"], ensure_ascii=False)
        return {**call, "function": function}


class Refusal(Exception):
    """`apply_chat_template` raised."""


class Fault(AssertionError):
    """The tokens break the rule."""


class Oracle:
    def __init__(self, tokenizer, stops, think=THINK):
        self.tokenizer, self.stops, self.think = tokenizer, stops, think
        self._stop_ids = set(tokenizer.convert_tokens_to_ids(list(stops)))
        self._stop = re.compile("|".join(map(re.escape, stops)))
        self._rendered = {}

    def check(self, row, sequences):
        """Raises a `Fault` unless `sequences`, as pairs of ids and mask, are right for `row`.

        No sequences mean that the row was skipped.
        """
        spellings = self._spellings(row)
        if not sequences:
            if spellings and not self._contradicts_thinking_off(row, spellings[0]):
                raise Fault(f"It is skipped, though the template shows all of it: {spellings[0]}")
            return
        if not spellings:
            raise Fault(f"It is kept, though a part is lost: {self.show(sequences)}")
        faults = []
        for spelling in spellings:
            try:
                return self._check_sequences(row, spelling, sequences)
            except Fault as fault:
                faults.append(fault)
        raise Fault(f"{faults[0]}\nin {self.show(sequences)}")

    def refuses(self, row):
        """Whether `apply_chat_template` refuses the row as it is, or a trained turn's context."""
        spelling = Spelling(string_arguments=row.string_arguments)
        try:
            self._render(row, spelling, row.messages, False)
            for turn in row.trained:
                self._render(row, spelling, row.messages[:turn], True)
        except Refusal:
            return True
        return False

    def show(self, sequences):
        """Decodes each sequence, with the trained text «in guillemets»."""
        texts = []
        for ids, mask in sequences:
            runs = itertools.groupby(zip(ids, mask, strict=True), key=lambda pair: pair[1])
            pieces = [(on, self._decode([token for token, _ in run])) for on, run in runs]
            texts.append("".join(f"«{piece}»" if on else piece for on, piece in pieces))
        return texts

    def _check_sequences(self, row, spelling, sequences):
        unclaimed = [list(mask) for _, mask in sequences]
        for turn in row.trained:
            context = self._apply(row, spelling.write(row.messages[:turn]), True, tokenize=True)
            start = len(context)
            homes = [
                (ids, mask)
                for (ids, _), mask in zip(sequences, unclaimed, strict=True)
                if ids[:start] == context and mask[start : start + 1] == [True]
            ]
            if len(homes) != 1:
                raise Fault(f"Turn {turn} follows {self._decode(context)!r} {len(homes)} times.")
            ((ids, mask),) = homes
            stops = (i + 1 for i in range(start, len(ids)) if ids[i] in self._stop_ids)
            end = next(stops, None)
            if end is None or not all(mask[start:end]):
                raise Fault(f"Turn {turn} is not trained through a token that stops it.")
            mask[start:end] = [False] * (end - start)
            self._check_turn(row, spelling, turn, context, ids[:end])
        if any(map(any, unclaimed)):
            raise Fault("Something other than the turns is trained.")
        if not all(any(mask) for _, mask in sequences):
            raise Fault("A sequence trains nothing.")
        needed = [ids[: len(mask) - mask[::-1].index(True)] for ids, mask in sequences]
        for one, other in itertools.permutations(needed, 2):
            if other[: len(one)] == one:
                raise Fault("Two sequences could be one.")

    def _check_turn(self, row, spelling, turn, context_ids, ids):
        context = self._render(row, spelling, row.messages[:turn], True)
        finished = self._finished(row, spelling, row.messages[: turn + 1])
        message = row.messages[turn]
        reasoning = message.get("reasoning_content", "")
        masked = _masked(row).messages[: turn + 1]
        marked = self._finished(row, spelling, masked)
        start = marked.find(masked[-1].get("reasoning_content", ""))
        rest = _words(_without(masked[-1], "reasoning_content"))
        is_whole = start >= 0 and all(word in marked[start:] for word in rest)
        own = self._own_turn(context, finished)
        if own is not None and is_whole and self._is_well_formed(context, own, reasoning):
            expected = self._encode(context + own)
            if not self._stop.search(own):  # the template never ends this turn
                ids = ids[: len(expected)]
            if self._decode(ids) != self._decode(expected):
                raise Fault(f"Turn {turn} should be {own!r}.")
        else:
            generated = self._decode(ids)[len(self._decode(context_ids)) :]
            bare = [*row.messages[:turn], _without(message, "reasoning_content")]
            answer = self._answer(row, spelling, bare)
            block = self._thinking_block(context, reasoning)
            ending = "" if self._stop.search(answer) else r"(<[^<>]+>)+"
            if not re.fullmatch(rf"\s*{block}\s*{re.escape(answer)}{ending}", generated):
                raise Fault(f"Turn {turn} should be {block} and then {answer!r}.")
            expected = self._encode(context + generated)
        if expected[: len(context_ids)] == context_ids and ids != expected:
            raise Fault(f"Turn {turn} is not split into tokens as the tokenizer would split it.")

    def _own_turn(self, context, finished):
        """The template's finished turn, if it follows the context or only the history changed."""
        if finished.startswith(context):
            return self._through_stop(finished[len(context) :])
        header = "<|start|>assistant"  # Harmony drops a call's analysis once the answer is there
        if context.endswith(header):
            return finished[finished.index(header, finished.rindex("to=assistant")) + len(header) :]
        return None

    def _is_well_formed(self, context, turn, reasoning):
        opening, closing = self.think
        if context.rstrip().endswith(opening):
            return closing in turn and opening not in turn
        if reasoning and self.think != THINK and opening not in turn:
            return False
        return not (reasoning and context.rstrip().endswith(closing))

    def _thinking_block(self, context, reasoning):
        """A pattern for what must come between the context and the answer."""
        opening, closing = map(re.escape, self.think)
        rest = rf"\s*{re.escape(reasoning.strip())}\s*{closing}"
        if context.rstrip().endswith(self.think[0]):
            return rest
        if reasoning:
            return opening + rest
        return "" if context.rstrip().endswith(self.think[1]) else f"({opening}{rest})?"

    def _answer(self, row, spelling, messages):
        """The text and calls of the last message, as the template writes them, and its stop."""
        finished = self._finished(row, spelling, messages)
        other = [*messages[:-1], {"role": "assistant", "content": "\N{SNOWMAN}"}]
        plain = self._finished(row, spelling, other)
        header = os.path.commonprefix([finished, plain])  # noqa: RUF071
        if plain[len(header)] != "\N{SNOWMAN}":
            header = header.removesuffix("<")  # two tags begin alike
        opening, closing = map(re.escape, self.think)
        answer = re.sub(rf"^\s*({opening})?\s*{closing}", "", finished[len(header) :])
        return self._through_stop(answer).lstrip()

    def _finished(self, row, spelling, messages):
        """Renders `messages`, and adds the stop token if the next turn begins with it."""
        text = self._render(row, spelling, messages, False)
        if any(stop in text and self._ends(text, stop) for stop in self.stops):
            return text
        calls = messages[-1].get("tool_calls", [])
        replies = [{"role": "tool", "content": "Done.", **_answering(call)} for call in calls]
        replies = replies or [{"role": "user", "content": "Go on."}]
        before, after = (
            self._render(row, spelling, part, False)
            for part in (messages[-2:], [*messages[-2:], *replies])
        )
        new = [stop for stop in self.stops if after.count(stop) > before.count(stop)]
        return text + "".join(new[:1]) if calls or new else text

    def _ends(self, text, stop):
        """Whether `stop` closes `text`, but for white space, tokens and the next turn's header."""
        tail = text[text.rindex(stop) + len(stop) :]
        return bool(re.fullmatch(r"(\s|<[^<>]+>|assistant)*", tail))

    def _through_stop(self, text):
        match = self._stop.search(text)
        return text[: match.end()] if match else text

    def _spellings(self, row):
        """Returns the plainest spelling that loses nothing, and any that is as good."""
        messages = row.messages
        has_calls = any("tool_calls" in message for message in messages)
        place = self._place_of_reasoning or row.reasoning_in.replace("part", "reasoning_content")
        options = itertools.product(
            (False, True)[: 1 + (messages[0]["role"] == "system")],
            (False, True),
            *[(False, True)[: 1 + has_calls]] * 3,
        )
        masked = _masked(row)
        for folded, typed, null, string, fresh in options:
            plainest = Spelling(place, string, typed, null, fresh, folded)
            if self._shows_all(masked, plainest):
                # Arguments that came as a string may stay one, unless they are then quoted again.
                others = [plainest._replace(string_arguments=True)] * row.string_arguments
                return [plainest, *(each for each in others if self._shows_all(masked, each))]
        return []

    def _shows_all(self, masked, spelling):
        """Whether each context shows what the turn replies to, and each turn shows its parts."""
        seen = ""
        try:
            for turn in masked.trained:
                messages = masked.messages[: turn + 1]
                context = self._render(masked, spelling, messages[:-1], True)
                finished = self._render(masked, spelling, messages, False)
                words = _words(_without(messages[-1], "reasoning_content"))
                if not all(word in finished for word in words) or '\\"QQ' in finished:
                    return False
                first = min(map(finished.index, words), default=len(finished))
                if not all(word in self._through_stop(finished[first:]) for word in words):
                    return False
                seen += context + finished
            if not spelling.fresh_ids and "tool_calls" in json.dumps(masked.messages):
                # Without ids, a template may head a result with the name of another call.
                named = self._render(masked, spelling._replace(fresh_ids=True), messages, False)
                if any(finished.count(word) > named.count(word) for word in _words(messages)):
                    return False
        except Refusal:
            return False
        before = masked.messages[: masked.trained[-1]]
        return all(w in seen for m in before for w in _words(_without(m, "reasoning_content")))

    @cached_property
    def _place_of_reasoning(self):
        """Where the template looks for reasoning, or None if it shows none of its own accord."""
        call = {"id": "abcdefghi", "type": "function", "function": {"name": "f", "arguments": {}}}
        for place, extra, variables in itertools.product(
            ("reasoning_content", "part"),
            ({}, {"tool_calls": [call]}),
            ({}, {"enable_thinking": True}),
        ):
            answer = {"role": "assistant", "content": "", "reasoning_content": "QQ", **extra}
            row = Row([{"role": "user", "content": "Why?"}, answer], variables=variables)
            try:
                text = self._render(row, Spelling(place), row.messages, False)
            except Refusal:
                continue
            if "QQ" in text and not re.search("['\"]QQ", text):  # not a part printed as a dict
                return place
        return None

    def _contradicts_thinking_off(self, row, spelling):
        """Whether the user turned thinking off, and yet a trained turn has reasoning."""
        contexts = (
            self._render(row, spelling, row.messages[:turn], True)
            for turn in row.trained
            if row.messages[turn].get("reasoning_content")
        )
        is_set = any("think" in name for name in row.variables)
        return is_set and any(text.rstrip().endswith(self.think[1]) for text in contexts)

    def _render(self, row, spelling, messages, generation_prompt):
        if messages and messages[0]["role"] != "system":
            spelling = spelling._replace(folded_system=False)
        written = spelling.write(messages)
        key = json.dumps([written, row.tools, row.variables, generation_prompt])
        if key not in self._rendered:
            self._rendered[key] = self._apply(row, written, generation_prompt, tokenize=False)
        return self._rendered[key]

    def _apply(self, row, messages, generation_prompt, tokenize):
        try:
            return self.tokenizer.apply_chat_template(
                messages,
                tools=row.tools,
                add_generation_prompt=generation_prompt,
                tokenize=tokenize,
                return_dict=False,
                **row.variables,
            )
        except Exception as error:
            raise Refusal(str(error)) from error

    def _encode(self, text):
        return self.tokenizer.encode(text, add_special_tokens=False)

    def _decode(self, ids):
        return self.tokenizer.decode(ids, clean_up_tokenization_spaces=False)


def _without(message, key):
    return {name: value for name, value in message.items() if name != key}


def _answering(call):
    return {"tool_call_id": call["id"]} if "id" in call else {}


def _renumber(messages):
    """Gives every call an id of nine characters, and every result the id of the next open call."""
    numbers, waiting = itertools.count(), []
    for message in messages:
        for call in message.get("tool_calls", ()):
            call["id"] = f"call{next(numbers):05}"
            waiting.append(call["id"])
        if message["role"] == "tool" and waiting:
            message["tool_call_id"] = waiting.pop(0)


def _masked(row):
    """Replaces each text by a word that occurs nowhere else, so that a search for it is sure."""
    words = (f"QQ{number}Z" for number in itertools.count())
    messages = []
    for message in row.messages:
        new = {key: next(words) for key in ("content", "reasoning_content") if message.get(key)}
        if calls := message.get("tool_calls"):
            functions = ({"name": next(words), "arguments": {"key": next(words)}} for _ in calls)
            new["tool_calls"] = [{**call, "function": next(functions)} for call in calls]
        messages.append({**message, **new})
    return replace(row, messages=messages)


def _words(masked_message):
    return re.findall(r"QQ\d+Z", json.dumps(masked_message))
