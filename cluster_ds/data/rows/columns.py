"""The column names that have a meaning, and whether a row loses anything without a column."""

from typing import Any

from cluster_ds.data.rows.cells import RowNotes, as_items, as_text, parse_if_json
from cluster_ds.data.rows.choices import CHOICE_LISTS, is_shown, read_choices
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
NO_COLUMN = {("choices", "none"), ("verdict", "none")}  # as values of `data.columns.*`
SCORES = ("score", "rating", "reward", "quality", "quality_score", "overall_score", "helpfulness")
_CONTEXTS = (
    *("inputs", "contexts", "passage", "passages", "paragraph", "article", "document"),
    *("story", "evidence", "background", "table", "schema", "sql_context", "hint"),
)
_SAMPLING = {"temperature", "top_p", "top_k", "seed", "max_tokens", "num_predict", "num_ctx"}
_MEDIA_FILES = [
    f"{kind}{ending}"
    for kind in ("image", "img", "audio", "video")
    for ending in ("", "_url", "_urls", "_path", "_paths", "_file", "_base64", "_1")
]

# The part of a row that each recognised column holds.
PART_OF_COLUMN = {
    **dict.fromkeys((*CONVERSATIONS, "contents"), "messages"),
    **dict.fromkeys(PAIRS, "prompt"),
    **dict.fromkeys(PAIRS.values(), "response"),
    **{name: part for part, names in OPTIONAL.items() if part != "category" for name in names},
    **dict.fromkeys(REASONING_KEYS, "reasoning"),
    **dict.fromkeys(_CONTEXTS, "input"),
    **dict.fromkeys(("system_message", "sys_prompt"), "system"),
    **dict.fromkeys(("chat_history", "conversation_history"), "history"),
    **dict.fromkeys(CHOICE_LISTS, "choices"),
    **dict.fromkeys(("weight", "weights", "loss_weight", "sample_weight", "loss_scale"), "weight"),
    **dict.fromkeys(SCORES, "score"),
    **dict.fromkeys((*_MEDIA_FILES, "pixel_values"), "media"),
    **dict.fromkeys(("enable_thinking", "reasoning_effort"), "switch"),
    **dict.fromkeys(TOKEN_COLUMNS, "labels"),
    **{name: name for name in ("text", "input_ids", "documents", "role")},
}
# A row is read from these parts, so a column that holds one belongs to a schema that lost.
MAIN_PARTS = ("messages", "prompt", "response", "text", "input_ids", "labels")


def is_redundant(part: str, value: Any, content: object) -> bool:
    """Returns whether `content` has all that an unused column says, so that nothing is lost."""
    if part == "tools" and isinstance(value, dict):
        return not any(value.get(key) for key in ("tools", "name"))  # only which tool to choose
    if part == "role":  # OpenAssistant has a row for each turn; elsewhere a role is a persona
        return not isinstance(content, str) or as_text(value).casefold() not in ("assistant", "gpt")
    if part == "choices" and _are_settings(value):
        return True
    if not isinstance(content, Conversation):
        if part in ("score", "media"):  # such as a web page's, whose text stands by itself
            return True
        return isinstance(content, str) and as_text(value).strip() == content.strip()
    try:
        text = (read_system(value, RowNotes("")) if part == "system" else as_text(value)).strip()
    except UserError:
        return False
    keys = ("content", *REASONING_KEYS)
    held = [m[key].strip() for m in content.messages for key in keys if m.get(key)]
    if part in ("input", "choices"):
        asked = [m["content"] for m in content.messages if m["role"] != "assistant"]
        prompt = "\n".join([*asked, content.input])
        if part == "choices":
            return is_shown(read_choices([value]) or text, prompt)
        return text in held or all(as_text(item).strip() in prompt for item in as_items(value))
    if part == "text":  # Alpaca's, and others like it, are the row under some prompt format
        return any(piece in text for piece in held)
    if part == "reasoning":
        return any(text == piece or (text in piece and "</think>" in piece) for piece in held)
    return not text or text in held or text == content.input.strip()


def _are_settings(value: Any) -> bool:
    """Returns whether `options` are a request's, such as Ollama's temperature, and no choices."""
    fields = parse_if_json(value)
    return isinstance(fields, dict) and not _SAMPLING.isdisjoint(fields)
