"""What a row is read as, whatever its schema: a `Conversation`, or token ids."""

from dataclasses import dataclass, field
from typing import Any

Message = dict[str, Any]  # in the format that chat templates take

# The keys under which data sets and chat templates keep a message's reasoning.
REASONING_KEYS = ("reasoning_content", "thinking", "reasoning")
_GENERATED_KEYS = ("tool_calls", *REASONING_KEYS)


class JsonObject(dict[str, Any]):
    """Tool call arguments that were stored as a string, which some templates want unchanged."""

    def __init__(self, parsed: dict[str, Any], text: str) -> None:
        super().__init__(parsed)
        self.text = text


@dataclass(frozen=True)
class Pretokenised:
    """A row that is already token ids. Each sequence is its ids and its loss mask."""

    sequences: list[tuple[list[int], list[bool]]]


@dataclass
class Conversation:
    messages: list[Message] = field(default_factory=list)
    trained: list[int] = field(default_factory=list)  # indices of the messages to train on
    input: str = ""  # Alpaca's input, which is rendered with the last user message
    tools: list[Any] | None = None
    variables: dict[str, Any] = field(default_factory=dict)  # the row's chat_template_kwargs

    @property
    def has_prompt(self) -> bool:
        return bool(self.input) or any(m["content"] for m in self.messages if m["role"] == "user")

    @property
    def is_empty(self) -> bool:
        has_user = any(message["role"] == "user" for message in self.messages)
        return not self.trained or (has_user and not self.has_prompt) or len(self.messages) < 2

    def add(self, role: str, content: str, train: bool = True, **rest: Any) -> None:
        if role == "assistant" and train and (content or any(map(rest.get, _GENERATED_KEYS))):
            self.trained.append(len(self.messages))
        self.messages.append({"role": role, "content": content, **rest})
