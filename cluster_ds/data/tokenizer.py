"""Turns rendered rows into tokens, and marks the ones that are trained."""

import itertools
import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cluster_ds.data.templates.rendered import BREAK, Rendered

Tokens = tuple[np.ndarray, np.ndarray]  # ids, and whether each is trained


@dataclass(frozen=True)
class Tokenizer:
    """A model's tokenizer, with the number of tokens that the model can attend to."""

    backend: Any
    context: int | None

    def encode(self, rows: Sequence[Rendered], max_length: int, is_chat: bool) -> Iterator[Tokens]:
        """Each row is tokenised as one text. It may still be longer than `max_length`."""
        rows = [self._shortened(row, max_length) for row in rows]
        if not self.backend.is_fast:  # it gives no offsets
            yield from (self._with_bos(*self._in_pieces(row)) for row in rows)
            return
        texts = [row.text for row in rows]
        encoded = self.backend(texts, add_special_tokens=False, return_offsets_mapping=True)
        for row, ids, offsets in zip(
            rows, encoded["input_ids"], encoded["offset_mapping"], strict=True
        ):
            starts, ends = np.array(offsets, dtype=np.int64).reshape(-1, 2).T
            trained = np.zeros(len(ids), dtype=bool)
            apart = BREAK in row.text
            for start, end in row.spans:
                inside = (ends > start) & ((starts < end) | (ends == end))
                trained |= inside
                # A token that is partly the prompt's would hide the prompt as generation presents
                # it. A leading space belongs to its word, and a chat template's tokens are a given.
                first = starts[inside].min(initial=start)
                apart |= not is_chat and bool(row.text[first:start].strip(" "))
            yield self._with_bos(*(self._in_pieces(row) if apart else (ids, trained)))

    @cached_property
    def definition(self) -> str:
        """All that decides how it encodes."""
        backend = self.backend
        rules = (
            json.loads(backend.backend_tokenizer.to_str())
            if backend.is_fast
            else backend.get_vocab()
        )
        parts = [type(backend).__name__, rules, backend.special_tokens_map, self._bos]
        return json.dumps(parts, sort_keys=True, default=str)

    def _in_pieces(self, row: Rendered) -> tuple[list[int], list[bool]]:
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

    def _with_bos(self, ids: Any, trained: Any) -> Tokens:
        """One BOS if the tokenizer adds one or the text begins with it, however many it has."""
        bos = self.backend.bos_token_id
        present = sum(1 for _ in itertools.takewhile(lambda token: token == bos, ids[:-1]))
        lead = [bos] if present else self._bos
        mask = np.concatenate([np.zeros(len(lead), dtype=bool), trained[present:]]).astype(bool)
        mask[:1] = False  # nothing predicts the first token
        return np.array([*lead, *ids[present:]], dtype=np.int32), mask

    def _shortened(self, row: Rendered, max_length: int) -> Rendered:
        """Spares the tokenizer a long row's tail, which truncation is sure to remove."""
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
        first = self.backend("a")["input_ids"][:1]
        return first if first == [self.backend.bos_token_id] else []
