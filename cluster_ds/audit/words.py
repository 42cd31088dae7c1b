"""The rows as words, which unlike tokens do not depend on the case or on the model."""

import itertools
import re
from array import array
from collections import defaultdict
from functools import cached_property

import numpy as np
from scipy import sparse
from sklearn.feature_extraction.text import HashingVectorizer
from sklearn.preprocessing import normalize

from cluster_ds.audit.texts import Texts, blocks_of, sample
from cluster_ds.data.examples import Examples
from cluster_ds.selection.groups.features import SAMPLE_ROWS, sample_of

PROMPT, ANSWER = 0, 1
# Thai, Lao, Burmese, Khmer, Japanese and Chinese have no spaces, so each character is a word.
_UNSPACED = "\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u3041-\u30ff\u3400-\u9fff"
_WORD = re.compile(rf"[{_UNSPACED}]|[^\W{_UNSPACED}]+")
_ASCII_WORDS = "".join(c.lower() if _WORD.match(c) else " " for c in map(chr, range(128)))


def words_in(text: str) -> list[str]:
    if text.isascii():  # the same words, in a third of the time
        return text.translate(_ASCII_WORDS).split()
    return _WORD.findall(text.casefold())


class Words:
    """Numbers the words of all rows, and counts them."""

    def __init__(self, texts: Texts) -> None:
        numbers: dict[str, int] = defaultdict(itertools.count().__next__)
        ids, sizes = array("i"), array("q")
        for text in itertools.chain.from_iterable(zip(texts.prompts, texts.answers, strict=True)):
            words = ["", *words_in(text)]  # the empty word gives the first one a bigram
            ids.extend(map(numbers.__getitem__, words))
            sizes.append(len(words))
        self.vocabulary = list(numbers)
        self.lengths = np.array(sizes).reshape(-1, 2) - 1  # [rows, 2], of the prompt and the answer
        self._starts = np.cumsum(sizes).reshape(-1, 2) - self.lengths
        spans = self.lengths + np.array([2, 0])  # both empty words count as part of the prompt
        in_answer, totals = np.tile([False, True], len(texts)).repeat(spans.ravel()), spans.sum(1)
        # In this form, selection's n-grams and MinHash work on words as they do on tokens.
        self.examples = Examples(
            np.frombuffer(ids, np.int32), in_answer, totals.cumsum() - totals, totals, texts.rows
        )
        self._sample = sample_of(texts.n_pool)
        self._originals = texts.originals

    def present(self, side: int, indices: np.ndarray) -> sparse.csr_array:
        """Returns [rows, vocabulary], with a 1 for each word of the prompt or of the answer."""
        starts, sizes = self._starts[indices, side], self.lengths[indices, side]
        ends = sizes.cumsum()
        positions = np.arange(sizes.sum()) + np.repeat(starts - ends + sizes, sizes)
        columns, offsets = self.examples.input_ids[positions], np.append(0, ends).astype(np.int32)
        shape = len(indices), len(self.vocabulary)
        matrix = sparse.csr_array((np.ones(len(columns), np.float32), columns, offsets), shape)
        matrix.sum_duplicates()
        matrix.data[:] = 1
        return matrix

    def own_words(self, side: int, indices: np.ndarray) -> sparse.csr_array:
        """Is `present`, without the words of a system message that all rows have."""
        return scaled(self.present(side, indices), self._is_own[side])

    def own_letters(self, side: int, index: int) -> str:
        """Joins a text's `own_words`, in their order."""
        start = self._starts[index, side]
        ids = self.examples.input_ids[start : start + self.lengths[index, side]]
        return "".join(map(self.vocabulary.__getitem__, ids[self._is_own[side][ids]].tolist()))

    @cached_property
    def _is_own(self) -> np.ndarray:
        return self.rarity > 0.1

    @cached_property
    def rarity(self) -> np.ndarray:
        """[2, vocabulary]: each word's IDF in the prompts and in the answers."""
        rows = np.stack([self.present(side, self._sample).sum(0) for side in (PROMPT, ANSWER)])
        return np.log((len(self._sample) + 1) / (rows + 0.5)).astype(np.float32)

    def tf_idf(self, side: int, indices: np.ndarray) -> sparse.csr_array:
        return normalize(scaled(self.present(side, indices), self.rarity[side]))

    @cached_property
    def spelling(self) -> sparse.csr_array:
        """[vocabulary, 2¹⁸]: each word's hashed n-grams of 3 to 5 characters."""
        hashing = HashingVectorizer(
            analyzer="char_wb", ngram_range=(3, 5), n_features=2**18, norm=None, dtype=np.float32
        )
        return sparse.csr_array(abs(hashing.transform([word[:24] for word in self.vocabulary])))

    def alike(self, suspects: np.ndarray) -> np.ndarray:
        """Returns, for each suspect, the share of other rows whose prompt is less like theirs.

        Faults strike any row, which spreads these shares evenly between 0 and 1. If they pile up
        near 1, the suspects are one kind of row, and what they have in common may be intended.
        """
        others = np.setdiff1d(self._originals[self._sample], suspects)  # without their copies
        known = sample(suspects, SAMPLE_ROWS)
        if len(known) < 2 or not len(others):
            return np.zeros(len(suspects))
        other_prompts = self.tf_idf(PROMPT, others)
        known_sum, other_sum = self.tf_idf(PROMPT, known).sum(0), other_prompts.sum(0)

        def likeness(indices: np.ndarray, is_other: bool) -> np.ndarray:
            prompts, is_known = self.tf_idf(PROMPT, indices), np.isin(indices, known)
            itself = prompts.power(2).sum(1)  # a row is left out of its own side's mean
            to_known = (prompts @ known_sum - itself * is_known) / (len(known) - is_known)
            return to_known - (prompts @ other_sum - itself * is_other) / len(others)

        usual = np.sort(likeness(others, True))
        found = np.concatenate([likeness(block, False) for block in blocks_of(suspects)])
        return usual.searchsorted(found - 1e-6) / len(usual)


def scaled(matrix: sparse.csr_array, weights: np.ndarray) -> sparse.csr_array:
    """Multiplies each column by its weight."""
    data = matrix.data * weights[matrix.indices]
    return sparse.csr_array((data, matrix.indices, matrix.indptr), matrix.shape)


def row_products(left: sparse.csr_array, right: sparse.csr_array) -> np.ndarray:
    return left.multiply(right).sum(1)
