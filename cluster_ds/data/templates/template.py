"""Resolves `data.template` to a chat template or a prompt format, and renders rows with it."""

import copy
import re
from dataclasses import replace
from datetime import datetime
from functools import cached_property
from pathlib import Path
from typing import Any

from cluster_ds.config import DataConfig
from cluster_ds.data.formats.encodings import detect_encoding, open_text
from cluster_ds.data.rows.conversation import Conversation, JsonObject
from cluster_ds.data.templates.chat import ChatTemplate
from cluster_ds.data.templates.chat_syntax import marker
from cluster_ds.data.templates.preformatted import Markup
from cluster_ds.data.templates.prompt_jinja import literal, origin_of, prompt_as_jinja
from cluster_ds.data.templates.prompts import PROMPTS, Prompt
from cluster_ds.data.templates.reasoning import THINK, split_reasoning, with_inline_reasoning
from cluster_ds.data.templates.rendered import BREAK, STAND_IN, Rendered, Unrenderable
from cluster_ds.errors import UserError
from cluster_ds.run_summary import OWN_TEMPLATE

_TODAY = re.compile(r"""strftime_now\(["']([^"']*)["']\)""")


class Template:
    """Renders rows as text. `backend` is the transformers tokenizer.

    If `data.template` gives a custom chat template, it replaces the template of `backend`.
    """

    def __init__(self, settings: DataConfig, backend: Any) -> None:
        choice, variables = settings.template, settings.chat_template_kwargs
        self._backend, self._eos = backend, backend.eos_token
        self._drops_reasoning = settings.reasoning == "drop"
        text = _read_custom_template(choice)
        if choice == "auto" and (origin := _prompt_format_of(backend)):
            choice = origin
            text = None if origin in PROMPTS else origin
        if text is not None and ("{%" in text or "{{" in text) and "messages" in text:
            backend.chat_template, choice = text, "chat"  # so that it is saved with the model
        elif choice == "auto":
            choice = "chat" if backend.chat_template else "plain"

        self._renderer: ChatTemplate | Prompt
        if choice == "chat" and backend.chat_template:
            self._renderer = ChatTemplate(backend, variables)
        elif choice in PROMPTS:
            self._renderer = PROMPTS[choice]
        elif text is not None and "{instruction}" in text:
            self._renderer = Prompt.from_user_template(text)
            choice = OWN_TEMPLATE
        else:
            raise UserError(
                "data.template=chat, but the model has no chat template. Set data.template=plain."
                if choice == "chat"
                else f"data.template={choice} is not auto, chat, {', '.join(PROMPTS)}, a file with "
                "a chat template, or a file or text with {instruction} in it. Give one of those."
            )
        self.name = choice
        self.is_chat = choice == "chat"
        self.text = None if self.is_chat else text  # set only for a custom prompt
        # The token cache's key includes this.
        self._source = str(backend.chat_template if self.is_chat else self._renderer)
        self.definition = [self._source, variables, settings.reasoning]
        self._variables = variables
        self._date: datetime | None = None

        # Reserve the tokens that delimit turns. Rows may use any other, such as reasoning markers.
        special = {str(token) for token in backend.added_tokens_decoder.values() if token.special}
        reserved = {backend.bos_token, backend.eos_token, backend.pad_token}
        if isinstance(self._renderer, ChatTemplate):
            syntax = self._renderer.syntax
            for each in syntax, self._renderer.tool_syntax:
                # An added token that is neither special nor a tag is an ordinary word.
                tags = {token for token in each.turn_tokens if token in special or token[0] == "<"}
                reserved |= tags | {each.stop}
            self._think_block, stop = syntax.think_block, syntax.stop
        else:
            reserved |= {token for token in special if token in self._source}
            self._think_block, stop = THINK, None
        self.stops = tuple(dict.fromkeys(filter(None, (stop, self._eos))))
        self._reserved_tokens = {token for token in reserved if token and len(token) > 1}
        pattern = "|".join(map(re.escape, self._reserved_tokens))
        self._reserved = re.compile(pattern) if pattern and choice != "none" else None

    def render(self, row: Conversation | str, warnings: list[str] | None = None) -> list[Rendered]:
        """Returns the row's sequences, or none if it has nothing to train on.

        It raises `Unrenderable` if the row must be skipped, and adds any doubts to `warnings`.
        """
        if isinstance(row, str):  # plain text is often preformatted, so keep its special tokens
            text = row.rstrip() if row.rstrip().endswith(self._eos) else row
            text = text.removesuffix(self._eos) + self._eos
            return [Rendered(text, [(0, len(text))], "text")]
        warnings = [] if warnings is None else warnings
        if self._variables or row.variables:
            warnings += self.unused_variables(self._variables | row.variables)
        row = self._cleaned(row)
        if not row.trained:
            return []
        if self.name != "none":
            if preformatted := self._markup.render_as_it_is(row, warnings):
                return [preformatted]
            warnings += self._markup.doubts(row)
        return self._apply(row, warnings)

    def set_date(self, date: datetime) -> None:
        """Makes a chat template that writes today's date write this one."""
        text = self._backend.chat_template
        if self.is_chat and isinstance(text, str) and date != self._date and _TODAY.search(text):
            self._date = date
            dated = copy.copy(self._backend)
            dated.chat_template = _TODAY.sub(lambda call: literal(date.strftime(call[1])), text)
            self._renderer = ChatTemplate(dated, self._variables)

    def without_empty_reasoning(self, sequence: Rendered) -> Rendered:
        """Makes an empty thinking block at the start of a turn a part of its context."""
        text, spans, kind = sequence
        if kind != "chat":
            return sequence
        spans = [(self._think_block.end_of_empty(text, start), end) for start, end in spans]
        return Rendered(text, spans, kind)

    @property
    def trains_empty_reasoning(self) -> bool:
        """Whether an answer without reasoning is trained after an empty thinking block."""
        sequence = self.render_generation_prompt("a", "a")
        return self.without_empty_reasoning(sequence) != sequence

    @cached_property
    def _markup(self) -> Markup:
        return Markup(self._apply, self._backend, self.stops, self._reserved_tokens)

    def _apply(self, row: Conversation, warnings: list[str] | None = None) -> list[Rendered]:
        messages, input, tools = self._escape_reserved_tokens([row.messages, row.input, row.tools])
        row = Conversation(messages, row.trained, input, tools, row.variables)
        if isinstance(self._renderer, ChatTemplate):
            return self._renderer.render(row, [] if warnings is None else warnings)
        messages = [
            with_inline_reasoning(m) if m["role"] == "assistant" else m for m in row.messages
        ]
        return [self._renderer.render(replace(row, messages=messages), self._eos)]

    def for_serving(self, bos: list[int]) -> str | dict[str, str]:
        """Returns a chat template that renders the trained prompt without further arguments.

        `bos` holds the id that the tokenizer puts before every text, if there is one.
        """
        if isinstance(self._renderer, Prompt):
            return prompt_as_jinja(self._renderer, self.text or self.name, self._backend, bos)
        given = self._backend.chat_template
        if isinstance(given, dict):
            return {name: _with_defaults(text, self._variables) for name, text in given.items()}
        return _with_defaults(given, self._variables)

    @property
    def prompt(self) -> str | None:
        """The text before a response, with an {instruction} placeholder. None for chat."""
        return None if self.is_chat else self.render_generation_prompt("{instruction}").text

    @property
    def response_marker(self) -> str:
        """The text that introduces a response, such as "### Response:", without any row's text."""
        if isinstance(self._renderer, ChatTemplate) and self._renderer.syntax.generation_prompt:
            return self._renderer.syntax.generation_prompt
        text = self.render_generation_prompt(STAND_IN, input=STAND_IN).text
        return text.rpartition(STAND_IN)[2].lstrip()

    @property
    def fixed_text(self) -> list[str]:
        """The pieces of text that the template puts around a row's prompts."""
        texts = [self.render_generation_prompt(STAND_IN, input=i) for i in ("", STAND_IN)]
        contexts = (text[: spans[0][0]] if spans else text for text, spans, _ in texts)
        pieces = [piece for context in contexts for piece in context.split(STAND_IN)]
        return [piece for piece in (*pieces, *self.between_turns) if piece.strip()]

    @cached_property
    def between_turns(self) -> list[str]:
        """The text from an answer to the next question, with its stop token and then without."""
        if not self._markup.between:
            return []
        (text,) = self._markup.between
        return [text, *(text.partition(stop)[2] for stop in self.stops if stop in text)]

    def render_generation_prompt(
        self, instruction: str, response_start: str = "", input: str = ""
    ) -> Rendered:
        """Renders a prompt for generation: the text up to and including `response_start`."""
        row = Conversation(input=input)
        row.add("user", instruction)
        row.add("assistant", response_start + STAND_IN)
        ((text, ((start, _),), kind),) = self.render(row)
        end = text.rindex(STAND_IN)
        return Rendered(text[:end], [(start, end)] if start < end else [], kind)

    def final_answer(self, completion: str) -> str:
        """Returns a generated turn without its reasoning, and any markup before its text."""
        after_reasoning, lead = self._before_answer
        for closer in filter(None, (after_reasoning, self._think_block.closer, THINK.closer)):
            completion = completion.rpartition(closer.strip())[2]
        return completion.lstrip().removeprefix(lead)

    @cached_property
    def _before_answer(self) -> tuple[str, str]:
        """What the model generates before an answer's text: after reasoning, and without any."""
        texts = []
        for reasoning in {"reasoning_content": marker(0)}, {}:
            row = Conversation()
            row.add("user", "a")
            row.add("assistant", marker(1), True, **reasoning)
            try:
                text, spans, _ = self.render(row)[-1]
                texts.append(text[spans[-1][0] :].partition(marker(1))[0])
            except Unrenderable:
                texts.append("")
        return texts[0].partition(marker(0))[2].strip(), texts[1].strip()

    def unused_variables(self, variables: dict[str, Any]) -> list[str]:
        """Returns a warning for each variable that the template does not read."""
        return [
            f"the template ({self.name}) does not read the variable {name} of chat_template_kwargs"
            for name in variables
            if not (self.is_chat and re.search(rf"\b{re.escape(name)}\b", self._source))
        ]

    def _cleaned(self, row: Conversation) -> Conversation:
        """Removes stop tokens that end an answer, and reasoning if asked."""
        messages, trained = list(row.messages), row.trained
        for index, message in enumerate(messages):
            if message["role"] != "assistant":
                continue
            if self._drops_reasoning:
                message = split_reasoning(message, self._think_block)[1]
                if not (message["content"].strip() or "tool_calls" in message):
                    trained = [other for other in trained if other != index]
            content = self._markup.without_ending(message["content"])
            messages[index] = {**message, "content": content}
        return Conversation(messages, trained, row.input, row.tools, row.variables)

    def _escape_reserved_tokens(self, value: Any) -> Any:
        """Breaks up the reserved tokens in a row's strings, so that they are tokenised as text."""
        escape = self._escape_reserved_tokens
        if isinstance(value, str):
            if self._reserved is None or not self._reserved.search(value):
                return value
            return self._reserved.sub(lambda match: match[0][0] + BREAK + match[0][1:], value)
        if isinstance(value, dict):
            items = {key: escape(item) for key, item in value.items()}
            return JsonObject(items, escape(value.text)) if isinstance(value, JsonObject) else items
        return list(map(escape, value)) if isinstance(value, list) else value


def _with_defaults(chat_template: str, variables: dict[str, Any]) -> str:
    """Makes `variables` the template's defaults. A request can still override them."""
    # Jinja drops the line break after a block, so the template still starts on a line of its own.
    defaults = "".join(
        f"{{%- if {name} is not defined %}}{{%- set {name} = {literal(value)} %}}{{%- endif %}}\n"
        for name, value in variables.items()
        if name.isidentifier() and re.search(rf"\b{name}\b", chat_template)
    )
    return chat_template if chat_template.startswith(defaults) else defaults + chat_template


def _prompt_format_of(backend: Any) -> str | None:
    """Returns the prompt format that the model was tuned on, unless its template was edited since.

    Going back to the format keeps an Alpaca row's input in its own section.
    """
    if (origin := origin_of(backend.chat_template)) is None:
        return None
    prompt = PROMPTS.get(origin) or Prompt.from_user_template(origin)
    written = (
        prompt_as_jinja(prompt, origin, backend, bos) for bos in ([], [backend.bos_token_id])
    )
    return origin if backend.chat_template in written else None


def _read_custom_template(choice: str) -> str | None:
    """Returns the template that `choice` spells out or names as a file, or else None."""
    if choice in ("auto", "chat", *PROMPTS):
        return None
    if "{" in choice:
        return choice.replace("\\n", "\n")
    path = Path(choice).expanduser()
    if not path.is_file():
        return None
    with open_text(path, detect_encoding(path, None, [])) as stream:
        return stream.read()
