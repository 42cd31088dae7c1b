"""Runs a chat template as `apply_chat_template` does, and faster where the messages are plain.

Every turn is rendered twice, as a context and as a finished turn. Most of that time goes to copying
the messages, and to the sandbox deciding again whether a string may be stripped.
"""

import contextlib
import inspect
from collections.abc import Callable
from functools import cached_property
from types import BuiltinMethodType
from typing import Any

from jinja2.runtime import LoopContext
from transformers.utils import chat_template_utils

from cluster_ds.data.rows.conversation import Message

_WORTH_COMPILING = 200  # renderings; a second compilation costs about as much as it saves on these
_SCALARS = (str, bool, int, float)
_DICT_ATTRIBUTES = frozenset(dir(dict))


class ChatRunner:
    """`backend` is the transformers tokenizer. Either way, the template runs in its sandbox."""

    def __init__(self, backend: Any) -> None:
        self._backend = backend
        self._plain_renderings = 0
        self._direct: Callable[..., str] | None = None

    def __call__(
        self, messages: list[Message], tools: Any, generate: bool, variables: dict[str, Any]
    ) -> str:
        is_plain = (
            tools is None
            and bool(messages)
            and all(len(m) == 2 and type(m.get("content")) is str for m in messages)
            and all(type(v) in _SCALARS and k not in self._arguments for k, v in variables.items())
        )
        if is_plain and self._direct:
            return self._direct(messages, generate, variables)
        text: str = self._backend.apply_chat_template(
            messages, tools=tools, add_generation_prompt=generate, tokenize=False, **variables
        )
        self._plain_renderings += is_plain
        if is_plain and self._plain_renderings == _WORTH_COMPILING:
            # The shortcut leans on a private function of transformers, so it must prove itself.
            with contextlib.suppress(Exception):
                if (direct := self._compile())(messages, generate, variables) == text:
                    self._direct = direct
        return text

    @cached_property
    def _arguments(self) -> frozenset[str]:
        """The names that `apply_chat_template` takes for itself."""
        return frozenset(inspect.signature(self._backend.apply_chat_template).parameters)

    def _compile(self) -> Callable[..., str]:
        source = self._backend.get_chat_template(None, None)
        sandbox = chat_template_utils._compile_jinja_template(source).environment.overlay()
        sandbox.getattr = _remembering(sandbox.getattr, sandbox.undefined)
        template = sandbox.from_string(source)
        fixed = {**template.globals, **self._backend.special_tokens_map}
        fixed |= {"tools": None, "documents": None}

        def render(messages: list[Message], generate: bool, variables: dict[str, Any]) -> str:
            names = {**fixed, **variables, "messages": messages, "add_generation_prompt": generate}
            return "".join(template.root_render_func(template.new_context(names, shared=True)))

        return render


def _remembering(ask_sandbox: Callable[[Any, str], Any], undefined: Any) -> Any:
    """Wraps the sandbox's attribute lookup. What it allowed once for a type is not asked again."""
    allowed: set[tuple[type, str]] = set()

    def look_up(owner: Any, name: str) -> Any:
        kind = type(owner)
        if kind is dict and name not in _DICT_ATTRIBUTES:  # as in message.role
            return owner[name] if name in owner else undefined(obj=owner, name=name)
        if (kind, name) in allowed:
            return getattr(owner, name)
        value = ask_sandbox(owner, name)
        # The sandbox returns a stand-in for what it refuses, and a guarded copy of str.format.
        is_plain = type(value) in _SCALARS or type(value) is BuiltinMethodType
        if is_plain and kind in (str, dict, list, LoopContext) and hasattr(kind, name):
            allowed.add((kind, name))
        return value

    return look_up
