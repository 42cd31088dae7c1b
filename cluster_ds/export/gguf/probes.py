"""The short chats with which a served prompt is compared to the trained one."""

from typing import Any

Chat = list[dict[str, str]]


def chat_of(*turns: str, system: str | None = None) -> Chat:
    """Returns a chat in which the user and the assistant take turns."""
    messages = [{"role": "system", "content": system}] if system else []
    roles = ("user", "assistant")
    return messages + [{"role": roles[n % 2], "content": text} for n, text in enumerate(turns)]


_QUESTION = "What's 1234.5 + 67? Answer in words,\nas the café's owner would."
_TURNS = ("Hello there.", "Good morning!", "Name a river.", "The Nile.", "Another?", "Po.", "Why?")
# Each name completes the phrase "the prompt differs for".
CHATS = {
    "a single question": chat_of(_QUESTION),
    "a chat with a system message": chat_of(_QUESTION, system="Be brief."),
    "a chat of several turns": chat_of(*_TURNS),
    "several turns under a system message": chat_of(*_TURNS[:3], system="Be brief."),
    "messages that start or end with white space": chat_of(" Hi.\n", " Yes?\n", "\nGo on. "),
}


def render(tokenizer: Any, chat: Chat, **variables: Any) -> str | None:
    """Returns the prompt that transformers gives, or None if the template refuses the chat."""
    try:
        return tokenizer.apply_chat_template(
            chat, tokenize=False, add_generation_prompt=True, **variables
        )
    except Exception:  # a template is a program, and may raise anything
        return None


def encode(tokenizer: Any, prompt: str) -> list[int]:
    return tokenizer(prompt, add_special_tokens=False)["input_ids"]
