"""Finds rows that repeat another: copies, leaks of held-out rows, and conflicting answers."""

import numpy as np
from sklearn.preprocessing import normalize

from cluster_ds.audit.collector import Collector, quoted
from cluster_ds.audit.texts import blocks_of
from cluster_ds.audit.words import ANSWER, PROMPT, Words, row_products, scaled
from cluster_ds.selection.candidates import minhash_signatures
from cluster_ds.selection.ngrams import mix64
from cluster_ds.selection.ranking import members_of

_MIN_JACCARD = 0.15  # of the bigrams, by MinHash; it only nominates a pair
_NEAR, _SAFE_LEAK = 0.6, 0.75  # see `_likeness`
_OWN_ANSWER_WORDS = 6  # two rows seldom share so long an answer by chance
_LONG_WORDS, _LONG_COSINE = 15, 0.85
_BY_DESIGN = 0.2  # if this share of the rows repeats something, the data is made that way
_OUTVOTED = 3  # an answer is wrong if so many times as many rows give the prompt another


def find_copies_and_leaks(found: Collector) -> None:
    texts = found.texts
    pool, held_out = np.arange(texts.n_pool), np.arange(texts.n_pool, len(texts))
    for index in pool[texts.originals[pool] != pool]:
        other = int(texts.rows[texts.originals[index]])
        found.add(index, "copy", f"It repeats row {other}.", 1, True, other_row=other)

    leaks: dict[int, tuple[int, float, str]] = {}
    same_row = _first_with(texts.originals, held_out)
    for index in pool[same_row[pool] >= 0]:
        leaks[index] = same_row[index], 1, "It repeats held-out row {}."
    for index, other, likeness in _near_copies(found, np.append(held_out, pool), len(held_out)):
        if other >= texts.n_pool:
            leaks.setdefault(index, (other, likeness, "It nearly repeats held-out row {}."))
        else:
            other = int(texts.rows[other])
            reason = f"It nearly repeats row {other}. Such variants often help training."
            found.add(index, "copy", reason, likeness, False, other_row=other)
    found.note("copy", "Only copies that differ in nothing but case and spacing are safe to drop.")

    same_prompt, with_prompt = _first_with(texts.prompt_ids, held_out), texts.audited()
    asked = np.intersect1d(pool[same_prompt[pool] >= 0], with_prompt)
    if len(asked) and _has_several_answers(found, with_prompt).mean() > _BY_DESIGN:
        found.note(
            "leak",
            f"{len(asked):,} rows have the prompt of a held-out row. That alone is no finding, "
            "because this data gives a prompt several answers. To score unseen prompts, hold out "
            "whole prompts in data.eval_path.",
        )
    else:
        for index in asked:
            reason = "It has the prompt of held-out row {}, with another answer."
            leaks.setdefault(index, (same_prompt[index], _SAFE_LEAK, reason))

    # A split that was drawn at random is no reason to lose a row that only resembles another.
    least = _SAFE_LEAK if texts.n_audited == texts.n_pool else 1
    is_few = len(leaks) <= max(_BY_DESIGN * texts.n_pool, 2)
    for index, (other, likeness, reason) in leaks.items():
        row, is_safe = int(texts.rows[other]), is_few and likeness >= least
        found.add(index, "leak", reason.format(row), 0.8 * likeness, is_safe, other_row=row)
    if not len(held_out):
        found.note("leak", "No rows are held out, so this was not checked. Give data.eval_path.")
        return
    found.note(
        "leak",
        f"The rows were compared with the {len(held_out):,} held-out rows, and with no other test "
        "set. A paraphrase is not found.",
    )
    if not is_few:
        found.note("leak", "So much of the pool repeats them that auto keeps it.")


def find_conflicts(found: Collector, is_closed: np.ndarray) -> None:
    """A prompt may have many good answers, so free text conflicts only where that is rare."""
    texts, words = found.texts, found.words
    rows = texts.audited()
    rows = rows[(rows < texts.n_pool) & ~np.isin(rows, found.flagged("refusal", "degenerate"))]
    rows = rows[~np.isin(rows, found.flagged("cut_off"))]
    is_repeated = _has_several_answers(found, rows)
    is_usual = is_repeated.sum() > max(_BY_DESIGN * len(rows), 10)
    is_short = is_closed | (words.lengths[:, ANSWER] <= 3)
    found.note("conflict", "These are rows with the same prompt and another answer.")
    rows = rows[is_repeated]
    if is_usual and not is_short[rows].all():
        found.note("conflict", "Free text was not judged, since many prompts have several answers.")
        rows = rows[is_short[rows]]
    pairs = []
    for members in members_of(texts.prompt_ids[rows]) if len(rows) else []:
        group = rows[members]
        _, firsts, answers, votes = np.unique(
            texts.answer_ids[group], return_index=True, return_inverse=True, return_counts=True
        )
        if len(votes) > 1:
            first, second = np.argsort(-votes, kind="stable")[:2]
            rivals = np.where(answers == first, second, first)
            pairs.append([group, group[firsts[rivals]], votes[answers], votes[rivals]])
    if not pairs:
        return
    table = np.concatenate(pairs, axis=1)
    rows, others = table[:2]
    differ = is_short[rows] | is_short[others] | (_cosines(words, ANSWER, rows, others) < 0.5)
    for index, other, own_votes, other_votes in table.T[differ]:
        row, answer = int(texts.rows[other]), texts.answers[other]
        reason = f"Row {row} gives the same prompt another answer, {quoted(answer)}."
        if is_closed[index] and other_votes >= _OUTVOTED * own_votes:
            reason += f" {other_votes:,} rows have that answer, and {own_votes:,} this one."
            for kind in "conflict", "wrong_label":
                found.add(index, kind, reason, 0.9, True, other_row=row, likelier=answer)
        else:
            found.add(
                index, "conflict", reason, 0.6 if is_short[index] else 0.3, False, other_row=row
            )


def _has_several_answers(found: Collector, rows: np.ndarray) -> np.ndarray:
    """Returns a mask of the `rows` whose prompt has another answer among them."""
    texts = found.texts
    prompts = texts.prompt_ids[np.unique(texts.originals[rows])]
    return np.bincount(prompts, minlength=len(texts))[texts.prompt_ids[rows]] > 1


def _first_with(ids: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Returns, for each row, the first index of `among` that has the same id, or −1."""
    values, positions = np.unique(ids[among], return_index=True)
    firsts = np.full(len(ids), -1)
    firsts[values] = among[positions]
    return firsts[ids]


def _near_copies(
    found: Collector, order: np.ndarray, n_held_out: int
) -> list[tuple[int, int, float]]:
    """Returns (row, an earlier row in `order` that it nearly repeats, their likeness).

    `order` starts with the held-out rows, which are not looked up and are preferred as a match.
    """
    signatures = minhash_signatures(found.words.examples.take(order))
    n_rows, _, n_hashes = signatures.shape
    nearest = np.full((2, n_rows), -1)  # in the pool, and among the held-out rows
    jaccards = np.full((2, n_rows), _MIN_JACCARD)
    for band in range(n_hashes):
        keys = mix64(np.ascontiguousarray(signatures[:, :, band]).view(np.uint64)[:, 0])
        # A row is compared only with its bucket's first, so some bands take more of the prompt's
        # hashes. Their buckets stay small even among many paraphrases.
        for step in range(band % 4):
            keys = mix64(keys + signatures[:, PROMPT, band - 5 * step - 5])
        _, firsts, buckets = np.unique(keys, return_index=True, return_inverse=True)
        later = np.flatnonzero(firsts[buckets] < np.arange(n_rows))
        later = later[later >= n_held_out]
        earlier = firsts[buckets[later]]
        shared = (signatures[later] == signatures[earlier]).sum(2).min(1) / n_hashes
        side = (earlier < n_held_out).astype(int)
        is_nearer = shared > jaccards[side, later]
        cells = side[is_nearer], later[is_nearer]
        nearest[cells], jaccards[cells] = earlier[is_nearer], shared[is_nearer]
    rows, others = order[np.nonzero(nearest >= 0)[1]], order[nearest[nearest >= 0]]
    # MinHash ignores common bigrams, and a prompt that is made from a template may have no others.
    is_long = found.words.lengths[order, ANSWER] >= _OWN_ANSWER_WORDS
    later = order[n_held_out:][is_long[n_held_out:]]
    firsts = _first_with(found.texts.answer_ids, order)[later]
    rows, others = (
        np.append(later[firsts != later], rows),
        np.append(firsts[firsts != later], others),
    )
    likeness = _likeness(found, ANSWER, rows, others)
    is_near = likeness >= _NEAR
    rows, others = rows[is_near], others[is_near]
    likeness = np.minimum(likeness[is_near], _likeness(found, PROMPT, rows, others))
    is_near = likeness >= _NEAR
    return list(zip(rows[is_near], others[is_near], likeness[is_near].clip(max=0.99), strict=True))


def _likeness(found: Collector, side: int, rows: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Returns how nearly each pair's prompts, or answers, are the same, from 0 to 1.

    Short texts are often much alike by chance, so they count only if a single edit turns one into
    the other. Long ones count by their cosine too.
    """
    ids = found.texts.prompt_ids if side == PROMPT else found.texts.answer_ids
    likeness = (ids[rows] == ids[others]).astype(float)
    unequal = np.flatnonzero(likeness == 0)
    cosines = _cosines(found.words, side, rows[unequal], others[unequal])
    lengths = [found.words.own_lengths(side, each[unequal]) for each in (rows, others)]
    is_long = np.minimum(*lengths) >= _LONG_WORDS
    likeness[unequal] = cosines * (is_long & (cosines >= _LONG_COSINE))
    for pair in unequal[(likeness[unequal] == 0) & (cosines > np.where(is_long, 0.7, 0.5))]:
        left, right = (found.words.own_letters(side, each[pair]) for each in (rows, others))
        likeness[pair] = _after_one_edit(left, right)
    return likeness


def _after_one_edit(left: str, right: str) -> float:
    """Returns the ratio of the lengths if the texts differ by a typo or by added text, else 0."""
    short, long = sorted((left, right), key=len)
    is_swap = len(short) == len(long) and sorted(short) == sorted(long)
    typo = 2 if is_swap else 1  # the letters that may differ
    ends = _common_start(short, long) + _common_start(short[::-1], long[::-1])
    if short in long or ends >= len(short) - typo:
        return len(short) / max(len(long), 1)
    return 0


def _common_start(short: str, long: str) -> int:
    return next((n for n, letter in enumerate(short) if letter != long[n]), len(short))


def _cosines(words: Words, side: int, rows: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Compares the pairs' spelling. Words count alike, except those that most rows have."""
    weights, cosines = words.rarity[side].clip(0, 1), [np.empty(0)]
    for block in blocks_of(np.arange(len(rows)), 4096):
        left, right = (
            normalize(scaled(words.present(side, each[block]), weights) @ words.spelling)
            for each in (rows, others)
        )
        cosines.append(row_products(left, right))
    return np.concatenate(cosines).clip(max=1)
