"""Appends a row's turns to a conversation, as the messages of OpenAI's format."""

import re
from typing import Any

from cluster_ds.data.rows.cells import (
    RowNotes,
    as_items,
    as_number,
    as_structure,
    as_text,
    is_filled,
    malformed,
    parse_if_json,
)
from cluster_ds.data.rows.conversation import REASONING_KEYS, Conversation
from cluster_ds.data.rows.parts import (
    Parts,
    has_tool_results,
    is_multipart,
    media_error,
    read_parts,
)
from cluster_ds.data.rows.raw_row import is_missing, to_json
from cluster_ds.data.rows.tools import read_tool_call
from cluster_ds.data.templates.reasoning import THINK
from cluster_ds.errors import UserError

ROLES = {
    **dict.fromkeys(("system", "developer"), "system"),
    **dict.fromkeys(("user", "human", "prompter"), "user"),
    **dict.fromkeys(("assistant", "gpt", "chatgpt", "bard", "bing", "model", "bot"), "assistant"),
    **dict.fromkeys(("tool", "function", "observation", "function_response", "ipython"), "tool"),
    "function_call": "function_call",
}
_TAGGED_CALL = re.compile(r"<tool_call>((?:(?!<tool_call>).)*?)</tool_call>", re.DOTALL)
_COMMON_ROLES = ("user", "assistant", "system", "human", "gpt")
_WEIGHT_KEYS = (
    *("weight", "loss_weight", "loss_scale", "loss_mask", "step_loss_mask", "loss"),
    *("train", "training", "trainable", "mask", "masked"),
)
_SPAN_WEIGHT_KEYS = ("train_detail", "training_detail")  # Axolotl's
_MEDIA_KEYS = ("image", "images", "audio", "video")
# Keys that a few templates or providers use, and the key that takes their content here.
_UNUSED_KEYS = {
    "refusal": "content",
    "tool_plan": "reasoning_content",
    "function_calls": "tool_calls",
    "functions": "the column tools",
    "tool_responses": "turns with the role tool",
}


def add_turns(row: Conversation, turns: Any, notes: RowNotes, train: bool = True) -> None:
    """Appends turns in any of the known formats. None is trained unless `train`."""
    for turn in as_items(as_structure(turns, notes.location) or []):
        # Nearly all turns are only a role and its text, which need none of the checks.
        if (
            type(turn) is dict
            and len(turn) == 2
            and type(content := turn.get("content", turn.get("value"))) is str
            and (role := turn.get("role", turn.get("from"))) in _COMMON_ROLES
        ):
            row.add(ROLES[str(role)], as_text(content), train)
        else:
            add_turn(row, parse_if_json(turn), notes, train)


def add_turn(row: Conversation, turn: Any, notes: RowNotes, train: bool = True) -> None:
    """Appends one turn. Each tool result among its parts becomes a message of its own."""
    location = notes.location
    if not isinstance(turn, dict):
        raise malformed(location, "a turn must be an object with a role and a content", turn)
    turn = {key.strip().casefold(): v for key, v in turn.items() if not is_missing(v)}
    stored_role = turn.get("role", turn.get("from", "user" if "parts" in turn else None))
    role = ROLES.get(str(stored_role).strip().casefold())
    if role is None:
        raise malformed(location, f"a turn's role must be one of {', '.join(ROLES)}", turn)
    _check_unused_keys(turn, notes)

    calls = turn.get("tool_calls") or turn.get("function_call")
    if role == "function_call":
        role = "assistant"
        parts, calls = _read_call_turn(turn.get("content", turn.get("value")) or calls)
    else:
        parts = _read_content(turn, role, notes)
    if (parts.reasoning or parts.calls) and role != "assistant":
        raise malformed(location, "only the assistant can reason or call tools", turn)
    if parts.results and role not in ("user", "tool"):
        raise malformed(location, "a tool's result must be in a user's or a tool's turn", turn)

    rest: dict[str, Any] = {k: as_text(turn[k]) for k in ("name", "tool_call_id") if k in turn}
    rest |= _read_reasoning(turn, role, parts.reasoning, notes)
    listed = [read_tool_call(call, notes) for call in as_items(as_structure(calls, location) or [])]
    # LangChain stores each call twice: as a part, and under tool_calls.
    if listed := listed + [call for call in parts.calls if call not in listed]:
        rest["tool_calls"] = listed
    is_trained = _is_trained(turn, role, notes) and train

    # The results come first, because templates look for them straight after the calls.
    row.messages += parts.results
    if parts.text or not parts.results:
        row.add(role, parts.text, is_trained, **rest)
    if role == "assistant" and is_trained and not (parts.text or listed):
        notes.reread |= any(map(rest.get, REASONING_KEYS))


def is_turns(value: object) -> bool:
    first = value[0] if isinstance(value, list) and value else value
    return isinstance(first, dict) and ("role" in first or "from" in first)


def turns_from_json(value: object) -> list[Any] | None:
    """Returns the turns that a string holds as JSON, or None if it is any other text."""
    turns = parse_if_json(value)
    if turns is value or not isinstance(turns, list) or not turns:
        return None
    roles = (turn.get("role", turn.get("from")) if type(turn) is dict else None for turn in turns)
    return turns if all(str(role).casefold() in ROLES for role in roles) else None


def _read_call_turn(content: Any) -> tuple[Parts, Any]:
    """Separates a ShareGPT call from reasoning before it, and from text around its tags."""
    if not isinstance(content, str) or parse_if_json(content) is not content:
        return Parts(), content
    reasoning, rest = THINK.split(content) or ("", content)
    if parse_if_json(rest) is not rest or not (tagged := _TAGGED_CALL.findall(rest)):
        return Parts(reasoning=as_text(reasoning)), rest
    calls = [call for text in tagged for call in as_items(parse_if_json(text))]
    return Parts(as_text(_TAGGED_CALL.sub("", rest).strip()), as_text(reasoning)), calls


def _read_content(turn: dict[str, Any], role: str, notes: RowNotes) -> Parts:
    content = turn.get("content", turn.get("value"))
    if not is_filled(content) and is_filled(turn.get("parts")):
        notes.reread = True
        return read_parts(turn["parts"], notes)
    if role == "tool" and not (is_multipart(content) or has_tool_results(content)):
        return Parts(as_text(content))  # a tool may return any JSON
    return read_parts(content, notes)


def _read_reasoning(
    turn: dict[str, Any], role: str, from_parts: str, notes: RowNotes
) -> dict[str, str]:
    """Returns the keys of the message that hold its reasoning."""
    found = {}
    for key in REASONING_KEYS:
        if (value := turn.get(key)) is None:
            continue
        if isinstance(value, bool):
            notes.reread |= key != "reasoning"
            notes.warnings.append(
                f"in which a turn's {key} is true or false, and not text. It is not used; a "
                "template's switch belongs in the column chat_template_kwargs."
            )
        elif is_multipart(value):
            parts = read_parts(value, notes)
            notes.reread = True
            found[key] = parts.reasoning + parts.text
        else:
            found[key] = as_text(value)
    for text in filter(None, (found.pop("reasoning", ""), from_parts)):
        if role == "assistant" and not any(found.values()):
            found["reasoning_content"] = text
            notes.reread = True
        elif text.strip() not in map(str.strip, found.values()):
            notes.warnings.append(
                "in which a turn's reasoning is not used, because the turn is not the assistant's "
                "or has other reasoning too. Keep one reasoning_content in an assistant's turn."
            )
    return found


def _is_trained(turn: dict[str, Any], role: str, notes: RowNotes) -> bool:
    """Returns whether the turn's weight, under any of its names, lets it be trained."""
    votes = []
    for key in filter(turn.__contains__, _WEIGHT_KEYS):
        value = turn[key]
        number = as_number(value)
        # Other than as ms-swift's switch, `loss` is a measurement that was stored with the turn.
        if not is_filled(value) or (key == "loss" and number not in (0, 1)):
            continue
        if number not in (0, 1):
            raise UserError(
                f"{notes.location}: a turn has {key}={to_json(value)[:40]}, but a turn is either "
                "trained in full or not at all. Set it to 1 or 0."
            )
        is_switch = str(value).strip().casefold() in ("true", "false")
        votes.append(not number if key == "masked" or (key == "mask" and is_switch) else number)
        if key == "mask":
            notes.warnings.append(
                "in which a turn has a mask, which tools read in opposite ways. Here a turn is "
                "left untrained if its mask is 0 or true; if that is not meant, give it a weight."
            )
    is_trained = all(votes)
    if role == "assistant":
        notes.reread |= is_trained == (str(turn.get("weight")) in ("0", "0.0"))
    elif votes and is_trained:
        notes.warnings.append(
            "that asks to train a turn which is not the assistant's. Only the assistant's turns "
            "are trained; to train other tokens, give the row as input_ids and labels."
        )
    return is_trained


def _check_unused_keys(turn: dict[str, Any], notes: RowNotes) -> None:
    for key, value in turn.items():
        if key in _MEDIA_KEYS and value:
            raise media_error(key, notes.location)
        if key in _SPAN_WEIGHT_KEYS and value:
            raise UserError(
                f"{notes.location}: a turn has {key}, but a turn is either trained in full or not "
                "at all. Give it a weight of 1 or 0, or give the row as input_ids and labels."
            )
        if key in _UNUSED_KEYS and value:
            notes.warnings.append(
                f"in which a turn has {key}, which is not used. Move it to {_UNUSED_KEYS[key]}."
            )
