"""Rows as text again, from their tokens."""

import re

import numpy as np
from sklearn.feature_extraction.text import CountVectorizer

from cluster_ds.console import printable
from cluster_ds.data.examples import Examples
from cluster_ds.data.templates import Template
from cluster_ds.data.tokenizer import Tokenizer

_WORDS, _LEAST_Z = 8, 2.0


class Texts:
    """Each row's prompt, without the template's own words, and its response."""

    def __init__(self, examples: Examples, tokenizer: Tokenizer, template: Template) -> None:
        self.examples, self._backend = examples, tokenizer.backend
        self._decoded: dict[int, tuple[str, str]] = {}
        ends = filter(None, (self._backend.bos_token, self._backend.eos_token))
        pieces = sorted({*template.own_words, *ends}, key=len, reverse=True)
        loose = (r"\s*".join(map(re.escape, piece.split())) for piece in pieces)
        self._own_words = re.compile(rf"\s*(?:{'|'.join(loose)})\s*")

    def __getitem__(self, index: int | np.integer) -> tuple[str, str]:
        if (index := int(index)) not in self._decoded:
            _, ids, trained = self.examples[index]
            start, decode = int(trained.argmax()), self._backend.decode
            start = start if start > 1 else 0  # plain text, of which the first token is untrained
            prompt = self._own_words.sub("\n", decode(ids[:start].tolist()))
            response = decode(ids[start:].tolist(), skip_special_tokens=True)
            self._decoded[index] = prompt.strip(), response.strip("\n")
        return self._decoded[index]


def shortened(text: str, limit: int) -> str:
    """To `limit` bytes, so that a page's size has a bound. A sign that is escaped counts thrice."""
    text, size = printable(text[: limit + 1]), 0
    for end, character in enumerate(text):
        size += 3 if character in "<>&'\"" else len(character.encode())
        if size > limit:
            return text[:end] + "…"
    return text


def distinctive_words(texts: list[str], clusters: np.ndarray, k: int) -> list[list[str]]:
    """Those that clearly more of a cluster's rows have than of the other rows."""
    vectorizer = CountVectorizer(
        binary=True, stop_words="english", token_pattern=r"\b[^\W\d]\w{1,23}\b", max_features=20_000
    )
    try:
        counts = vectorizer.fit_transform(texts)
    except ValueError:  # there are no words
        return [[] for _ in range(k)]
    names, everywhere = vectorizer.get_feature_names_out(), np.ravel(counts.sum(0))
    share, found = everywhere / len(texts), []
    for cluster in range(k):
        inside, size = np.ravel(counts[clusters == cluster].sum(0)), (clusters == cluster).sum()
        # Of the count, against a draw of as many rows from all.
        spread = np.sqrt(size * share * (1 - share) * (1 - size / len(texts))) + 1e-9
        z = np.where(inside > 2, (inside - size * share) / spread, 0)
        found.append([names[n] for n in np.argsort(-z, kind="stable")[:_WORDS] if z[n] > _LEAST_Z])
    return found
