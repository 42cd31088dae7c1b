"""What a server needs besides the weights: the trained prompt, and the tokens that end a turn."""

import copy
import itertools
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from cluster_ds.config import DataConfig
from cluster_ds.data.examples import Examples
from cluster_ds.data.templates.template import Template
from cluster_ds.data.tokenizer import Tokenizer

_BLOCK_ROWS = 4096
_VOTES = 1000  # how many rows are asked whether a token ends a turn
_WITHOUT_PROMPTS = ("plain text", "token ids")


def served_tokenizer(tokenizer: Tokenizer, settings: DataConfig, data: dict[str, Any]) -> Tokenizer:
    """Returns the tokenizer to save with a model, whose template and stops are those of training.

    `data` is the entry of that name in summary.json. Release 0.1 did not store `stop_tokens`.
    """
    backend = copy.copy(tokenizer.backend)
    if settings.template == "auto" and not (has_prompts(data) or backend.chat_template):
        settings = replace(settings, template="none")  # the model has learnt to continue text
    template = Template(settings, backend)
    backend.chat_template = template.for_serving(tokenizer.bos)
    named = backend.convert_tokens_to_ids(list(template.stops))
    stop_ids = tuple(dict.fromkeys([*data.get("stop_tokens", ()), *named]))
    return replace(tokenizer, backend=backend, stop_ids=stop_ids)


def has_prompts(data: dict[str, Any]) -> bool:
    """Whether the template was applied to any row."""
    return not all(shape.startswith(_WITHOUT_PROMPTS) for shape in _shapes(data))


def has_token_ids(data: dict[str, Any]) -> bool:
    """Whether any row came tokenised, with labels of its own."""
    return any(shape.startswith("token ids") for shape in _shapes(data))


def _shapes(data: dict[str, Any]) -> list[str]:
    return [shape for source in data["sources"] for shape in source["shapes"]]


def find_stop_tokens(
    examples: Examples, tokenizer: Tokenizer, truncated: bool, own_labels: bool = False
) -> list[int]:
    """Returns the added tokens with which the trained turns end, the most frequent first.

    A template may end a tool call with another token than an answer, and rows of token ids follow
    no template at all, so this looks at the rows. `truncated` says that some were cut short.
    A template's trained spans are whole turns, but with `own_labels` a span may end anywhere.
    """
    backend, cut_at = tokenizer.backend, examples.longest_sequence if truncated else 0
    endings = [np.empty((0, 2), dtype=np.int32)]
    for start in range(0, len(examples), _BLOCK_ROWS):
        endings.append(_turn_endings(examples.take(slice(start, start + _BLOCK_ROWS)), cut_at))
    before, last = np.concatenate(endings).T
    # Rows that another tool has tokenised often train the line break after the stop token too.
    blank = [token for token in np.unique(last).tolist() if not backend.decode([token]).strip()]
    tokens, counts = np.unique(np.where(np.isin(last, blank), before, last), return_counts=True)
    added = set(tokenizer.added_tags)
    stops = [t for t in tokens[np.argsort(-counts, kind="stable")].tolist() if t in added]
    if own_labels:
        return [token for token in stops if _usually_ends_turn(token, examples, tokenizer)]
    return stops


def _usually_ends_turn(token: int, examples: Examples, tokenizer: Tokenizer) -> bool:
    """The majority decides, because the tool that made the rows may have cut some at any token."""
    if token == tokenizer.backend.eos_token_id:
        return True
    votes = list(itertools.islice(_votes(token, examples, tokenizer), _VOTES))
    return 2 * sum(votes) > len(votes)


def _votes(token: int, examples: Examples, tokenizer: Tokenizer) -> Iterator[bool]:
    """Yields, for each sequence that trains `token`, whether a turn ends where it last does."""
    backend, tags = tokenizer.backend, set(tokenizer.added_tags)
    is_special = backend.added_tokens_decoder[token].special
    is_blank = cache(lambda other: not backend.decode([other]).strip())
    for _, ids, trained, _ in (sequence for row in examples for sequence in row.sequences):
        if not len(places := np.flatnonzero((ids == token) & trained)):
            continue
        rest = (n for n in range(places[-1] + 1, len(ids)) if not is_blank(ids[n]))
        following = next(rest, None)
        if following is None or trained[following]:
            yield following is None
            continue
        prompt = ids[: trained.argmax()].tolist()
        if ids[following] == backend.eos_token_id:
            # The labels leave out the real stop token, unless this one ends the user's turn too.
            yield is_special and token in prompt
        elif ids[following] == backend.pad_token_id:
            yield True
        else:  # another turn follows if the untrained tokens lead to an answer as the prompt does
            gap = ids[following : next((n for n in rest if trained[n]), len(ids))]
            opener = next((other for other in reversed(prompt) if other in tags), None)
            yield opener is not None and opener in gap


def _turn_endings(examples: Examples, cut_at: int) -> np.ndarray:
    """Returns the last two tokens of each whole turn, with shape [turns, 2]."""
    span = slice(examples.starts[0], examples.starts[-1] + examples.lengths[-1])
    edges = np.flatnonzero(np.diff(examples.trained[span], prepend=False, append=False))
    firsts, ends = edges[::2] + span.start, edges[1::2] + span.start
    row = examples.starts.searchsorted(firsts, "right") - 1
    cuts = examples.cuts[slice(*examples.cuts.searchsorted([span.start, span.stop]))]
    sequence_starts = np.union1d(examples.starts, cuts)
    origin = sequence_starts[sequence_starts.searchsorted(firsts, "right") - 1]
    is_own = firsts < (examples.starts + examples.lengths)[row]  # held-out rows lie in between
    # Plain text is trained from its start, and is cut into pieces anywhere.
    ends = ends[is_own & (firsts > origin + 1) & (ends - origin != cut_at)]
    return np.stack([examples.input_ids[ends - 2], examples.input_ids[ends - 1]], 1)
