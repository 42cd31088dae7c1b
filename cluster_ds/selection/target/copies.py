"""Finds the rows that only repeat another.

It is stricter than `selection.deduplicate`, which can fall back on the rows that it leaves out.
"""

import numpy as np
from scipy import sparse

from cluster_ds.data.examples import Examples
from cluster_ds.random_streams import CANDIDATES
from cluster_ds.selection.candidates import minhash_signatures, nearest_earlier
from cluster_ds.selection.groups.features import sample_of, token_and_pair_counts
from cluster_ds.selection.ngrams import blocks_of, ngrams_of

_COLUMNS = 2**18
_IS_PROMPT = np.arange(2 * _COLUMNS) < _COLUMNS
# Shares of two texts' tokens and pairs. One edit to a short sentence leaves about the first.
_NEAR_PROMPT, _NEAR_ANSWER, _SAME = 0.7, 0.85, 0.95
_OWN_ANSWER = 24  # tokens and pairs; two rows seldom share so long an answer by chance
_COMMON_ROWS = 10


def find_copies(examples: Examples, hashes: np.ndarray, seed: int) -> np.ndarray:
    """Returns a bool mask that spares one row of each family. Exact copies have equal `hashes`."""
    distinct = np.unique(hashes, return_index=True)[1]
    order = np.random.default_rng([seed, CANDIDATES]).permutation(distinct)
    rows, is_copy = examples.take(order), np.ones(len(examples), dtype=bool)
    # A large family of copies makes its own text common, so MinHash must not ignore that.
    others, shares = nearest_earlier(minhash_signatures(rows, ignores_common=False), enough=1)
    is_copy[order] = False

    is_own = _IS_PROMPT & ~_is_wording(_present(rows.take(sample_of(len(rows)))))
    kinds = np.stack([_IS_PROMPT, is_own, ~_IS_PROMPT], axis=1).astype(np.float32)
    suspects = np.flatnonzero(shares > 0.3)
    for block in blocks_of(len(suspects)):
        own = suspects[block]
        left, right = _present(rows.take(own)), _present(rows.take(others[own]))
        is_copy[order[own]] = _are_copies(left, right, kinds)
    return is_copy


def _present(examples: Examples) -> sparse.csr_array:
    return token_and_pair_counts(ngrams_of(examples), _COLUMNS).sign()


def _is_wording(present: sparse.csr_array) -> np.ndarray:
    """Finds the task's wording: what many prompts share, although their answers differ."""
    answers = present @ (np.random.default_rng(0).random(2 * _COLUMNS) * ~_IS_PROMPT)
    rows = present.sum(0)
    means, squares = (answers**power @ present / rows.clip(1) for power in (1, 2))
    return (rows >= _COMMON_ROWS) & (squares - means**2 > 1e-6)


def _are_copies(left: sparse.csr_array, right: sparse.csr_array, kinds: np.ndarray) -> np.ndarray:
    sizes = (left + right) @ kinds / 2
    prompt, own_prompt, answer = (left.multiply(right) @ kinds / sizes.clip(1)).T
    is_text = sizes[:, 0] == 0  # plain text has no prompt
    # A label may be a long sentence, so the task's wording must not make the prompts alike.
    has_same_answer = (answer >= _SAME) & (sizes[:, 2] >= _OWN_ANSWER) & (own_prompt >= 0.5)
    has_near_prompt = (own_prompt >= _NEAR_PROMPT) | (prompt == 1) | is_text
    return has_same_answer | (has_near_prompt & (answer >= _NEAR_ANSWER))
