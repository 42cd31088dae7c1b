"""Finds a template's markup in rows that were cut from text to which it had been applied.

Such a prompt must not get the template twice, and such an answer must not spell its stop token.
"""

import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from cluster_ds.data.rows.conversation import Conversation
from cluster_ds.data.templates.chat_syntax import TAG
from cluster_ds.data.templates.prompts import PROMPTS
from cluster_ds.data.templates.reasoning import THINK
from cluster_ds.data.templates.rendered import STAND_IN, Rendered, Unrenderable

# How the prompts and the answers of well-known templates begin and end.
_OTHER_OPENING = re.compile(
    r"(<s>|<bos>|<\|begin_of_text\|>|<.begin▁of▁sentence.>|\[gMASK\]<sop>)?\s*"
    r"((<\|im_start\|>|<\|start_header_id\|>|<start_of_turn>|<\|start\|>)(system|user)"
    r"|\[INST\].*\[/INST\]|<.(system|user|User).>.*<.[aA]ssistant.>"
    r"|(Below is an instruction that|### Instruction:).*### Response:\s*\Z)",
    re.DOTALL,
)
_OTHER_STOPS = ("</s>", "<|endoftext|>", "<|im_end|>", "<|eot_id|>", "<end_of_turn>", "<|end|>")
_ALPACAS_OPENING = PROMPTS["alpaca"].preamble.partition(".")[0]

_USED_AS_IT_IS = "its prompt already has the template, so it is used as it is"
_WRAPPED_AGAIN = (
    "its prompt already has {} markup, and gets the template around that. Remove the markup, or "
    "train the text as it is with data.template=none"
)
_SPELT = "its {}, which is trained as ordinary text. Remove it, unless that is meant"


class Markup:
    """What a template puts around a prompt and an answer, learnt by rendering placeholders.

    `render` applies the template, and `reserved` has the tokens that delimit its turns.
    """

    def __init__(
        self,
        render: Callable[[Conversation], list[Rendered]],
        backend: Any,
        stops: tuple[str, ...],
        reserved: set[str],
    ) -> None:
        self._render, self._reserved, self._bos = render, reserved, backend.bos_token or ""
        text, spans, self._kind = self._probe("user", "assistant")
        context, completion = text[: spans[0][0]], text[slice(*spans[0])]
        self._head, _, tail = context.rpartition(STAND_IN)
        self._lead, _, self._closing = completion.partition(STAND_IN)
        self._tail = tail.lstrip()
        # In ChatML these two are <|im_end|> and <|im_start|>assistant.
        self._closer = _first_unit(self._tail)
        header = self._tail.removeprefix(self._closer).lstrip().partition("\n")[0]
        self._header = header.partition(THINK.opener.strip())[0].partition(THINK.closer.strip())[0]

        with_system = self._probe("system", "user", "assistant").text.partition(STAND_IN)[0]
        heads = [self._without_bos(head) for head in (self._head, with_system)]
        openings = [*map(_first_unit, heads), _first_unit(heads[0].rstrip().rpartition("\n")[2])]
        self._openings = (*filter(None, openings), _ALPACAS_OPENING)
        if self._kind == "prompt" and not heads[0]:  # a prompt that starts with {instruction}
            self._openings = ("",)
        # DeepSeek's system message has nothing but the BOS before it.
        self._opens_with_bos = bool(self._bos) and with_system == self._bos

        self._endings = (*stops, *(token for token in reserved if token in self._closing))
        if backend.pad_token in reserved and backend.pad_token != backend.unk_token:
            self._endings += (backend.pad_token,)
        self._special = (*self._endings, *reserved, *backend.all_special_tokens)
        # The text from an answer to the next question, unless the template takes only one exchange.
        self.between = self._probe(*("user", "assistant") * 2).text.split(STAND_IN)[2:3]
        self._next_turns = [text.strip() for text in (*self.between, self._tail)]

    def without_ending(self, answer: str) -> str:
        """Removes the stop token that ends `answer`, with any markup and white space after it."""
        if not any(token in answer for token in self._endings):
            return answer
        text = answer.rstrip()
        for markup in self._next_turns:  # the text may have been cut after the next turn's start
            if markup.startswith(self._endings) and text.endswith(markup):
                text = text.removesuffix(markup) + self._endings[0]
        end, cut = len(text), None
        while token := next((t for t in self._special if text.endswith(t, 0, end)), None):
            end -= len(token)
            if token in self._endings:
                cut = end
            while end and text[end - 1].isspace():
                end -= 1
        return answer if cut is None else text[:cut]

    def render_as_it_is(self, row: Conversation, warnings: list[str]) -> Rendered | None:
        """Renders a row whose prompt is a whole context under this template. Others give None."""
        if len(row.messages) < 2 or row.tools or row.trained != [len(row.messages) - 1]:
            return None
        *earlier, question, answer = row.messages
        prompt = question["content"]
        if question["role"] != "user" or not self._is_marked_up(prompt):
            return None
        # The columns from which the prompt was made may still stand beside it.
        if not all(text in prompt for text in (row.input, *(m["content"] for m in earlier))):
            return None
        has_bos = prompt.lstrip().startswith(self._bos) or self._head.startswith(self._bos)
        prompt = self._without_bos(prompt)
        if has_bos:
            prompt = self._bos + prompt
        before, _, after = prompt.rpartition(self._closer)
        tail, content = self._closer + after, answer["content"]

        last_turn = before.rpartition(self._closer)[2]
        if self._header and self._header in last_turn and not after.strip():
            return None  # the prompt ends with an answer
        if self._tail.startswith(tail.rstrip()):
            missing = self._tail.removeprefix(tail)
            content = content.removeprefix(missing).removeprefix(self._lead)
            if not any(token in content for token in self._reserved):
                warnings.append(_USED_AS_IT_IS)
                return self._with_answer(before, row, {**answer, "content": content})
            prompt, content = before + self._tail, answer["content"].removeprefix(missing)
        elif self._closer not in self._reserved or self._header not in after:
            return None
        # The row has its own markup after the generation prompt, such as a thinking block.
        if answer.keys() != {"role", "content"} or any(stop in after for stop in self._endings):
            return None
        warnings.append(_USED_AS_IT_IS)
        text = prompt + content + self._closing
        return Rendered(text, [(len(prompt), len(text))], self._kind)

    def doubts(self, row: Conversation) -> list[str]:
        """Returns a warning for the markup that a row is about to have as ordinary text."""
        found = []
        for index, message in enumerate(row.messages):
            text = message["content"]
            if index in row.trained:
                found += self._doubts_about_answer(text)
            elif self._closer in self._reserved and self._is_marked_up(text):
                found.append(_WRAPPED_AGAIN.format("this template's"))
            elif _OTHER_OPENING.match(text.lstrip()):
                found.append(_WRAPPED_AGAIN.format("a template's"))
            elif self._bos and text.startswith(self._bos) and not _is_html(text):
                found.append(
                    f"its prompt starts with {self._bos}, which is read as ordinary text. Remove "
                    "it, since the template adds any that the model needs"
                )
        return found

    def _doubts_about_answer(self, answer: str) -> list[str]:
        text = answer.strip()
        if text.endswith(_OTHER_STOPS) and not _is_html(text):
            stop = next(filter(text.endswith, _OTHER_STOPS))
            return [_SPELT.format(f"answer ends with {stop}, the stop token of another model")]
        for token in self._endings:
            if f"{token}\n" in text and not _is_html(text):
                return [_SPELT.format(f"answer goes on after the stop token {token}")]
        if self._header and text.startswith(self._header):
            return [_SPELT.format(f"answer starts with {self._header}")]
        return []

    def _is_marked_up(self, prompt: str) -> bool:
        if not self._closer or self._closer not in prompt:
            return False
        if self._opens_with_bos and prompt.startswith(self._bos):
            return True
        return self._without_bos(prompt).lstrip().startswith(self._openings)

    def _with_answer(self, before: str, row: Conversation, answer: dict[str, Any]) -> Rendered:
        """Puts `before` in the place of all that the template writes up to the question's end."""
        question = {"role": "user", "content": STAND_IN}
        exchange = replace(row, messages=[question, answer], trained=[1], input="")
        text, ((start, end),), kind = self._render(exchange)[-1]
        cut = text.index(self._closer, text.index(STAND_IN))
        shift = len(before) - cut
        return Rendered(before + text[cut:], [(start + shift, end + shift)], kind)

    def _without_bos(self, text: str) -> str:
        while self._bos and text.lstrip().startswith(self._bos):
            text = text.lstrip().removeprefix(self._bos)
        return text

    def _probe(self, *roles: str) -> Rendered:
        row = Conversation()
        for role in roles:
            row.add(role, STAND_IN)
        try:
            return self._render(row)[-1]
        except Unrenderable:
            return Rendered("", [(0, 0)])


def _first_unit(text: str) -> str:
    """Returns the tag that `text` starts with, or else its first line."""
    tag = re.match(TAG, text.lstrip())
    return tag[0] if tag else text.lstrip().partition("\n")[0].rstrip()


def _is_html(text: str) -> bool:
    """Llama's BOS and EOS are also the tags of struck-out text."""
    return "<s>" in text and "</s>" in text
