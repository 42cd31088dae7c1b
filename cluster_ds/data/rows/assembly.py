"""Builds a row's conversation from the values of its columns."""

from typing import Any, TypeGuard

from cluster_ds.config.schema import RESERVED_VARIABLES
from cluster_ds.data.rows.cells import (
    RowNotes,
    as_structure,
    as_text,
    malformed,
    restore_numbers,
    without_nulls,
)
from cluster_ds.data.rows.conversation import REASONING_KEYS, Conversation
from cluster_ds.data.rows.parts import is_multipart, read_system
from cluster_ds.data.rows.tool_padding import remove_padding
from cluster_ds.data.rows.tools import read_tools
from cluster_ds.data.rows.turns import add_turn, add_turns, is_turns, turns_from_json
from cluster_ds.errors import UserError

_NO_INPUT = ("<noinput>", "<no input>")  # how Alpaca marks an empty input


def build_conversation(
    fields: dict[str, Any], notes: RowNotes, needs_response: bool = True
) -> Conversation | None:
    """Returns a row's conversation, or None if it has nothing to train on.

    `fields` holds the row's values by their role: prompt, response and so on. Without
    `needs_response`, the result is None only if the row has no prompt.
    """
    row = Conversation()
    if "messages" in fields:
        add_turns(row, fields["messages"], notes)
    elif not _add_exchange(row, fields, notes) and needs_response:
        return None
    if "system" in fields and row.messages and row.messages[0]["role"] != "system":
        _prepend_system(row, read_system(fields["system"], notes))
    row.tools = read_tools(fields.get("tools"), notes)
    remove_padding(row, notes)
    if row.is_empty if needs_response else not row.has_prompt:
        return None
    if "reasoning" in fields and row.trained:
        _add_reasoning(row, as_text(fields["reasoning"]), notes)
    if "variables" in fields:
        row.variables = _read_variables(fields["variables"], notes)
    return row


def is_structured_data(value: object) -> bool:
    """Returns whether a prompt or response is a list or dict that must be trained on as JSON."""
    return (
        isinstance(value, list | dict)
        and bool(value)
        and not (is_turns(value) or is_multipart(value))
    )


def _add_exchange(row: Conversation, fields: dict[str, Any], notes: RowNotes) -> bool:
    """Adds the history, the prompt and the response. Returns whether the response is trained."""
    for pair in as_structure(fields.get("history"), notes.location) or []:
        if isinstance(pair, list) and len(pair) == 2:
            row.add("user", as_text(pair[0]))
            row.add("assistant", as_text(pair[1]))
        else:
            add_turn(row, pair, notes)
    n_history_responses = len(row.trained)
    prompt, response = _parse_json_turns(fields["prompt"], fields.get("response"), notes)
    _add_cell(row, "user", prompt, notes)
    raw_input = fields.get("input")
    text = as_text("\n".join(raw_input) if _is_paragraphs(raw_input) else raw_input)
    row.input = "" if text.strip().casefold() in _NO_INPUT else text
    _add_cell(row, "assistant", response, notes)
    return len(row.trained) > n_history_responses


def _parse_json_turns(prompt: object, response: object, notes: RowNotes) -> tuple[object, object]:
    """Parses a prompt and a response that are both turns in JSON, as a CSV file holds them.

    A prompt alone is left as it is, because the task may be to judge the conversation in it.
    """
    if not (prompt_turns := turns_from_json(prompt)):
        return prompt, response
    if response_turns := turns_from_json(response):
        notes.reread = True
        return prompt_turns, response_turns
    notes.warnings.append(
        "whose prompt is the JSON of some messages, while its response is not. That JSON is used "
        "as text; to have it read as messages, write the response as a list of messages too."
    )
    return prompt, response


def _add_cell(row: Conversation, role: str, value: object, notes: RowNotes) -> None:
    if isinstance(value, list | dict) and is_turns(value):
        add_turns(row, value, notes, train=role == "assistant")
    elif isinstance(value, list | dict) and is_multipart(value):
        add_turn(row, {"role": role, "content": value}, notes)
    else:
        row.add(role, as_text(value))


def _prepend_system(row: Conversation, system: str) -> None:
    if system:
        row.messages.insert(0, {"role": "system", "content": system})
        row.trained = [index + 1 for index in row.trained]


def _add_reasoning(row: Conversation, reasoning: str, notes: RowNotes) -> None:
    """Gives the last trained turn the reasoning of a column, unless it has its own."""
    response = row.messages[row.trained[-1]]
    if reasoning and not any(map(response.get, REASONING_KEYS)):
        response["reasoning_content"] = reasoning
        notes.reread = True


def _read_variables(value: object, notes: RowNotes) -> dict[str, Any]:
    stored = as_structure(value, notes.location, "chat_template_kwargs") or {}
    if isinstance(stored, list) and all(isinstance(pair, tuple) for pair in stored):
        stored = dict(stored)  # an Arrow map
    if not isinstance(stored, dict):
        raise malformed(notes.location, "chat_template_kwargs must be a JSON object", stored)
    variables: dict[str, Any] = restore_numbers(without_nulls(stored))
    if reserved := sorted(RESERVED_VARIABLES & variables.keys()):
        raise UserError(
            f"{notes.location}: chat_template_kwargs sets {', '.join(reserved)}, which is not a "
            "template's variable. Remove it; messages and tools have columns of their own."
        )
    notes.reread |= bool(variables)
    return variables


def _is_paragraphs(value: object) -> TypeGuard[list[str]]:
    return isinstance(value, list) and all(type(item) is str for item in value)
