"""`data.template`: how a conversation becomes text."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from cluster_ds.data.formats.encodings import open_text
from cluster_ds.data.rows.conversation import Conversation
from cluster_ds.data.rows.raw_row import ReadContext
from cluster_ds.data.templates.chat import ChatTemplate
from cluster_ds.data.templates.prompts import PROMPTS, Prompt
from cluster_ds.data.templates.rendered import BREAK, Rendered
from cluster_ds.errors import UserError

_STAND_IN = "\ufdd2"  # a noncharacter, which no template holds


class Template:
    def __init__(self, choice: str, backend: Any) -> None:
        self._eos = backend.eos_token
        text = _own_text(choice)
        if text is not None and ("{%" in text or "{{" in text) and "messages" in text:
            backend.chat_template, choice = text, "chat"  # so that it is saved with the model
        elif choice == "auto":
            choice = "chat" if backend.chat_template else "plain"

        self._renderer: ChatTemplate | Prompt
        if choice == "chat" and backend.chat_template:
            self._renderer = ChatTemplate(backend)
        elif choice in PROMPTS:
            self._renderer = PROMPTS[choice]
        elif text is not None and "{instruction}" in text:
            self._renderer, choice = Prompt.of_user(text), "your own"
        else:
            raise UserError(
                "data.template=chat, but the model has no chat template. Set data.template=plain."
                if choice == "chat"
                else f"data.template={choice} is not auto, chat, {', '.join(PROMPTS)}, a file with "
                "a chat template, or a file or text with {instruction} in it. Give one of those."
            )
        self.name, self.is_chat = choice, choice == "chat"
        self.text = None if self.is_chat else text  # of a prompt of the user's own
        self.definition = str(backend.chat_template if self.is_chat else self._renderer)

        # The tokens that give a conversation its structure. Other added tokens are vocabulary.
        special = {str(token) for token in backend.added_tokens_decoder.values() if token.special}
        reserved = {token for token in special if token in self.definition}
        reserved |= {backend.bos_token, backend.eos_token, backend.pad_token}
        spellings = "|".join(re.escape(token) for token in reserved if token and len(token) > 1)
        self._reserved = re.compile(spellings) if spellings and choice != "none" else None

    def render(self, row: Conversation | str) -> Rendered:
        if isinstance(row, str):  # often formatted already, so its special tokens are meant
            text = (row.rstrip() if row.rstrip().endswith(self._eos) else row).removesuffix(
                self._eos
            )
            return Rendered(text + self._eos, [(0, len(text + self._eos))])
        messages = [
            {**message, "content": message["content"].removesuffix(self._eos)}
            if message["role"] == "assistant"
            else message
            for message in row.messages
        ]
        messages, input, tools = self._as_text([messages, row.input, row.tools])
        return self._renderer.render(
            replace(row, messages=messages, input=input, tools=tools), self._eos
        )

    @property
    def prompt(self) -> str | None:
        """What precedes a response, with placeholders. None for a chat template."""
        return None if self.is_chat else self.opening("{instruction}").text

    @property
    def response_marker(self) -> str:
        """What announces a response, without anything of the row's."""
        if isinstance(self._renderer, ChatTemplate) and (own := self._renderer.generation_prompt):
            return own
        return self.opening(_STAND_IN, input=_STAND_IN).text.rpartition(_STAND_IN)[2].lstrip()

    @property
    def fixed_text(self) -> list[str]:
        """The pieces of text that it puts around a row's prompt."""
        texts = (self.opening(_STAND_IN, input=input).text for input in ("", _STAND_IN))
        return [piece for text in texts for piece in text.split(_STAND_IN) if piece.strip()]

    def opening(self, instruction: str, begun: str = "", input: str = "") -> Rendered:
        """The text that a model would go on from, once its response has `begun` so."""
        row = Conversation(input=input)
        row.add("user", instruction)
        row.add("assistant", begun + _STAND_IN)
        text, ((start, _),) = self.render(row)
        end = text.rindex(_STAND_IN)
        return Rendered(text[:end], [(start, end)] if start < end else [])

    def _as_text(self, value: Any) -> Any:
        """A row that spells out a reserved token is only talking about it."""
        if isinstance(value, dict):
            return {key: self._as_text(item) for key, item in value.items()}
        if isinstance(value, list):
            return list(map(self._as_text, value))
        if isinstance(value, str) and self._reserved:
            return self._reserved.sub(lambda match: match[0][0] + BREAK + match[0][1:], value)
        return value


def _own_text(choice: str) -> str | None:
    if choice in ("auto", "chat", *PROMPTS):
        return None
    if "{" in choice:
        return choice.replace("\\n", "\n")
    path = Path(choice).expanduser()
    if not path.is_file():
        return None
    with open_text(
        path, ReadContext(lambda names: False, lambda source, parts: parts[0])
    ) as stream:
        return stream.read()
