"""Tokenises rendered rows, and builds their loss masks."""

import bisect
import itertools
import json
import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import xxhash

from cluster_ds.data.templates.rendered import BREAK, Rendered
from cluster_ds.data.turn_marks import TurnMarks

Tokens = tuple[np.ndarray, np.ndarray]  # token ids, and their loss mask
_TAIL_TOKENS, _TAILS_KEPT = 4, 4096
# So much of a text is always tokenised, to tell the user how long it was before it was cut.
_COUNTED_CHARACTERS = 2**20
# These say where a tokenizer came from, or are not used for encoding.
_NOT_FOR_ENCODING = ("name_or_path", "is_local", "local_files_only", "chat_template", "revision")
Offsets = list[tuple[int, int]]  # each token's start and end in characters


@dataclass(frozen=True)
class Tokenizer:
    """A model's tokenizer, together with the model's context length."""

    backend: Any  # the transformers tokenizer
    context_length: int | None  # the model's context length in tokens, if it states one
    stop_ids: tuple[int, ...] = ()  # the tokens that end a turn; `served_tokenizer` fills them in

    def encode(self, texts: Sequence[Rendered], max_length: int) -> Iterator[list[Tokens]]:
        """Yields the sequences of each text: one, unless a chat's turns cannot share their tokens.

        A sequence may be longer than `max_length`; `fit` shortens it.
        """
        texts = [self._clip_text(text, max_length) for text in texts]
        if not self.backend.is_fast:  # a slow tokenizer returns no character offsets
            yield from map(self._encode_slowly, texts)
            return
        found = self._marks.tokens(texts) if self._marks else [None] * len(texts)
        others = self._encode_with_offsets([t for t, f in zip(texts, found, strict=True) if not f])
        for tokens in found:
            yield [tokens] if tokens else next(others)

    @cached_property
    def _marks(self) -> TurnMarks | None:
        if not TurnMarks.suit(self.backend):
            return None
        return TurnMarks(self.backend, self._added_token, self._encode_cached)

    def _encode_with_offsets(self, texts: list[Rendered]) -> Iterator[list[Tokens]]:
        strings = [text.text for text in texts]
        encoded = self.backend(strings, add_special_tokens=False, return_attention_mask=False)
        for text, ids, encoding in zip(texts, encoded["input_ids"], encoded.encodings, strict=True):
            if BREAK in text.text:
                sequences = None
            elif text.kind == "chat":  # the template alone decides whether there is a BOS
                sequences = self._chat_sequences(text, ids, encoding.token_to_chars)
            else:
                trained = self._prompt_mask(text, ids, encoding.offsets)
                sequences = None if trained is None else [self._with_one_bos(ids, trained)]
            yield sequences or self._encode_slowly(text)

    def fit(self, sequences: list[Tokens], max_length: int) -> tuple[list[Tokens], bool]:
        """Returns sequences of at most `max_length` tokens, and whether any was truncated.

        One that is trained throughout, as plain text is, is cut into equal parts and loses nothing.
        Each part is led by a BOS if the whole was, and otherwise by the token before it.
        """
        fitted, is_truncated = [], False
        for ids, trained in sequences:
            if len(ids) > max_length and trained[1:].all():
                has_bos, start = [ids[0]] == self.bos, 1
                for part in np.array_split(ids[1:], math.ceil((len(ids) - 1) / (max_length - 1))):
                    lead = ids[0] if has_bos else ids[start - 1]
                    fitted.append(as_tokens(np.append(lead, part), trained[: len(part) + 1]))
                    start += len(part)
                continue
            is_truncated |= len(ids) > max_length
            if np.count_nonzero(trained[:max_length]):
                fitted.append((ids[:max_length], trained[:max_length]))
        return fitted, is_truncated

    def spell(self, ids: list[int], most: int = 6) -> str:
        """Lists tokens for a message."""
        more = f" and {len(ids) - most:,} more" if len(ids) > most else ""
        return ", ".join(self.backend.convert_ids_to_tokens(ids[:most])) + more

    @cached_property
    def added_tags(self) -> list[int]:
        """The added tokens, apart from the runs of white space that some tokenizers add."""
        return [n for n, token in self.backend.added_tokens_decoder.items() if str(token).strip()]

    @cached_property
    def vocabulary_size(self) -> int:
        return 1 + max(self.backend.get_vocab().values())

    @cached_property
    def definition(self) -> str:
        """The vocabulary and the rules by which text is encoded, as a string for cache keys."""
        backend = self.backend
        rules = (
            json.loads(backend.backend_tokenizer.to_str())
            if backend.is_fast
            else backend.get_vocab()
        )
        parts = [type(backend).__name__, rules, backend.special_tokens_map, self.bos]
        return json.dumps(parts, sort_keys=True, default=str)

    @cached_property
    def settings(self) -> str:
        """What tokenizer_config.json and the tokenizer's own files and code add to `definition`."""
        backend = self.backend
        settings = {k: v for k, v in backend.init_kwargs.items() if k not in _NOT_FOR_ENCODING}
        for key in (*backend.vocab_files_names, "tokenizer_file"):
            file = settings.pop(key, None)
            if file and not backend.is_fast:  # a fast one has all of its files in `definition`
                settings[key] = xxhash.xxh3_128_hexdigest(Path(file).read_bytes())
        parts = [settings, backend.split_special_tokens, remote_code_version(backend)]
        return json.dumps(parts, sort_keys=True, default=repr)

    def _prompt_mask(self, text: Rendered, ids: list[int], offsets: Offsets) -> np.ndarray | None:
        """Returns None if a prompt has other tokens here than it has alone, as it is served."""
        starts, ends = np.array(offsets, dtype=np.int64).reshape(-1, 2).T
        trained = np.zeros(len(ids), dtype=bool)
        for start, end in text.spans:
            inside = (ends > start) & ((starts < end) | (ends == end))
            trained |= inside
            if start and not self._is_served_as(text.text[:start], ids[: inside.argmax()]):
                return None
        return trained

    def _is_served_as(self, prompt: str, ids: list[int]) -> bool:
        """Only a prompt's ending depends on what follows it, so each ending is checked once."""
        ending = (prompt[-4 * _TAIL_TOKENS :], *ids[-_TAIL_TOKENS:])
        if ending not in self._served_endings:
            if self._encode(prompt) != ids:
                return False
            if len(self._served_endings) < _TAILS_KEPT:
                self._served_endings.add(ending)
        return True

    @cached_property
    def _served_endings(self) -> set[tuple[Any, ...]]:
        return set()

    def _chat_sequences(
        self, text: Rendered, ids: list[int], characters_of: Callable[[int], tuple[int, int]]
    ) -> list[Tokens] | None:
        """Builds the sequences from the whole text's `ids`, unless a token crosses into a turn.

        Text is tokenised apart on either side of an added token. So only the end of a context, from
        its last added token on, can be affected by the completion that follows it. GPT-2 has one
        token for two line breaks at the end of a text, for example, and two before a word.
        """
        sequences = []
        trained, tokens = np.zeros(len(ids), dtype=bool), range(len(ids))
        for start, end in text.spans:
            first = bisect.bisect_right(tokens, start, key=lambda n: characters_of(n)[1])
            stop = bisect.bisect_left(tokens, end, first, key=lambda n: characters_of(n)[0])
            anchor = next((n for n in range(first - 1, 0, -1) if ids[n] in self._added_ids), 0)
            ending = self._encode_cached(
                text.text[characters_of(anchor)[0] if anchor else 0 : start]
            )
            trained[first:stop] = True
            if ending == ids[anchor:first]:
                continue
            is_clean_cut = 0 < first < stop and characters_of(first - 1)[1] == start
            if (
                not is_clean_cut
                or characters_of(first)[0] != start
                or trained[anchor + 1 : first].any()
            ):
                return None
            # Later contexts do not have this ending, so the turn closes its sequence.
            last = len(ids) if (start, end) == text.spans[-1] else stop
            mask = [trained[: anchor + 1], np.zeros(len(ending) - 1, bool), trained[first:last]]
            sequences.append(
                as_tokens(ids[:anchor] + ending + ids[first:last], np.concatenate(mask))
            )
            trained[:stop] = False
        return (
            sequences if sequences and not trained.any() else [*sequences, as_tokens(ids, trained)]
        )

    def _encode_slowly(self, text: Rendered) -> list[Tokens]:
        if text.kind == "chat":
            return self._encode_turn_by_turn(text)
        if text.spans and text.spans[0][0]:
            return [self._with_one_bos(*tokens) for tokens in self._encode_turn_by_turn(text)]
        ids: list[int] = []
        trained: list[bool] = []
        cuts = sorted({0, len(text.text), *itertools.chain(*text.spans)})
        for start, end in itertools.pairwise(cuts):
            piece = self._encode_piece(text.text[start:end], continues=start > 0)
            ids += piece
            trained += [any(first <= start < last for first, last in text.spans)] * len(piece)
        return [self._with_one_bos(ids, trained)]

    def _encode_turn_by_turn(self, text: Rendered) -> list[Tokens]:
        """Gives each context the tokens that a server would, and puts the completion after them.

        The text before an added token is settled, and is not tokenised again for later turns.
        """
        sequences: list[Tokens] = []
        ids: list[int] = []
        mask: list[bool] = []
        settled = n_settled = 0  # in characters and in tokens
        for start, end in text.spans:
            context = self._encode_piece(text.text[settled:start], continues=False)
            if context[: len(ids) - n_settled] != ids[n_settled:]:
                sequences.append(as_tokens(ids, mask))
                mask = []
            ids[n_settled:] = context
            mask += [False] * (len(ids) - len(mask))
            ids += self._encode_after(text.text[settled:start], context, text.text[start:end])
            mask += [True] * (len(ids) - len(mask))
            if found := list(self._added_token.finditer(text.text, settled, start)):
                n_settled += len(context) - len(
                    self._encode_piece(text.text[found[-1].start() : start], False)
                )
                settled = found[-1].start()
        end = text.spans[-1][1] if text.spans else 0  # a prompt for generation may have no span
        ids += self._encode_after(text.text[settled:end], ids[n_settled:], text.text[end:])
        return [*sequences, as_tokens(ids, mask + [False] * (len(ids) - len(mask)))]

    def _encode_after(self, before: str, before_ids: list[int], text: str) -> list[int]:
        """Tokenises `text` together with what precedes it, unless that changes those tokens."""
        together = self._encode_piece(before + text, continues=False)
        if together[: len(before_ids)] == before_ids:
            return together[len(before_ids) :]
        return self._encode_piece(text, continues=True)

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
        """Skips transformers' wrapper, which costs more than tokenising a context's ending."""
        encode = self.backend.backend_tokenizer.encode
        return lru_cache(256)(lambda text: encode(text, add_special_tokens=False).ids)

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

    @cached_property
    def _added_token(self) -> re.Pattern[str]:
        """Matches the added tokens that leave the text before them as it is."""
        tokens = self.backend.added_tokens_decoder
        spellings = (
            str(token)
            for token in map(tokens.get, self._added_ids)
            if not (token.lstrip or token.single_word or token.normalized)
        )
        longest_first = sorted(filter(str.strip, spellings), key=len, reverse=True)
        return re.compile("|".join(map(re.escape, longest_first)) or "(?!)")

    def _with_one_bos(self, ids: Any, trained: Any) -> Tokens:
        """Starts the row with exactly one BOS, if the tokenizer adds one or the text has any."""
        bos = self.backend.bos_token_id
        n_bos = sum(1 for _ in itertools.takewhile(lambda token: token == bos, ids[:-1]))
        prefix = [bos] if n_bos else self.bos
        mask = np.concatenate([np.zeros(len(prefix), dtype=bool), trained[n_bos:]]).astype(bool)
        mask[:1] = False  # nothing predicts the first token
        return np.array([*prefix, *ids[n_bos:]], dtype=np.int32), mask

    def _clip_text(self, row: Rendered, max_length: int) -> Rendered:
        """Cuts off text that truncation is sure to remove, to save the time of tokenising it."""
        if len(row.text) <= _COUNTED_CHARACTERS or row.kind == "text":
            return row
        limit = max(2 * max_length * self._longest_token, _COUNTED_CHARACTERS)
        spans = [(start, min(end, limit)) for start, end in row.spans if start < limit]
        return Rendered(row.text[:limit], spans, row.kind)

    @cached_property
    def _longest_token(self) -> int:
        return max(map(len, self.backend.get_vocab()))

    @cached_property
    def bos(self) -> list[int]:
        """The BOS id in a list if the tokenizer adds it to every text, or else an empty list."""
        first = self.backend("a")["input_ids"][:1]
        return first if first == [self.backend.bos_token_id] else []


def remote_code_version(instance: object) -> str:
    """Names the version of a class that came with a model. It is empty for transformers' own.

    transformers imports such code from a folder that is named by its commit or its content.
    """
    package, *names = type(instance).__module__.split(".")
    return ".".join(names[-2:]) if package == "transformers_modules" else ""


def as_tokens(ids: Any, trained: Any) -> Tokens:
    mask = np.array(trained, dtype=bool)
    mask[:1] = False  # nothing predicts the first token
    return np.array(ids, dtype=np.int32), mask
