"""Tokenises rendered rows, and builds their loss masks."""

import itertools
import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cluster_ds.data.templates.rendered import BREAK, Rendered

Tokens = tuple[np.ndarray, np.ndarray]  # token ids, and their loss mask


@dataclass(frozen=True)
class Tokenizer:
    """A model's tokenizer, together with the model's context length."""

    backend: Any  # the transformers tokenizer
    context_length: int | None  # the model's context length in tokens, if it states one

    def encode(self, rows: Sequence[Rendered], max_length: int, is_chat: bool) -> Iterator[Tokens]:
        """Yields the token ids and the loss mask of each row.

        A row is tokenised as one text where possible. The result may be longer than `max_length`;
        the caller truncates it.
        """
        rows = [self._clip_text(row, max_length) for row in rows]
        if not self.backend.is_fast:  # a slow tokenizer returns no character offsets
            yield from (self._with_one_bos(*self._encode_in_pieces(row)) for row in rows)
            return
        texts = [row.text for row in rows]
        encoded = self.backend(texts, add_special_tokens=False, return_offsets_mapping=True)
        for row, ids, offsets in zip(
            rows, encoded["input_ids"], encoded["offset_mapping"], strict=True
        ):
            starts, ends = np.array(offsets, dtype=np.int64).reshape(-1, 2).T
            trained = np.zeros(len(ids), dtype=bool)
            needs_pieces = BREAK in row.text
            for start, end in row.spans:
                inside = (ends > start) & ((starts < end) | (ends == end))
                trained |= inside
                # If one token spans both prompt and response, training would see other prompt
                # tokens than generation does, so the row is tokenised in pieces. A leading space
                # does not count, and a chat template's text keeps its usual tokens.
                first = starts[inside].min(initial=start)
                needs_pieces |= not is_chat and bool(row.text[first:start].strip(" "))
            yield self._with_one_bos(
                *(self._encode_in_pieces(row) if needs_pieces else (ids, trained))
            )

    @cached_property
    def definition(self) -> str:
        """Everything that decides how text is encoded, as a string for cache keys."""
        backend = self.backend
        rules = (
            json.loads(backend.backend_tokenizer.to_str())
            if backend.is_fast
            else backend.get_vocab()
        )
        parts = [type(backend).__name__, rules, backend.special_tokens_map, self._bos]
        return json.dumps(parts, sort_keys=True, default=str)

    def _encode_in_pieces(self, row: Rendered) -> tuple[list[int], list[bool]]:
        """Tokenises the text piece by piece, so that no token crosses a span's edge or a BREAK."""
        breaks = [n for n, character in enumerate(row.text) if character == BREAK]
        cuts = sorted({0, len(row.text), *breaks, *itertools.chain(*row.spans)})
        ids: list[int] = []
        trained: list[bool] = []
        for start, end in itertools.pairwise(cuts):
            # After a special token, SentencePiece does not put a space before the first word.
            anchor = self.backend.eos_token if start else ""
            piece = anchor + row.text[start:end].replace(BREAK, "")
            piece_ids = self.backend(piece, add_special_tokens=False)["input_ids"][bool(anchor) :]
            ids += piece_ids
            trained += [any(first <= start < last for first, last in row.spans)] * len(piece_ids)
        return ids, trained

    def _with_one_bos(self, ids: Any, trained: Any) -> Tokens:
        """Starts the row with exactly one BOS, if the tokenizer adds one or the text has any."""
        bos = self.backend.bos_token_id
        n_bos = sum(1 for _ in itertools.takewhile(lambda token: token == bos, ids[:-1]))
        prefix = [bos] if n_bos else self._bos
        mask = np.concatenate([np.zeros(len(prefix), dtype=bool), trained[n_bos:]]).astype(bool)
        mask[:1] = False  # nothing predicts the first token
        return np.array([*prefix, *ids[n_bos:]], dtype=np.int32), mask

    def _clip_text(self, row: Rendered, max_length: int) -> Rendered:
        """Cuts off text that truncation is sure to remove, to save the time of tokenising it."""
        if len(row.text) <= 16 * max_length:
            return row
        limit = 2 * max_length * self._longest_token
        spans = [(start, min(end, limit)) for start, end in row.spans if start < limit]
        return Rendered(row.text[:limit], spans)

    @cached_property
    def _longest_token(self) -> int:
        return max(map(len, self.backend.get_vocab()))

    @cached_property
    def _bos(self) -> list[int]:
        """The BOS id in a list if the tokenizer adds it to every text, or else an empty list."""
        first = self.backend("a")["input_ids"][:1]
        return first if first == [self.backend.bos_token_id] else []
