"""Scores each label for each prompt, by ridge regression on the prompt's n-grams."""

import numpy as np
from scipy import linalg, sparse
from sklearn.preprocessing import normalize

from cluster_ds.audit.words import PROMPT, Words, scaled
from cluster_ds.selection.groups.features import COLUMNS, log_counts

FITTED_ROWS = 8192  # the fit's time grows with the cube of this
_RIDGE, _BIAS, _BIGRAM_SHARE = 2.0, 0.1, 0.3
_DENSE_SHARE = 1 / 32  # a column that so many rows have is faster in a dense product


class LabelModel:
    """A row that it was fitted on is scored as if it had been left out, which is exact here."""

    def __init__(self, words: Words, fitted: np.ndarray, labels: np.ndarray) -> None:
        """`fitted` has ascending indices, and `labels` the label of each."""
        self._words, self._fitted = words, fitted
        spelt = words.present(PROMPT, fitted) @ words.spelling
        self._spelling = scaled(words.spelling, _idf(spelt))
        self._squared_norms = self._spelling.power(2).sum(1)
        self._bigram_idf = _idf(self._bigram_counts(fitted))
        by_word, bigrams = self._features(fitted)
        spelt = by_word @ self._spelling

        kernel = _gram(sparse.hstack([spelt, bigrams], format="csc")) + np.float32(_BIAS)
        kernel[np.diag_indices(len(fitted))] += _RIDGE
        targets = np.eye(labels.max() + 1, dtype=np.float32)[labels]
        factor = linalg.cholesky(kernel.T, lower=True, overwrite_a=True, check_finite=False)
        dual = linalg.cho_solve((factor, True), targets, check_finite=False)
        inverse_factor, _ = linalg.lapack.strtri(factor, lower=True, overwrite_c=True)
        diagonal = np.einsum("ij,ij->j", inverse_factor, inverse_factor)  # of the kernel's inverse
        self.left_out = targets - dual / diagonal[:, None]  # [fitted, labels]
        self._word_weights = self._spelling @ (spelt.T @ dual)
        self._bigram_weights, self._bias = bigrams.T @ dual, _BIAS * dual.sum(0)

    def scores(self, indices: np.ndarray) -> np.ndarray:
        """Returns [rows, labels]. A sure label scores about 1, and the others about 0."""
        by_word, bigrams = self._features(indices)
        scores = by_word @ self._word_weights + bigrams @ self._bigram_weights + self._bias
        is_fitted = np.isin(indices, self._fitted)
        scores[is_fitted] = self.left_out[self._fitted.searchsorted(indices[is_fitted])]
        return scores

    def _features(self, indices: np.ndarray) -> tuple[sparse.csr_array, sparse.csr_array]:
        """Returns the words, which stand for their characters' n-grams, and the words' bigrams."""
        present = self._words.present(PROMPT, indices)
        factors = np.sqrt((1 - _BIGRAM_SHARE) / (present @ self._squared_norms).clip(1e-9))
        bigrams = normalize(scaled(self._bigram_counts(indices), self._bigram_idf))
        return sparse.diags_array(factors) @ present, bigrams * _BIGRAM_SHARE**0.5

    def _bigram_counts(self, indices: np.ndarray) -> sparse.csr_array:
        return log_counts(self._words.examples.take(indices), bigrams=True)[:, :COLUMNS]


def _idf(counts: sparse.csr_array) -> np.ndarray:
    """It is 0 for what every prompt has, such as a system message."""
    rows = np.bincount(counts.indices, minlength=counts.shape[1])
    share = (rows + 1) / (counts.shape[0] + 1)
    return (1 - share - np.log(share)).astype(np.float32)


def _gram(features: sparse.csc_array) -> np.ndarray:
    rows, n = np.diff(features.indptr), features.shape[0]
    rare = features[:, np.flatnonzero((rows > 0) & (rows <= _DENSE_SHARE * n))].tocsr()
    common, columns = features[:, np.flatnonzero(rows > _DENSE_SHARE * n)].toarray(), rare.T.tocsr()
    gram = common @ common.T
    for start in range(0, n, 1024):
        gram[start : start + 1024] += (rare[start : start + 1024] @ columns).toarray()
    return gram
