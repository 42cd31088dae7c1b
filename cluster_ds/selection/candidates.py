"""Narrows the pool to the candidate rows that a method selects from.

The rows of `data.drop` go first. `selection.deduplicate` then drops near-duplicates, which are
found by MinHash over token bigrams, and `selection.pool` keeps a random sample of the rows.
"""

import math

import numpy as np

from cluster_ds.config import Config, SelectionConfig, with_overrides
from cluster_ds.console import log
from cluster_ds.data.examples import Examples
from cluster_ds.random_streams import CANDIDATES, mix64
from cluster_ds.selection.budget import rows_per_group
from cluster_ds.selection.ngrams import blocks_of, first_with_key, ngrams_of
from cluster_ds.selection.plan import NONE
from cluster_ds.selection.pool import Pool
from cluster_ds.selection.ranking import break_ties

_HASHES = 32
# Two rows are near-duplicates if both their prompts and their responses reach this Jaccard index.
_MIN_SIMILARITY = 0.5
# A bigram that occurs in this many prompts comes from a template or system message, so is ignored.
_COMMON_SHARE, _COMMON_ROWS = 0.05, 20
_SAMPLE_ROWS, _BUCKETS = 4096, 2**22
_MULTIPLIERS = mix64(np.arange(_HASHES, dtype=np.uint64)).astype(np.uint32) | 1


def draw_candidates(config: Config, pool: Pool) -> tuple[Config, Pool]:
    """Returns the config and the pool that the method should run with.

    The config's budget is rescaled, so that the method keeps as many rows as it would have kept
    from the whole pool.
    """
    config, pool = _without_dropped_rows(config, pool)
    settings, n_rows = config.selection, len(pool.examples)
    multiple = settings.pool if settings.traits.takes_pool else None
    if not (multiple or settings.deduplicate):
        return config, pool
    originals = np.full(n_rows, NONE)
    if settings.deduplicate:
        originals = _find_originals(pool, config.seed)
    is_copy = originals != NONE
    order = np.argsort(np.random.default_rng([config.seed, CANDIDATES]).random(n_rows) + is_copy)
    k = _equal_groups(settings, pool)
    kept = k * rows_per_group(settings.budget, n_rows, k) if settings.budget else None

    def rows_for(budgets: float) -> int:
        if tokens := settings.budget_tokens:
            return 1 + int(pool.examples.lengths[order].cumsum().searchsorted(budgets * tokens))
        return math.ceil(round(budgets * (kept or 0), 6))

    size = min(n_rows - int(is_copy.sum()), rows_for(multiple) if multiple else n_rows)
    if not settings.traits.keeps_all_rows:  # add duplicates back if the budget needs them
        size = max(size, rows_for(1), k)
    applied = {"selection.pool": None, "selection.deduplicate": False}
    if size >= n_rows:
        return with_overrides(config, applied), pool
    log.info(f"Selecting from {size:,} candidates of the {n_rows:,} rows.")
    left_out = order[size:][is_copy[order[size:]]]
    pool.copies.update(
        zip(pool.examples.rows[left_out].tolist(), originals[left_out].tolist(), strict=True)
    )
    budget = kept / size if kept else None
    method_config = with_overrides(config, {**applied, "selection.budget": budget})
    return method_config, pool.take(np.sort(order[:size]))


def _without_dropped_rows(config: Config, pool: Pool) -> tuple[Config, Pool]:
    is_left = ~np.isin(pool.examples.rows, list(pool.dropped))
    if is_left.all():
        return config, pool
    settings, n_left = config.selection, int(is_left.sum())
    if settings.budget and settings.budget < 1 and not settings.traits.keeps_all_rows:
        k = _equal_groups(settings, pool)
        kept = k * rows_per_group(settings.budget, len(is_left), k)
        if kept > n_left:
            log.info(f"The budget is {kept:,} rows, and only {n_left:,} are left to select from.")
        # The cap rounds to every row, but stays below 1, at which `uniform` would repeat rows.
        config = with_overrides(config, {"selection.budget": min(kept, n_left - 0.25) / n_left})
    return config, pool.take(is_left)


def _equal_groups(settings: SelectionConfig, pool: Pool) -> int:
    """Returns how many groups share the budget equally."""
    if not settings.traits.uses_clusters:
        return 1
    return min(settings.cluster_count(pool.workers.count), len(pool.examples))


def near_duplicates(examples: Examples) -> np.ndarray:
    """Returns the number of the earlier row that each row nearly repeats, or `NONE`."""
    others, shares = nearest_earlier(minhash_signatures(examples), _MIN_SIMILARITY)
    return np.where(shares >= _MIN_SIMILARITY, examples.rows[others], NONE)


def nearest_earlier(signatures: np.ndarray, enough: float) -> tuple[np.ndarray, np.ndarray]:
    """Returns each row's most similar earlier row and their Jaccard index, until that is `enough`.

    For each hash function, a row is compared only with the first row that has the same MinHash for
    both the prompt and the response.
    """
    others, shares = np.zeros(len(signatures), dtype=np.int64), np.zeros(len(signatures))
    for band in range(_HASHES):
        firsts = first_with_key(band_keys(signatures, band))
        later = np.flatnonzero((firsts != np.arange(len(firsts))) & (shares < enough))
        earlier = firsts[later]
        shared = jaccard_indices(signatures, later, earlier)
        is_nearer = shared > shares[later]
        others[later[is_nearer]], shares[later[is_nearer]] = earlier[is_nearer], shared[is_nearer]
    return others, shares


def band_keys(signatures: np.ndarray, band: int) -> np.ndarray:
    """Returns one number for each row's two MinHashes under one hash function."""
    return np.ascontiguousarray(signatures[:, :, band]).view(np.uint64)[:, 0]


def jaccard_indices(signatures: np.ndarray, rows: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Estimates that of each pair's prompts and that of its responses, and returns the lower."""
    shares = np.empty(len(rows))
    for block in blocks_of(len(rows)):
        is_equal = signatures[rows[block]] == signatures[others[block]]
        shares[block] = is_equal.sum(2, dtype=np.uint8).min(1) / _HASHES
    return shares


def _find_originals(pool: Pool, seed: int) -> np.ndarray:
    def find() -> np.ndarray:
        # The first of similar rows stays. In the file's order, that would favour its first topic.
        order = np.argsort(break_ties(np.zeros(len(pool.examples)), pool.examples, seed))
        return near_duplicates(pool.examples.take(order))[np.argsort(order)]

    with pool.clock("cluster"):
        originals = pool.workers.on_main(find)
    count = (originals != NONE).sum()
    log.info(f"{count:,} rows nearly repeat another, and are left out if they can be.")
    return originals


def minhash_signatures(examples: Examples, ignores_common: bool = True) -> np.ndarray:
    """Returns [rows, 2, hashes]: each hash's minimum over the prompt and over the response."""
    is_common = _common_bigrams(examples) if ignores_common else np.zeros(_BUCKETS, dtype=bool)
    signatures, done = np.zeros((len(examples), 2, _HASHES), dtype=np.uint32), 0
    for n_rows, row_index, trained, _, pairs in ngrams_of(examples):
        block, done = signatures[done : done + n_rows], done + n_rows
        for side, mask in enumerate([~trained & ~is_common[pairs % _BUCKETS], trained]):
            rows, starts = np.unique(row_index[mask], return_index=True)
            values = _MULTIPLIERS[:, None] * (pairs[mask] >> 32).astype(np.uint32)
            block[rows, side] = np.minimum.reduceat(values, starts, axis=1).T
    return signatures


def _common_bigrams(examples: Examples) -> np.ndarray:
    """Returns a bool mask, indexed by hash bucket, of the bigrams that many prompts contain."""
    sample = examples.take(np.random.default_rng(0).permutation(len(examples))[:_SAMPLE_ROWS])
    rows = np.zeros(_BUCKETS, dtype=np.int32)
    for _, row_index, trained, _, pairs in ngrams_of(sample):
        cells = row_index * _BUCKETS + (pairs % _BUCKETS).astype(np.int64)
        np.add.at(rows, np.unique(cells[~trained]) % _BUCKETS, 1)
    return rows >= min(len(sample), max(_COMMON_SHARE * len(sample), _COMMON_ROWS))
