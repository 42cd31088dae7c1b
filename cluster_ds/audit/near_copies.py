"""Finds pairs of rows that are nearly the same. MinHash nominates them, and their text decides."""

import numpy as np
from sklearn.preprocessing import normalize

from cluster_ds.audit.texts import Texts, blocks_of, first_with
from cluster_ds.audit.words import ANSWER, PROMPT, Words, row_products, scaled
from cluster_ds.random_streams import mix64
from cluster_ds.selection.candidates import (
    band_keys,
    jaccard_indices,
    minhash_signatures,
)
from cluster_ds.selection.ngrams import first_with_key

_MIN_JACCARD = 0.15  # of the bigrams
_OWN_ANSWER_WORDS = 6  # two rows seldom share so long an answer by chance
NEAR, CLOSE = 0.6, 0.75  # see `_likeness`
_LONG_WORDS, _LONG_SHARED = 15, 0.7  # the share of the words only spares computing most cosines
_LONG_COSINES = 0.85, 0.97  # at which long texts are near and close


def near_copies(texts: Texts, words: Words) -> list[tuple[int, int, float]]:
    """Returns (a row of the pool, a held-out or earlier row that it nearly repeats, how nearly)."""
    n_held_out = len(texts) - texts.n_pool
    order = np.roll(np.arange(len(texts)), n_held_out)  # the held-out rows come first
    rows, others = _nominated(words, order, n_held_out)
    # MinHash ignores common bigrams, and a prompt that is made from a template may have no others.
    firsts = first_with(texts.answer_ids, order)
    is_twin = (words.lengths[:, ANSWER] >= _OWN_ANSWER_WORDS) & (firsts != np.arange(len(texts)))
    twins = np.flatnonzero(is_twin[: texts.n_pool])
    rows, others = np.append(twins, rows), np.append(firsts[twins], others)

    likeness = np.full(len(rows), 0.99)  # below an exact copy's 1
    for side, ids in (ANSWER, texts.answer_ids), (PROMPT, texts.prompt_ids):
        pairs = np.flatnonzero((likeness >= NEAR) & (ids[rows] != ids[others]))
        likeness[pairs] = likeness[pairs].clip(
            max=_likeness(words, side, rows[pairs], others[pairs])
        )
    for pair in np.flatnonzero(likeness[: len(twins)] < NEAR):
        if texts.prompts[others[pair]] in texts.prompts[rows[pair]]:  # however much was added
            likeness[pair] = NEAR
    is_near = likeness >= NEAR
    return list(zip(rows[is_near], others[is_near], likeness[is_near], strict=True))


def spelling_cosines(words: Words, side: int, rows: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Compares the pairs' spelling. Words count alike, except those that most rows have."""
    weights, cosines = words.rarity[side].clip(0, 1), [np.empty(0)]
    for block in blocks_of(np.arange(len(rows)), 4096):
        left, right = (
            normalize(scaled(words.present(side, each[block]), weights) @ words.spelling)
            for each in (rows, others)
        )
        cosines.append(row_products(left, right))
    return np.concatenate(cosines).clip(max=1)


def _nominated(words: Words, order: np.ndarray, n_held_out: int) -> tuple[np.ndarray, np.ndarray]:
    """Pairs rows with their likeliest held-out row, and with their likeliest earlier row."""
    signatures = minhash_signatures(words.examples.take(order))
    n_rows, _, n_hashes = signatures.shape
    nearest = np.full((2, n_rows), -1)  # in the pool, and among the held-out rows
    jaccards = np.full((2, n_rows), _MIN_JACCARD)
    for band in range(n_hashes):
        keys = mix64(band_keys(signatures, band))
        # A row is compared only with its bucket's first, so some bands take more of the prompt's
        # hashes. Their buckets stay small even among many paraphrases.
        for step in range(band % 4):
            keys = mix64(keys + signatures[:, PROMPT, band - 5 * step - 5])
        firsts = first_with_key(keys)
        later = np.flatnonzero(firsts < np.arange(n_rows))
        later = later[later >= n_held_out]
        earlier = firsts[later]
        shared = jaccard_indices(signatures, later, earlier)
        side = (earlier < n_held_out).astype(int)
        is_nearer = shared > jaccards[side, later]
        cells = side[is_nearer], later[is_nearer]
        nearest[cells], jaccards[cells] = earlier[is_nearer], shared[is_nearer]
    return order[np.nonzero(nearest >= 0)[1]], order[nearest[nearest >= 0]]


def _likeness(words: Words, side: int, rows: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Returns how nearly each pair's prompts, or answers, are the same, from 0 to 1.

    Short texts are often much alike by chance, so they count only if a single edit turns one into
    the other. Long ones count by their cosine too.
    """
    counts = [np.empty((3, 0))]
    for block in blocks_of(np.arange(len(rows))):
        left, right = (words.own_words(side, each[block]) for each in (rows, others))
        counts.append(np.stack([row_products(left, right), left.sum(1), right.sum(1)]))
    shared, *sizes = np.concatenate(counts, axis=1)
    fewer, likeness = np.minimum(*sizes), np.zeros(len(rows))
    long = np.flatnonzero((fewer >= _LONG_WORDS) & (shared >= _LONG_SHARED * np.maximum(*sizes)))
    cosines = spelling_cosines(words, side, rows[long], others[long])
    likeness[long] = np.interp(cosines, _LONG_COSINES, [NEAR, CLOSE], left=0)
    # One edit changes at most two words.
    for pair in np.flatnonzero((shared >= fewer - 2) & (likeness < CLOSE)):
        letters = (words.own_letters(side, each[pair]) for each in (rows, others))
        likeness[pair] = max(likeness[pair], _after_one_edit(*letters))
    return likeness


def _after_one_edit(left: str, right: str) -> float:
    """Returns the ratio of the lengths if the texts differ by a typo or by added text, else 0."""
    short, long = sorted((left, right), key=len)
    if [*filter(str.isdigit, short)] != [*filter(str.isdigit, long)]:
        typo = 0  # the letters that may differ; another number is another case
    elif len(short) == len(long) and sorted(short) == sorted(long):
        typo = 2
    else:
        typo = int(len(long) - len(short) <= 1)
    ends = _common_start(short, long) + _common_start(short[::-1], long[::-1])
    if short in long or ends >= len(short) - typo:
        return len(short) / max(len(long), 1)
    return 0


def _common_start(short: str, long: str) -> int:
    return next((n for n, letter in enumerate(short) if letter != long[n]), len(short))
