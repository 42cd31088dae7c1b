"""Fixed prompt formats, such as Alpaca's, for tuning without a chat template."""

import json
import re
from dataclasses import dataclass

from cluster_ds.data.rows.conversation import Conversation, Message
from cluster_ds.data.templates.rendered import Rendered

PLACEHOLDER = re.compile(r"\{(instruction|input|system)\}")
TOOL_RESULT = "### Tool result:\n{input}\n\n"
_RESPONSE_AT_END = re.compile(r"\{(response|output)\}\s*$")


@dataclass(frozen=True)
class Prompt:
    """The format string for each section of a prompt.

    Its repr is part of the token cache's key.
    """

    user: str
    response: str = ""
    # If this is None and `user` has no {input}, the input is appended to the instruction.
    input: str | None = None
    system: str = "{system}\n\n"
    preamble: str = ""  # the system message of a row that has none
    preamble_with_input: str | None = None

    @classmethod
    def from_user_template(cls, template: str) -> "Prompt":
        user = _RESPONSE_AT_END.sub("", template)
        return cls(user, system="" if "{system}" in user else cls.system)

    def render(self, row: Conversation, eos: str) -> Rendered:
        system = "\n\n".join(m["content"] for m in row.messages if m["role"] == "system")
        preamble = (row.input and self.preamble_with_input) or self.preamble
        if row.tools:
            tools = json.dumps(row.tools, ensure_ascii=False)
            system = f"{system or preamble}\n\nTools: {tools}".lstrip("\n")
        text = _fill(self.system, system=system or preamble) if system or preamble else ""
        last_user = max(
            (n for n, m in enumerate(row.messages) if m["role"] == "user"), default=None
        )

        spans, gap = [], ""
        for index, message in enumerate(row.messages):
            if message["role"] == "system":
                continue
            text, gap = text + gap, ""
            if message["role"] == "assistant":
                # Tokenizers join a space to the word after it, so the model must generate both.
                text += self.response
                start = len(text.removesuffix(" "))
                text, gap = text + _render_reply(message) + eos, "\n\n"
                if index in row.trained:
                    spans.append((start, len(text)))
            elif message["role"] == "tool":
                text += _fill(TOOL_RESULT, input=message["content"])
            else:
                text += self._render_user(
                    message["content"], row.input if index == last_user else "", system
                )
        return Rendered(text, spans)

    def _render_user(self, instruction: str, input: str, system: str) -> str:
        if self.input is not None:
            sections = ((self.user, instruction), (self.input, input))
            return "".join(
                _fill(s, instruction=instruction, input=input) for s, text in sections if text
            )
        if "{input}" not in self.user:
            instruction = "\n\n".join(filter(None, (instruction, input)))
        return _fill(self.user, instruction=instruction, input=input, system=system)


_SECTIONS = ("### Instruction:\n{instruction}\n\n", "### Response:\n", "### Input:\n{input}\n\n")
_ALPACA = "Below is an instruction that describes a task{}. Write a response that appropriately completes the request."  # noqa: E501

# Alpaca's wording is from Taori et al. (2023), and Magicoder's from Wei et al. (2023).
PROMPTS = {
    "plain": Prompt(*_SECTIONS, system="### System:\n{system}\n\n"),
    "alpaca": Prompt(
        *_SECTIONS,
        preamble=_ALPACA.format(""),
        preamble_with_input=_ALPACA.format(", paired with an input that provides further context"),
    ),
    "magicoder": Prompt(
        "@@ Instruction\n{instruction}\n\n",
        "@@ Response\n",
        preamble="You are an exceptionally intelligent coding assistant that consistently "
        "delivers accurate and reliable responses to user instructions.",
    ),
    "none": Prompt("{instruction}"),
}


def _fill(template: str, **values: str) -> str:
    """Fills the placeholders in one pass. Unlike str.format, it leaves other braces alone."""
    return PLACEHOLDER.sub(lambda match: values.get(match[1], match[0]), template)


def _render_reply(message: Message) -> str:
    calls = (json.dumps(c["function"], ensure_ascii=False) for c in message.get("tool_calls", ()))
    return "\n".join(filter(None, (message["content"], *calls)))
