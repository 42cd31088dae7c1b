"""Separates an assistant message's reasoning from its answer, and writes it as a block of text."""

import re
from dataclasses import dataclass
from functools import cached_property

from cluster_ds.data.rows.conversation import REASONING_KEYS, Message


@dataclass(frozen=True)
class ThinkBlock:
    """The text around reasoning, including the whitespace that goes with it."""

    opener: str = "<think>\n"
    closer: str = "\n</think>\n\n"

    def wrap(self, reasoning: str) -> str:
        return self.opener + reasoning + self.closer

    def split(self, content: str) -> tuple[str, str] | None:
        """Returns the reasoning and the answer, if `content` starts with such a block.

        The opener may be missing, as it is from a model whose prompt held it. The closer must then
        start a line, which tells it from a mention in prose.
        """
        reasoning, closer, answer = content.partition(self.closer.strip())
        if not closer:
            return None
        if reasoning.lstrip().startswith(opener := self.opener.strip()):
            reasoning = reasoning.lstrip().removeprefix(opener)
        elif opener in reasoning or not reasoning.endswith("\n"):
            return None
        return reasoning.strip("\n") if reasoning.strip() else "", answer.lstrip("\n")

    def rest_of_opener(self, context: str) -> str | None:
        """If `context` ends in an open block, returns the whitespace that its opener lacks."""
        found = self._open_end.search(context, max(0, len(context) - 2 * len(self.opener) - 8))
        return self.opener[len(found[0]) :] if found else None

    def is_closed_in(self, context: str) -> bool:
        """Whether `context` ends with a closer, which is how a template turns thinking off."""
        return context.rstrip().endswith(self.closer.strip())

    def is_closed_by(self, completion: str) -> bool:
        """Whether `completion` closes a block that is open, and does not open it a second time."""
        reopens = completion.lstrip().startswith(self.opener.strip())
        return self.closer.strip() in completion and not reopens

    def without_empty(self, answer: str, text: str) -> str:
        """Removes an empty block that a template put into `answer`, before the turn's `text`."""
        found = self._empty.match(answer)
        return answer[found.end() :] if found and not self._empty.match(text) else answer

    def end_of_empty(self, text: str, start: int) -> int:
        """Returns where an empty block at `start` ends, or `start` if there is none."""
        if not (found := self._empty.match(text, start)):
            return start
        end = start + len(found[0].rstrip())
        # Any other white space after it is the answer's.
        spacing = self.closer[len(self.closer.rstrip()) :]
        return end + len(spacing) if text.startswith(spacing, end) else end

    @cached_property
    def _empty(self) -> re.Pattern[str]:
        opener, closer = re.escape(self.opener.strip()), re.escape(self.closer.strip())
        return re.compile(rf"\s*(?:{opener}\s*)?{closer}\s*")

    @cached_property
    def _open_end(self) -> re.Pattern[str]:
        return re.compile(rf"{re.escape(self.opener.strip())}\s*\Z")


THINK = ThinkBlock()


def split_reasoning(message: Message, block: ThinkBlock = THINK) -> tuple[str, Message]:
    """Returns an assistant message's reasoning, however it is stored, and the message without it.

    `block` is the template's own markup, which a row may use in place of `<think>`.
    """
    bare = {key: value for key, value in message.items() if key not in REASONING_KEYS}
    parts = [message[key] for key in REASONING_KEYS if message.get(key)]
    if found := block.split(bare["content"]) or THINK.split(bare["content"]):
        inline, bare["content"] = found
        parts.append(inline)
    # Data sets often store the same reasoning twice, for the sake of different templates.
    return "\n\n".join(dict.fromkeys(part.strip("\n") for part in parts if part)), bare


def with_inline_reasoning(message: Message, block: ThinkBlock = THINK) -> Message:
    """Moves reasoning that has a key of its own into a block at the start of the content."""
    if not any(key in message for key in REASONING_KEYS):
        return message
    reasoning, bare = split_reasoning(message, block)
    return {**bare, "content": block.wrap(reasoning) + bare["content"]} if reasoning else bare
