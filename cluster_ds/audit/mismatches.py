"""Finds free-text answers that fit their prompt no better than another row's answer would."""

import numpy as np
from scipy import sparse
from sklearn.preprocessing import normalize
from sklearn.utils.extmath import randomized_svd

from cluster_ds.audit.collector import Collector
from cluster_ds.audit.decoys import FEW_WORDS, FITTED_ROWS, MIN_ROWS, OFTEN, DecoyFit
from cluster_ds.audit.texts import blocks_of, sample
from cluster_ds.audit.wording import addresses_user, sounds_reluctant
from cluster_ds.audit.words import ANSWER, PROMPT, Words, row_products, scaled

_TOPICS, _USUAL_SHARE = 48, 0.04
_SELDOM = 0.05
_STEM = 5  # words that agree in so many letters count as the same
_RARE_ROWS, _PRIOR_ROWS = 10, 2


def find_mismatches(found: Collector, free_text: np.ndarray) -> None:
    texts = found.texts
    judged = found.unexplained(free_text)
    is_brief = found.words.lengths[judged, ANSWER] <= FEW_WORDS
    if OFTEN * len(judged) < is_brief.sum() < (1 - OFTEN) * len(judged):  # a mix of tasks
        found.note("wrong_label", f"Free text of up to {FEW_WORDS} words was not judged.")
        judged = judged[~is_brief]
    fitted = sample(texts.evidence(judged), FITTED_ROWS)
    if len(fitted) < MIN_ROWS:
        if len(judged):
            found.note("wrong_label", f"Free text was not judged: that takes {MIN_ROWS} answers.")
        return
    signals = _Signals(found.words, fitted)
    fit = DecoyFit.of(signals(fitted, fitted), signals(fitted, np.roll(fitted, 1)), _USUAL_SHARE)
    if not fit.can_judge:
        found.note(
            "wrong_label",
            "Free text was not judged, because it has too little in common with its prompts.",
        )
        return
    suspects = []
    is_impersonal = np.mean([addresses_user(texts.answers[i]) for i in fitted]) < _SELDOM
    for block in blocks_of(judged):
        faulty = fit.faulty(signals(texts.originals[block], texts.originals[block]))
        is_flagged = faulty > fit.flag_above
        for index, chance in zip(block[is_flagged], faulty[is_flagged], strict=True):
            if sounds_reluctant(texts.answers[index]):
                reason = "The answer sounds like a refusal, and does not take up the prompt."
                found.add(index, "refusal", reason, max(chance, 0.5), chance > 0.5)
            elif is_impersonal and addresses_user(texts.answers[index]):
                reason = "The answer speaks of the assistant, and does not take up the prompt."
                found.add(index, "refusal", reason, chance, chance > fit.safe_above)
            else:
                reason = "The answer fits the prompt no better than another row's answer would."
                found.add(index, "wrong_label", reason, chance, chance > fit.safe_above)
                suspects.append(index)
    one_kind = found.spare_if_intended("wrong_label", np.array(suspects, np.int64))
    found.withdraw("wrong_label", one_kind)
    found.note(
        "wrong_label",
        "A free-text answer, or a chat's last, is checked for whether it belongs to its prompt, "
        "and not for whether it is true.",
    )


class _Signals:
    """Measures how well an answer goes with a prompt. A fitted row is left out of its own."""

    def __init__(self, words: Words, fitted: np.ndarray) -> None:
        self._words, self._fitted = words, fitted
        stems, codes = np.unique([word[:_STEM] for word in words.vocabulary], return_inverse=True)
        ones = np.ones(len(codes), np.float32)
        self._stem_of = sparse.csr_array((ones, codes, np.arange(len(codes) + 1)))
        prompts, answers = self._stems(PROMPT, fitted), self._stems(ANSWER, fitted)
        self._in_prompts, self._in_answers = prompts.sum(0), answers.sum(0)
        self._in_both = prompts.multiply(answers).sum(0)
        uses = np.maximum(self._in_prompts, self._in_answers)
        self._rarity = np.log((len(fitted) + 1) / (1 + uses))
        # An unseen word is taken up by the answer as often as the rare ones are, and likewise an
        # unseen number.
        is_number, is_rare = np.char.isdigit(stems).astype(int), self._in_prompts <= _RARE_ROWS
        taken, seen = (
            np.bincount(is_number, n * is_rare) for n in (self._in_both, self._in_prompts)
        )
        self._usual_rate = (taken / (seen + 1))[is_number]

        self._axes = [_topic_axes(words.tf_idf(side, fitted)) for side in (PROMPT, ANSWER)]
        self._links = self._topics(PROMPT, fitted).T @ self._topics(ANSWER, fitted)

    def __call__(self, rows: np.ndarray, answers_of: np.ndarray) -> np.ndarray:
        """Returns [rows, 3] for the prompts of `rows` with the answers of `answers_of`."""
        prompts, answers = self._stems(PROMPT, rows), self._stems(ANSWER, answers_of)
        weighted = [normalize(scaled(side, self._rarity)) for side in (prompts, answers)]
        overlap = np.sqrt(row_products(*weighted))
        taken_up = self._words_taken_up(rows, answers_of, prompts, answers)
        return np.column_stack([taken_up, overlap, self._topics_agree(rows, answers_of)])

    def _words_taken_up(
        self,
        rows: np.ndarray,
        answers_of: np.ndarray,
        prompts: sparse.csr_array,
        answers: sparse.csr_array,
    ) -> np.ndarray:
        """The naive Bayes log-odds, from which of the prompt's words the answer has."""
        row, word = prompts.nonzero()
        if not len(row):
            return np.zeros(len(rows))
        is_taken, in_own = answers[row, word], self._stems(ANSWER, rows)[row, word]
        own, other = (np.isin(each, self._fitted)[row] for each in (rows, answers_of))
        chance = (self._in_answers[word] - is_taken * other + 0.5) / (len(self._fitted) + 1)
        prior = _PRIOR_ROWS * (chance + (1 - chance) * self._usual_rate[word])
        seen = self._in_prompts[word] - own + _PRIOR_ROWS
        rate = np.clip((self._in_both[word] - in_own * own + prior) / seen, chance, 1 - 1e-4)
        odds = np.where(is_taken, rate / chance, (1 - rate) / (1 - chance))
        return np.bincount(row, np.log(odds), len(rows))

    def _topics_agree(self, rows: np.ndarray, answers_of: np.ndarray) -> np.ndarray:
        """How far similar prompts have similar answers, which needs no shared word."""
        prompts, answers = self._topics(PROMPT, rows), self._topics(ANSWER, answers_of)
        agreement = (prompts @ self._links * answers).sum(1)
        agreement -= np.isin(rows, self._fitted) * (self._topics(ANSWER, rows) * answers).sum(1)
        if (rows != answers_of).any():  # decoys, whose answers come from fitted rows
            agreement -= (self._topics(PROMPT, answers_of) * prompts).sum(1)
        return agreement / len(self._fitted)

    def _stems(self, side: int, indices: np.ndarray) -> sparse.csr_array:
        stems = (self._words.present(side, indices) @ self._stem_of).sign()
        stems.sort_indices()
        return stems

    def _topics(self, side: int, indices: np.ndarray) -> np.ndarray:
        axes, mean = self._axes[side]
        return normalize(self._words.tf_idf(side, indices) @ axes - mean)


def _topic_axes(vectors: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Returns the [vocabulary, topics] projection of a whitened SVD, and the mean that it gives."""
    shared = np.flatnonzero(np.bincount(vectors.indices, minlength=vectors.shape[1]) > 1)
    axes = np.zeros((vectors.shape[1], _TOPICS), np.float32)
    if len(shared) > _TOPICS:
        _, sizes, found = randomized_svd(vectors[:, shared], _TOPICS, n_iter=2, random_state=0)
        axes[shared] = found.T / (sizes + 0.01 * sizes[0] + 1e-9)
    return axes, (vectors @ axes).mean(0)
