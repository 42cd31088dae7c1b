"""Finds rows that repeat another: copies, leaks of held-out rows, and conflicting answers."""

import numpy as np

from cluster_ds.audit.collector import Collector, quoted
from cluster_ds.audit.near_copies import CLOSE, near_copies, spelling_cosines
from cluster_ds.audit.texts import first_with
from cluster_ds.audit.words import ANSWER
from cluster_ds.selection.ranking import members_of

_BY_DESIGN = 0.2  # if this share of the rows repeats something, the data is made that way
_OUTVOTED = 3  # an answer is wrong if so many times as many rows give the prompt another


def find_copies_and_leaks(found: Collector) -> None:
    texts = found.texts
    pool, held_out = np.arange(texts.n_pool), np.arange(texts.n_pool, len(texts))
    for index in pool[texts.originals[pool] != pool]:
        other = int(texts.rows[texts.originals[index]])
        found.add(index, "copy", f"It repeats row {other}.", 1, True, other_row=other)

    leaks: dict[int, tuple[int, float, str]] = {}
    same_row = first_with(texts.originals, held_out)
    for index in pool[same_row[pool] >= 0]:
        leaks[index] = same_row[index], 1, "It repeats held-out row {}."
    for index, other, likeness in near_copies(texts, found.words):
        if other >= texts.n_pool:
            leaks.setdefault(index, (other, likeness, "It nearly repeats held-out row {}."))
        else:
            other = int(texts.rows[other])
            reason = f"It nearly repeats row {other}. Such variants often help training."
            found.add(index, "copy", reason, likeness, False, other_row=other)
    found.note("copy", "Only copies that differ in nothing but case and spacing are safe to drop.")

    same_prompt, with_prompt = first_with(texts.prompt_ids, held_out), texts.audited
    asked = np.intersect1d(pool[same_prompt[pool] >= 0], with_prompt)
    if len(asked) and texts.has_several_answers(with_prompt).mean() > _BY_DESIGN:
        found.note(
            "leak",
            f"{len(asked):,} rows have the prompt of a held-out row. That alone is no finding, "
            "because this data gives a prompt several answers. To score unseen prompts, hold out "
            "whole prompts in data.eval_path.",
        )
    else:
        for index in asked:
            reason = "It has the prompt of held-out row {}, with another answer."
            leaks.setdefault(index, (same_prompt[index], CLOSE, reason))

    # A split that was drawn at random is no reason to lose a row that only resembles another.
    least = CLOSE if texts.n_audited == texts.n_pool else 1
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
    rows = texts.audited
    explained = found.flagged("refusal", "degenerate", "cut_off")
    rows = np.setdiff1d(rows[rows < texts.n_pool], explained)
    is_repeated = texts.has_several_answers(rows)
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
    differ = (
        is_short[rows] | is_short[others] | (spelling_cosines(words, ANSWER, rows, others) < 0.5)
    )
    is_clear_majority = table[2] >= _OUTVOTED * table[3]
    for index, other, own_votes, other_votes in table.T[differ & ~is_clear_majority]:
        row, answer = int(texts.rows[other]), texts.answers[other]
        reason = f"Row {row} gives the same prompt another answer, {quoted(answer)}."
        if is_closed[index] and other_votes >= _OUTVOTED * own_votes:
            reason += f" {other_votes:,} rows have that answer, and {own_votes:,} this one."
            for kind in "conflict", "wrong_label":
                found.add(index, kind, reason, 0.9, True, other_row=row, likelier=answer)
        else:
            score = 0.6 if is_short[index] else 0.3
            found.add(index, "conflict", reason, score, False, other_row=row)
