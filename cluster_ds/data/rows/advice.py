"""Tells a user which keys make columns readable. Each one can be pasted into a shell."""

import shlex

from cluster_ds.data.rows.cells import normalise
from cluster_ds.data.rows.columns import PAIRS
from cluster_ds.data.rows.raw_row import to_json
from cluster_ds.errors import UserError

_HYDRA_WORDS = ("null", "true", "false", "inf", "nan")
# The optional parts that a key can name, and the parts beside which each is read.
_READ_BESIDE = {
    "system": ("prompt", "messages"),
    "tools": ("prompt", "messages"),
    "history": ("prompt",),
}
_FIXES = {
    "messages": "To train on it instead, set {key}.",
    "prompt": "To train on it instead, set {key} and data.columns.response.",
    "response": "To train on it instead, set {key}.",
    "text": "To train on it instead, set {key}.",
    "input_ids": "To train on the ids instead, remove the other columns.",
    "labels": "It applies only to a column input_ids; add that, or remove this one.",
    "input": "To show it with the prompt, set {key}.",
    "choices": "To show it with the prompt, set {key}; data.columns.choices=none confirms this.",
    "system": "Give a conversation one system prompt, in this column or as its first message.",
    "history": "Put the earlier exchanges among the row's messages.",
    "tools": "Give a conversation all its tools in one column.",
    "variables": "It applies only to conversations; remove it from these rows.",
    "reasoning": "To train a response's reasoning from it, set {key}.",
    "weight": "A row has no weight of its own; data.weights gives each source its share.",
    "score": "Every answer is trained alike, so remove the poor ones, or confirm this with "
    "data.columns.verdict=none.",
    "role": "To train answers to questions, join the turns of each conversation into a row with a "
    "column messages.",
    "media": "Only text is trained, so remove the rows that depend on it.",
    "switch": "To pass it to the chat template, move it into the column chat_template_kwargs.",
    "documents": "Add their text to a message, or move them into the column chat_template_kwargs.",
}


def fix_for_unused(part: str, column: str, read_parts: set[str]) -> str:
    """`read_parts` are those that the row was read with, which decide whether a key can work."""
    key = column_override(part, column)
    if part == "response" and "prompt" not in read_parts:
        return f"To train on it instead, set {key} and data.columns.prompt."
    if part in ("choices", "reasoning") and read_parts.isdisjoint(("prompt", "messages")):
        return _FIXES["variables"]
    if part not in read_parts and not read_parts.isdisjoint(_READ_BESIDE.get(part, ())):
        return f"To show it with the prompt, set {key}."
    if part == "input" and ("prompt" not in read_parts or "input" in read_parts):
        return "Add its text to the prompt."
    return _FIXES[part].format(key=key)


def unknown_columns_error(
    location: str, columns: list[str], nested: list[str], named: dict[str, str]
) -> UserError:
    """`nested` are the paths within the columns, and `named` is what `data.columns.*` gave."""
    if preference := preference_columns(set(map(normalise, columns))):
        return preference_data_error(location, preference)
    listed = ", ".join(columns)[:500] or "none"
    if nested:
        listed += f", with the fields {', '.join(nested)[:500]}"
    known = set(map(normalise, columns))
    missing = "".join(
        f" There is none for data.columns.{part}={name}."
        for part, name in named.items()
        if name not in known and part in ("prompt", "response", "messages", "text")
    )
    problem = f"{location}: these columns are not recognised: {listed}.{missing}"
    if len(columns) == 1 and not nested:
        return UserError(
            f"{problem} To train on it as plain text, set {column_override('text', columns[0])}; "
            "if it holds whole conversations, set data.columns.messages."
        )
    prompt, response = (
        next((c for c in columns + nested if normalise(c).rpartition(".")[2] in names), None)
        for names in (PAIRS.keys(), PAIRS.values())
    )
    if len(columns) == 2 and not nested:
        others = [column for column in columns if column not in (prompt, response)]
        prompt, response = prompt or others.pop(0), response or others.pop(0)
    return UserError(
        f"{problem} Name them, as in {column_override('prompt', prompt or 'NAME')} "
        f"{column_override('response', response or 'NAME')}; or set data.columns.messages or "
        "data.columns.text."
    )


def preference_columns(columns: set[str]) -> list[str]:
    if "rejected" not in " ".join(columns):  # every row is asked, and nearly none has them
        return []
    chosen, rejected = (
        [c for c in sorted(columns) if word in c] for word in ("chosen", "rejected")
    )
    return chosen + rejected if chosen and rejected else []


def preference_data_error(location: str, columns: list[str]) -> UserError:
    return UserError(
        f"{location}: the columns {', '.join(columns)} show that this is preference data, which "
        "needs a method such as DPO. To fine-tune on one column all the same, name it with "
        "data.columns.response; or with data.columns.messages if it holds whole conversations, "
        "or data.columns.text if it holds them as text."
    )


def column_override(part: str, name: str) -> str:
    """Returns the shell-quoted override that sets `data.columns.<part>` to `name`."""
    is_plain = name.isascii() and name.replace(".", "_").isidentifier()
    value = name if is_plain and name.casefold() not in _HYDRA_WORDS else to_json(name)
    return shlex.quote(f"data.columns.{part}={value}")
