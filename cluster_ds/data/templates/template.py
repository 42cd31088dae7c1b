"""Resolves `data.template` to a chat template or a prompt format, and renders rows with it."""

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

_PLACEHOLDER = "\ufdd2"  # a Unicode noncharacter, which no template contains


class Template:
    """Renders rows as text. `backend` is the transformers tokenizer.

    If `choice` gives a custom chat template, it replaces the template of `backend`.
    """

    def __init__(self, choice: str, backend: Any) -> None:
        self._eos = backend.eos_token
        text = _read_custom_template(choice)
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
            self._renderer, choice = Prompt.from_user_template(text), "your own"
        else:
            raise UserError(
                "data.template=chat, but the model has no chat template. Set data.template=plain."
                if choice == "chat"
                else f"data.template={choice} is not auto, chat, {', '.join(PROMPTS)}, a file with "
                "a chat template, or a file or text with {instruction} in it. Give one of those."
            )
        self.name, self.is_chat = choice, choice == "chat"
        self.text = None if self.is_chat else text  # set only for a custom prompt
        # The token cache's key includes this.
        self.definition = str(backend.chat_template if self.is_chat else self._renderer)

        # Reserve the tokens that structure a conversation. Rows may use any other added token.
        special = {str(token) for token in backend.added_tokens_decoder.values() if token.special}
        reserved = {token for token in special if token in self.definition}
        reserved |= {backend.bos_token, backend.eos_token, backend.pad_token}
        spellings = "|".join(re.escape(token) for token in reserved if token and len(token) > 1)
        self._reserved = re.compile(spellings) if spellings and choice != "none" else None

    def render(self, row: Conversation | str) -> Rendered:
        if isinstance(row, str):  # plain text is often preformatted, so keep its special tokens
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
        messages, input, tools = self._escape_reserved_tokens([messages, row.input, row.tools])
        return self._renderer.render(
            replace(row, messages=messages, input=input, tools=tools), self._eos
        )

    @property
    def prompt(self) -> str | None:
        """The text before a response, with an {instruction} placeholder. None for chat."""
        return None if self.is_chat else self.render_generation_prompt("{instruction}").text

    @property
    def response_marker(self) -> str:
        """The text that introduces a response, such as "### Response:", without any row's text."""
        if isinstance(self._renderer, ChatTemplate) and (
            marker := self._renderer.generation_prompt
        ):
            return marker
        return (
            self.render_generation_prompt(_PLACEHOLDER, input=_PLACEHOLDER)
            .text.rpartition(_PLACEHOLDER)[2]
            .lstrip()
        )

    @property
    def fixed_text(self) -> list[str]:
        """The pieces of text that the template puts around a row's prompt."""
        texts = (
            self.render_generation_prompt(_PLACEHOLDER, input=input).text
            for input in ("", _PLACEHOLDER)
        )
        return [piece for text in texts for piece in text.split(_PLACEHOLDER) if piece.strip()]

    def render_generation_prompt(
        self, instruction: str, response_start: str = "", input: str = ""
    ) -> Rendered:
        """Renders a prompt for generation: the text up to and including `response_start`."""
        row = Conversation(input=input)
        row.add("user", instruction)
        row.add("assistant", response_start + _PLACEHOLDER)
        text, ((start, _),) = self.render(row)
        end = text.rindex(_PLACEHOLDER)
        return Rendered(text[:end], [(start, end)] if start < end else [])

    def _escape_reserved_tokens(self, value: Any) -> Any:
        """Breaks up the reserved tokens in a row's strings, so that they are tokenised as text."""
        if isinstance(value, dict):
            return {key: self._escape_reserved_tokens(item) for key, item in value.items()}
        if isinstance(value, list):
            return list(map(self._escape_reserved_tokens, value))
        if isinstance(value, str) and self._reserved:
            return self._reserved.sub(lambda match: match[0][0] + BREAK + match[0][1:], value)
        return value


def _read_custom_template(choice: str) -> str | None:
    """Returns the template that `choice` spells out or names as a file, or else None."""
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
