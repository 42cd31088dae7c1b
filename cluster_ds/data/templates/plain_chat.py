"""Runs a chat template on messages that are only a role and a text, without transformers' wrapper.

For such messages, `apply_chat_template` copies them three times, changes nothing, and then runs the
same template in the same sandbox. The copies are there to strip objects with methods, so anything
but plain strings still goes through them.
"""

from typing import Any

from cluster_ds.data.rows.conversation import Message


class PlainChat:
    def __init__(self, backend: Any) -> None:
        from transformers.utils.chat_template_utils import _compile_jinja_template

        self._template = _compile_jinja_template(backend.get_chat_template())
        self._variables = {**self._template.globals, **backend.special_tokens_map}
        self._variables |= {"tools": None, "documents": None}

    @classmethod
    def of(cls, backend: Any) -> "PlainChat | None":
        """Returns None for a tokenizer that renders chats in a way of its own."""
        from transformers import PreTrainedTokenizerBase

        method = getattr(backend.apply_chat_template, "__func__", None)
        return cls(backend) if method is PreTrainedTokenizerBase.apply_chat_template else None

    @staticmethod
    def takes(messages: list[Message]) -> bool:
        for message in messages:
            role, content = message.get("role"), message.get("content")
            if len(message) != 2 or type(role) is not str or type(content) is not str:
                return False
        return bool(messages)

    def render(self, messages: list[Message], generate: bool) -> str:
        variables = {**self._variables, "messages": messages, "add_generation_prompt": generate}
        # `Template.render` would merge its globals in again, which is slow too.
        context = self._template.new_context(variables, shared=True)
        return "".join(self._template.root_render_func(context))
