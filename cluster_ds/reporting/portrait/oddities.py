"""Ways in which the kept rows are unlike the data. A method that seeks outliers also finds junk."""

import zlib
from collections.abc import Iterator

import numpy as np
import pyarrow.compute as pc

from cluster_ds.data.loading import Data
from cluster_ds.reporting.portrait.texts import Texts, shortened
from cluster_ds.selection.plan import Plan

_SAMPLE_ROWS, _LEAST_ROWS, _CATEGORIES_NAMED = 2000, 8, 3
_LENGTH_RATIO = 1.6


def oddities(plan: Plan, data: Data, texts: Texts, luck: np.ndarray) -> list[str]:
    order = np.argsort(luck)
    pool, kept = order[:_SAMPLE_ROWS], order[plan.selected[order]][:_SAMPLE_ROWS]
    if len(kept) < _LEAST_ROWS:
        return []
    return [*_lengths(texts, pool, kept), *_flaws(data, texts, pool, kept), *_neglect(plan, data)]


def _lengths(texts: Texts, pool: np.ndarray, kept: np.ndarray) -> Iterator[str]:
    usual, own = (
        np.median([texts.examples[n].trained.sum() for n in rows]) for rows in (pool, kept)
    )
    if not 1 / _LENGTH_RATIO < own / usual < _LENGTH_RATIO:
        yield (
            f"The kept responses are much {'shorter' if own < usual else 'longer'} than the "
            f"data's: a median of {own:g} tokens, against {usual:g}. The model's may be too."
        )


def _flaws(data: Data, texts: Texts, pool: np.ndarray, kept: np.ndarray) -> Iterator[str]:
    lengths = data.pool.lengths
    cut_at = lengths.max() if data.report.counts.truncated else None
    flaws = {
        "are cut off at data.max_length": lambda n: lengths[n] == cut_at,
        "look malformed (no letters or digits, one thing repeated, or broken characters)": (
            lambda n: is_malformed(texts[n][1])
        ),
    }
    for description, has_flaw in flaws.items():
        usual, own = (np.mean(list(map(has_flaw, rows))) for rows in (pool, kept))
        if own > 0.5 or own > max(2 * usual, usual + 0.1):
            yield f"{own:.0%} of the kept rows {description}, and {usual:.0%} of the data's."


def is_malformed(response: str) -> bool:
    data, letters = response.encode(), sum(map(str.isalnum, response))
    is_repetitive = len(data) > 100 and len(zlib.compress(data)) < len(data) / 8
    is_broken = sum(map(response.count, ("\ufffd", "\0", "Ã", "â€"))) > max(1, letters / 20)
    return letters == 0 or is_repetitive or is_broken


def _neglect(plan: Plan, data: Data) -> Iterator[str]:
    """Shares are of the gradient, so a cluster's weight counts."""
    pull = plan.selected * (plan.weights / plan.kept)[plan.clusters]
    for column in ("category", "source"):
        coded = pc.dictionary_encode(data.origins[column].fill_null("").combine_chunks())
        codes = coded.indices.to_numpy()
        usual, own = np.bincount(codes) / len(codes), np.bincount(codes, pull) / pull.sum()
        chance = 3 * np.sqrt(usual * (1 - usual) / plan.kept.sum())
        is_short = (usual >= 0.05) & (own < usual / 2) & (usual - own > chance)
        for code in sorted(np.flatnonzero(is_short), key=lambda c: -usual[c])[:_CATEGORIES_NAMED]:
            name = shortened(coded.dictionary[code].as_py() or "(none)", 80)
            shares = f"{usual[code]:.0%} of the data, but only {own[code]:.0%} of training"
            yield f"The {column} {name} is {shares}."
