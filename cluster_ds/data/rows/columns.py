"""The column names that have a meaning, and what to tell a user whose column is not used."""

from typing import Any

from cluster_ds.data.rows.cells import RowNotes, as_text
from cluster_ds.data.rows.conversation import REASONING_KEYS, Conversation
from cluster_ds.data.rows.parts import read_system
from cluster_ds.data.rows.pretokenised import TOKEN_COLUMNS
from cluster_ds.errors import UserError

CONVERSATIONS = ("messages", "conversations", "conversation")
# The usual pairs of a prompt column and a response column.
PAIRS = {
    "instruction": "output",
    "prompt": "completion",
    "problem": "solution",
    "question": "answer",
    "query": "response",
}
OPTIONAL = {
    "input": ("input", "context"),
    "system": ("system", "system_prompt", "systeminstruction", "system_instruction"),
    "history": ("history",),
    "tools": ("tools", "functions", "toolconfig", "tool_config"),
    "category": ("category",),
    "variables": ("chat_template_kwargs", "chat template kwargs"),
    # A column called `reasoning` is as often a grader's remark or a switch, so it must be named.
    "reasoning": (),
}
MEDIA = ("image", "images", "audio", "audios", "video", "videos")

# The part of a row that each recognised column holds.
PART_OF_COLUMN = {
    **dict.fromkeys((*CONVERSATIONS, "contents"), "messages"),
    **dict.fromkeys(PAIRS, "prompt"),
    **dict.fromkeys(PAIRS.values(), "response"),
    **{name: part for part, names in OPTIONAL.items() if part != "category" for name in names},
    **dict.fromkeys(REASONING_KEYS, "reasoning"),
    **dict.fromkeys(("weight", "loss_weight", "sample_weight"), "weight"),
    **dict.fromkeys(("enable_thinking", "reasoning_effort"), "switch"),
    **dict.fromkeys(TOKEN_COLUMNS, "labels"),
    **{name: name for name in ("text", "input_ids", "documents")},
}
# A row is read from these parts, so a column that holds one belongs to a schema that lost.
MAIN_PARTS = ("messages", "prompt", "response", "text", "input_ids", "labels")

_FIXES = {
    "messages": "To train on it instead, set data.columns.messages={column}.",
    "prompt": "To train on it instead, set data.columns.prompt={column} and data.columns.response.",
    "response": "To train on it instead, set data.columns.response={column}.",
    "text": "To train on it instead, set data.columns.text={column}.",
    "input_ids": "To train on the ids instead, remove the other columns.",
    "labels": "It applies only to a column input_ids; add that, or remove this one.",
    "input": "Add its text to the prompt; data.columns.input names one, beside a prompt column.",
    "system": "Give a conversation one system prompt, in this column or as its first message.",
    "history": "Put the earlier exchanges among the row's messages.",
    "tools": "Give a conversation all its tools in one column.",
    "variables": "It applies only to conversations; remove it from these rows.",
    "reasoning": "To train a response's reasoning from it, set data.columns.reasoning={column}.",
    "weight": "A row has no weight of its own; data.weights gives each source its share.",
    "switch": "To pass it to the chat template, move it into the column chat_template_kwargs.",
    "documents": "Add their text to a message, or move them into the column chat_template_kwargs.",
}


def fix_for_unused(part: str, column: str) -> str:
    return _FIXES[part].format(column=column)


def is_redundant(part: str, value: Any, content: object) -> bool:
    """Returns whether `content` has all that an unused column says, so that nothing is lost."""
    if part == "tools" and isinstance(value, dict):
        return not any(value.get(key) for key in ("tools", "name"))  # only which tool to choose
    if not isinstance(content, Conversation):
        return isinstance(content, str) and as_text(value).strip() == content.strip()
    try:
        text = (read_system(value, RowNotes("")) if part == "system" else as_text(value)).strip()
    except UserError:
        return False
    keys = ("content", *REASONING_KEYS)
    held = [m[key].strip() for m in content.messages for key in keys if m.get(key)]
    if part == "text":  # Alpaca's, and others like it, are the row under some prompt format
        return any(piece in text for piece in held)
    if part == "reasoning":
        return any(text == piece or (text in piece and "</think>" in piece) for piece in held)
    return not text or text in held or text == content.input.strip()
