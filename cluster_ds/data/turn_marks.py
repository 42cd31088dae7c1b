"""Finds a chat's trained tokens by the added tokens that delimit its turns.

Tokenising takes a quarter less time when it need not track each token's characters.
"""

import bisect
import os
import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from cluster_ds.data.templates.rendered import BREAK, Rendered


class TurnMarks:
    """`pattern` matches added tokens that are tokenised apart from the text on either side."""

    def __init__(
        self, backend: Any, pattern: re.Pattern[str], encode: Callable[[str], list[int]]
    ) -> None:
        added = backend.added_tokens_decoder.items()
        self._ids = {str(token): number for number, token in added}
        self._backend, self._pattern, self._encode = backend, pattern, encode

    @staticmethod
    def suit(backend: Any) -> bool:
        """Whether the tokenizer is a plain fast one, whose tokens swallow no white space."""
        from transformers import TokenizersBackend

        methods = "__call__", "_encode_plus"
        kind, tokens = type(backend), backend.added_tokens_decoder.values()
        return (
            all(getattr(kind, name, None) is getattr(TokenizersBackend, name) for name in methods)
            and not backend.split_special_tokens
            and not any(token.lstrip or token.rstrip for token in tokens)
        )

    def tokens(self, texts: list[Rendered]) -> list[tuple[np.ndarray, np.ndarray] | None]:
        """Returns each text's ids and loss mask, or None where its marks do not decide them."""
        marks = list(map(self._marks_in, texts))
        strings = [text.text for text, own in zip(texts, marks, strict=True) if own]
        ids = self._encode_all(strings)
        return [
            self._masked(text, own, next(ids)) if own else None
            for text, own in zip(texts, marks, strict=True)
        ]

    def _encode_all(self, strings: list[str]) -> Iterator[list[int]]:
        """What the texts start with, such as a system message, is tokenised only once."""
        common = os.path.commonprefix(strings)  # noqa: RUF071
        # Whatever follows, some added token starts where the last one that they share does.
        cut = max((mark.start() for mark in self._pattern.finditer(common)), default=0)
        head = self._backend(common[:cut], add_special_tokens=False)["input_ids"]
        # That call has also cleared any truncation and padding, which this one would apply.
        encode = self._backend.backend_tokenizer.encode_batch_fast
        for encoding in encode([text[cut:] for text in strings], add_special_tokens=False):
            yield head + encoding.ids

    def _marks_in(self, text: Rendered) -> list[re.Match[str]]:
        """Returns the added tokens in a chat, if one comes before each turn and one ends it."""
        if text.kind != "chat" or not text.spans or BREAK in text.text:
            return []
        marks = list(self._pattern.finditer(text.text))
        ends = {mark.end() for mark in marks}
        is_delimited = all(end in ends for _, end in text.spans)
        return marks if is_delimited and marks[0].end() <= text.spans[0][0] else []

    def _masked(
        self, text: Rendered, marks: list[re.Match[str]], ids: list[int]
    ) -> tuple[np.ndarray, np.ndarray] | None:
        wanted, ends = [self._ids[mark[0]] for mark in marks], [mark.end() for mark in marks]
        # Other text can give such a token too, as when the unknown token is the same as EOS.
        if sum(map(ids.count, set(wanted))) != len(wanted):
            return None
        places, place = [], -1
        try:
            for token in wanted:
                places.append(place := ids.index(token, place + 1))
        except ValueError:
            return None
        trained = np.zeros(len(ids), dtype=bool)
        for start, end in text.spans:
            before = bisect.bisect_right(ends, start) - 1
            # The context from its last added token on, as a server would tokenise it.
            ending = self._encode(text.text[marks[before].start() : start])
            first = places[before] + len(ending)
            if ids[places[before] : first] != ending:
                return None
            trained[first : places[bisect.bisect_left(ends, end)] + 1] = True
        return np.array(ids, dtype=np.int32), trained
