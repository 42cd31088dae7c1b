"""Tokenises rendered rows, and builds their loss masks."""

import bisect
import itertools
import json
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from operator import itemgetter
from typing import Any

import numpy as np

from cluster_ds.data.templates.rendered import BREAK, Rendered

Tokens = tuple[np.ndarray, np.ndarray]  # token ids, and their loss mask
Offsets = list[tuple[int, int]]  # each token's start and end in characters


@dataclass(frozen=True)
class Tokenizer:
    """A model's tokenizer, together with the model's context length."""

    backend: Any  # the transformers tokenizer
    context_length: int | None  # the model's context length in tokens, if it states one

    def encode(self, texts: Sequence[Rendered], max_length: int) -> Iterator[list[Tokens]]:
        """Yields the sequences of each text: one, unless a chat's turns cannot share their tokens.

        A sequence may be longer than `max_length`; `fit` shortens it.
        """
        texts = [self._clip_text(text, max_length) for text in texts]
        if not self.backend.is_fast:  # a slow tokenizer returns no character offsets
            yield from map(self._encode_slowly, texts)
            return
        strings = [text.text for text in texts]
        encoded = self.backend(strings, add_special_tokens=False, return_offsets_mapping=True)
        for text, ids, offsets in zip(
            texts, encoded["input_ids"], encoded["offset_mapping"], strict=True
        ):
            find_mask = self._chat_mask if text.kind == "chat" else self._prompt_mask
            trained = None if BREAK in text.text else find_mask(text, ids, offsets)
            if trained is None:
                yield self._encode_slowly(text)
            elif text.kind == "chat":  # the template alone decides whether there is a BOS
                yield [as_tokens(ids, trained)]
            else:
                yield [self._with_one_bos(ids, trained)]

    def fit(self, sequences: list[Tokens], max_length: int) -> tuple[list[Tokens], bool]:
        """Returns sequences of at most `max_length` tokens, and whether any was truncated.

        One that is trained throughout, as plain text is, is cut into equal parts and loses nothing.
        Each part is led by a BOS if the whole was, and otherwise by the token before it.
        """
        fitted, is_truncated = [], False
        for ids, trained in sequences:
            if len(ids) > max_length and trained[1:].all():
                has_bos, start = [ids[0]] == self._bos, 1
                for part in np.array_split(ids[1:], math.ceil((len(ids) - 1) / (max_length - 1))):
                    lead = ids[0] if has_bos else ids[start - 1]
                    fitted.append(as_tokens(np.append(lead, part), trained[: len(part) + 1]))
                    start += len(part)
                continue
            is_truncated |= len(ids) > max_length
            if trained[:max_length].any():
                fitted.append((ids[:max_length], trained[:max_length]))
        return fitted, is_truncated

    @cached_property
    def vocabulary_size(self) -> int:
        return 1 + max(self.backend.get_vocab().values())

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

    def _prompt_mask(self, text: Rendered, ids: list[int], offsets: Offsets) -> np.ndarray | None:
        """Returns None if a token spans both prompt and response, apart from a leading space."""
        starts, ends = np.array(offsets, dtype=np.int64).reshape(-1, 2).T
        trained = np.zeros(len(ids), dtype=bool)
        for start, end in text.spans:
            inside = (ends > start) & ((starts < end) | (ends == end))
            trained |= inside
            if text.text[starts[inside].min(initial=start) : start].strip(" "):
                return None
        return trained

    def _chat_mask(self, text: Rendered, ids: list[int], offsets: Offsets) -> np.ndarray | None:
        """Returns None unless every turn's context has the tokens that it would have alone.

        Text is tokenised apart on either side of an added token. So only the end of a context, from
        its last added token on, can be affected by the completion that follows it.
        """
        trained = np.zeros(len(ids), dtype=bool)
        for start, end in text.spans:
            first = bisect.bisect_right(offsets, start, key=itemgetter(1))
            anchor = next((n for n in range(first - 1, 0, -1) if ids[n] in self._added_ids), 0)
            ending = text.text[offsets[anchor][0] if anchor else 0 : start]
            if self._encode_cached(ending) != ids[anchor:first]:
                return None
            trained[first : bisect.bisect_left(offsets, end, key=itemgetter(0))] = True
        return trained

    def _encode_slowly(self, text: Rendered) -> list[Tokens]:
        if text.kind == "chat":
            return self._encode_turn_by_turn(text)
        ids: list[int] = []
        trained: list[bool] = []
        cuts = sorted({0, len(text.text), *itertools.chain(*text.spans)})
        for start, end in itertools.pairwise(cuts):
            piece = self._encode_piece(text.text[start:end], continues=start > 0)
            ids += piece
            trained += [any(first <= start < last for first, last in text.spans)] * len(piece)
        return [self._with_one_bos(ids, trained)]

    def _encode_turn_by_turn(self, text: Rendered) -> list[Tokens]:
        """Tokenises each context whole, as a server does, and each completion apart from it."""
        sequences: list[tuple[list[int], list[bool]]] = []
        for start, end in text.spans:
            context = self._encode_piece(text.text[:start], continues=False)
            completion = self._encode_piece(text.text[start:end], continues=True)
            joins = bool(sequences) and context[: len(sequences[-1][0])] == sequences[-1][0]
            trained = sequences.pop()[1] if joins else []
            trained += [False] * (len(context) - len(trained)) + [True] * len(completion)
            sequences.append((context + completion, trained))
        if not sequences:  # a prompt for generation
            ids = self._encode_piece(text.text, continues=False)
            return [as_tokens(ids, [False] * len(ids))]
        tail = self._encode_piece(text.text[text.spans[-1][1] :], continues=True)
        sequences[-1] = sequences[-1][0] + tail, sequences[-1][1] + [False] * len(tail)
        return [as_tokens(*sequence) for sequence in sequences]

    def _encode_piece(self, text: str, continues: bool) -> list[int]:
        """Tokenises text so that no token crosses a BREAK. `continues` says that text precedes."""
        ids: list[int] = []
        for number, piece in enumerate(text.split(BREAK)):
            # After an added token, SentencePiece does not put a space before the first word.
            anchor = self._anchor if continues or number else ""
            ids += self._encode(anchor + piece)[bool(anchor) :]
        return ids

    def _encode(self, text: str) -> list[int]:
        return self.backend(text, add_special_tokens=False)["input_ids"]

    @cached_property
    def _encode_cached(self) -> Callable[[str], list[int]]:
        return lru_cache(256)(self._encode)

    @cached_property
    def _anchor(self) -> str:
        """EOS, or another special token if EOS swallows the whitespace that follows it."""
        tokens = self.backend.added_tokens_decoder.values()
        harmless = [str(token) for token in tokens if token.special and not token.rstrip]
        eos = self.backend.eos_token
        return eos if eos in harmless or not harmless else harmless[0]

    @cached_property
    def _added_ids(self) -> frozenset[int]:
        tokens = self.backend.added_tokens_decoder.items()
        return frozenset(
            number for number, token in tokens if not token.normalized or token.special
        )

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
        if len(row.text) <= 16 * max_length or row.kind == "text":
            return row
        limit = 2 * max_length * self._longest_token
        spans = [(start, min(end, limit)) for start, end in row.spans if start < limit]
        return Rendered(row.text[:limit], spans, row.kind)

    @cached_property
    def _longest_token(self) -> int:
        return max(map(len, self.backend.get_vocab()))

    @cached_property
    def _bos(self) -> list[int]:
        """The BOS id in a list if the tokenizer adds it to every text, or else an empty list."""
        first = self.backend("a")["input_ids"][:1]
        return first if first == [self.backend.bos_token_id] else []


def as_tokens(ids: Any, trained: Any) -> Tokens:
    mask = np.array(trained, dtype=bool)
    mask[:1] = False  # nothing predicts the first token
    return np.array(ids, dtype=np.int32), mask
