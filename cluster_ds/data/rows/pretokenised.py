"""Reads rows that are already token ids, with their labels or masks."""

from typing import Any

import numpy as np

from cluster_ds.data.rows.cells import as_number, as_structure, malformed
from cluster_ds.data.rows.conversation import Pretokenised
from cluster_ds.data.rows.raw_row import NumberText, is_missing
from cluster_ds.errors import UserError

_IGNORED_LABEL = -100
_LOSS_MASKS = (
    *("completion_mask", "assistant_masks", "assistant_mask", "assistant_tokens_mask"),
    *("loss_mask", "loss_masks", "loss_weights", "label_mask", "labels_mask", "response_mask"),
)
# The columns that say which of the ids are trained, and where each sequence lies.
TOKEN_COLUMNS = ("labels", *_LOSS_MASKS, "attention_mask", "position_ids", "seq_lengths")
_LARGEST = 2**31 - 1


def read_pretokenised(fields: dict[str, Any], location: str) -> Pretokenised | None:
    """Returns the row's sequences without padding, or None if no token of it is trained."""
    columns = {
        name: numbers
        for name, value in fields.items()
        if name in ("input_ids", *TOKEN_COLUMNS)
        and (numbers := _whole_numbers(name, value, location)) is not None
    }
    if not len(ids := columns.get("input_ids", np.empty(0))):
        return None
    for name, numbers in columns.items():
        if name != "seq_lengths" and len(numbers) != len(ids):
            raise UserError(
                f"{location}: input_ids has {len(ids):,} values, but {name} has {len(numbers):,}. "
                f"Give {name} one value for each token, or name other columns with data.columns.*."
            )
    # Axolotl and LLaMA-Factory number the sequences of a packed row in its attention mask.
    attention = columns.get("attention_mask", np.ones_like(ids))
    _require(attention >= 0, attention, "attention_mask must not be negative", location)
    real = np.flatnonzero(attention)
    _require(ids[real] >= 0, ids[real], "input_ids must not be negative", location)

    trained = _trained(columns, real, location)
    starts = _sequence_starts(columns, attention, real, location)
    sequences = []
    for tokens, mask in zip(np.split(ids[real], starts), np.split(trained, starts), strict=True):
        mask[:1] = False  # nothing comes before a sequence's first token to predict it
        if mask.any():
            sequences.append((tokens.tolist(), mask.tolist()))
    return Pretokenised(sequences) if sequences else None


def _trained(columns: dict[str, np.ndarray], real: np.ndarray, location: str) -> np.ndarray:
    """Returns which of the tokens at `real` the labels and every mask agree to train."""
    trained = np.ones(len(real), dtype=bool)
    for name in filter(columns.__contains__, _LOSS_MASKS):
        mask = columns[name][real]
        _require((mask == 0) | (mask == 1), mask, f"{name} must hold only 0 and 1", location)
        trained &= mask == 1
    if "labels" in columns:
        ids, labels = columns["input_ids"], columns["labels"]
        trained &= labels[real] != _IGNORED_LABEL
        if len(wrong := real[trained & (labels[real] != ids[real])]):
            at = wrong[0]
            problem = f"labels[{at}] is {labels[at]}, but input_ids[{at}] is {ids[at]}."
            if np.all((labels[:-1] == ids[1:]) | (labels[:-1] == _IGNORED_LABEL)):
                problem += " The labels look shifted by one, which training does itself."
            raise UserError(
                f"{location}: {problem} "
                f"Make each label its own token's id, or {_IGNORED_LABEL} to leave it untrained."
            )
    return trained


def _sequence_starts(
    columns: dict[str, np.ndarray], attention: np.ndarray, real: np.ndarray, location: str
) -> np.ndarray:
    """Returns where each sequence but the first starts, among the tokens at `real`."""
    is_start = np.diff(attention[real]) != 0
    if (lengths := columns.get("seq_lengths")) is not None:
        _require(lengths >= 0, lengths, "seq_lengths must not be negative", location)
        if lengths.sum() not in (len(attention), len(real)):
            raise UserError(
                f"{location}: seq_lengths adds up to {lengths.sum():,}, but input_ids has "
                f"{len(real):,} tokens. Correct the row, or pack it again."
            )
        sequence_of = np.repeat(np.arange(len(lengths)), lengths)
        counts_padding = len(sequence_of) == len(attention)
        is_start |= np.diff(sequence_of[real] if counts_padding else sequence_of) != 0
    if (positions := columns.get("position_ids")) is not None:
        steps = np.diff(positions[real])
        rule = "position_ids must count up by one, or start again"
        _require(is_start | (steps <= np.diff(real)), positions[real][1:], rule, location)
        is_start |= steps <= 0
    return np.flatnonzero(is_start) + 1


def _whole_numbers(name: str, value: object, location: str) -> np.ndarray | None:
    """Returns a cell's list of integers, or None if the cell is blank."""
    rule = f"{name} must be a list of whole numbers"
    try:
        items = as_structure(value, location)
    except UserError:
        raise malformed(location, rule, value) from None
    if items is None:
        return None
    if not isinstance(items, list):
        raise malformed(location, rule, value)
    if len(items) == 1 and isinstance(items[0], list):  # a tokenizer's batch of one
        items = items[0]
    kinds = set(map(type, items))
    if bool in kinds and name in ("input_ids", "labels"):
        raise malformed(location, rule, value)
    if kinds <= {int, NumberText}:
        try:
            return np.fromiter(map(int, items), np.int32, len(items)).astype(np.int64)
        except (ValueError, OverflowError):
            pass  # the loop below accepts 1.0, and names the value that is wrong
    numbers = []
    for item in items:
        number = None if is_missing(item) else as_number(item)
        if number is None or not number.is_integer() or abs(number) > _LARGEST:
            raise malformed(location, rule, item)
        numbers.append(int(number))
    return np.array(numbers, dtype=np.int64)


def _require(is_valid: np.ndarray, values: np.ndarray, rule: str, location: str) -> None:
    if not is_valid.all():
        raise malformed(location, rule, int(values[~is_valid][0]))
