"""Splits tokenised rows into the prompts that a server would get, and their reference answers."""

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from cluster_ds.data.examples import Example
from cluster_ds.data.tokenizer import Tokenizer
from cluster_ds.models.generation import decode_after


class Turn(NamedTuple):
    prompt: np.ndarray  # the row's own earlier answers are in it, and not the model's
    reference: str  # without the token that ends it
    reference_tokens: int
    is_whole: bool  # False if truncation has cut off its end


def turns_of(example: Example, tokenizer: Tokenizer, stop_ids: Collection[int]) -> Iterator[Turn]:
    """Yields each trained turn. Plain text has none, since nothing but a BOS comes before it."""
    for sequence in example.sequences:
        for span in _turn_spans(sequence, stop_ids):
            if span.start == 1:
                continue
            prompt, new = sequence.input_ids[: span.start], sequence.input_ids[span].tolist()
            end = next((n for n, token in enumerate(new) if token in stop_ids), None)
            reference = decode_after(tokenizer, prompt.tolist(), new[:end])
            yield Turn(prompt, reference, len(new), end is not None)


def _turn_spans(sequence: Example, stop_ids: Collection[int]) -> list[slice]:
    """Joins the trained spans of one turn, since rows of token ids may leave gaps in its labels."""
    spans: list[slice] = []
    for span in sequence.responses:
        since_last = sequence.input_ids[spans[-1].start : span.start] if spans else None
        if since_last is None or np.isin(since_last, list(stop_ids)).any():
            spans.append(span)
        else:
            spans[-1] = slice(spans[-1].start, span.stop)
    return spans
