"""Turns the label model's scores into the probability that a label is wrong.

A label is taken to be drawn from a softmax of the scores, except in a share of the rows, where it
is drawn without regard to the prompt. The softmax's sharpness and that share are fitted by maximum
likelihood. So a hard task, which has a flat softmax, needs a wider margin before a row is flagged.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.sparse.csgraph import connected_components
from scipy.special import expit, softmax

_LINKED = 0.15  # two labels are of one task if this share of the rarer one's rows is confused
_AS_SURE = 0.75
_TASK_ROWS = 100  # a smaller task gets no fit of its own


@dataclass(frozen=True)
class Task:
    """Labels that compete for the same prompts. A yes/no task does not blur an easy one's fit."""

    members: np.ndarray  # [labels], bool
    shares: np.ndarray  # [labels], of the rows for which a member scores highest
    # These two leave out free text, which is easy to tell from labels.
    accuracy: float  # of the highest score, against the labels as they are
    baseline: float  # the accuracy of the commonest label
    # Whether the model is as sure where it disagrees as elsewhere. On a hard task it is less so,
    # but not where labels are swapped with one other, which the softmax takes for a near miss.
    disagrees_surely: bool
    sharpness: float
    noise: float  # the share of the labels that ignore the prompt
    foreign: float  # what a label of another task loses, in logits

    @classmethod
    def fit(
        cls, members: np.ndarray, scores: np.ndarray, labels: np.ndarray, is_free: np.ndarray
    ) -> "Task":
        shares = np.bincount(labels, minlength=len(members)) / len(labels)
        is_closed, scores = ~is_free[labels], scores.astype(np.float64)
        leads, agrees = np.ptp(np.sort(scores)[:, -2:], axis=1), scores.argmax(1) == labels
        hits = agrees[is_closed].sum(), np.bincount(labels, is_closed).max()
        accuracy, baseline = np.divide(hits, max(is_closed.sum(), 1))
        surely = False
        if min(agrees.sum(), (~agrees).sum()) >= 5:
            surely = np.median(leads[~agrees]) > _AS_SURE * np.median(leads[agrees])

        def task(values: np.ndarray) -> "Task":
            fitted = np.exp(values[0]), expit(values[1]), values[2]
            return cls(members, shares, accuracy, baseline, surely, *fitted)

        def loss(values: np.ndarray) -> float:
            return -np.log(task(values)._likelihoods(scores, labels)[1]).mean()

        return task(minimize(loss, [2, -3, 0], bounds=[(0, 4), (-7, 0), (0, 8)], tol=1e-6).x)

    @property
    def skill(self) -> float:
        """The share of the commonest label's errors that the model avoids."""
        return (self.accuracy - self.baseline) / max(1 - self.baseline, 1e-9)

    @property
    def wrong_share(self) -> float:
        """A label that ignores its prompt is sometimes right by chance."""
        return self.noise * float(1 - np.square(self.shares).sum())

    def wrong(self, scores: np.ndarray, labels: np.ndarray) -> np.ndarray:
        fits, likelihoods = self._likelihoods(scores, labels)
        return self.noise * self.shares[labels] * (1 - fits) / likelihoods

    def _likelihoods(self, scores: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        logits = self.sharpness * scores - self.foreign * ~self.members
        fits = softmax(logits, axis=1)[np.arange(len(labels)), labels]
        return fits, (1 - self.noise) * fits + self.noise * self.shares[labels] + 1e-30


def fit_tasks(scores: np.ndarray, labels: np.ndarray, is_free: np.ndarray) -> list[Task]:
    """Returns tasks that share out the labels. `is_free` marks the one for free text."""
    best, k = scores.argmax(1), scores.shape[1]
    confused = np.bincount(best * k + labels, minlength=k * k).reshape(k, k)
    sizes = np.bincount(labels, minlength=k)
    linked = confused + confused.T >= np.maximum(3, _LINKED * np.minimum.outer(sizes, sizes))
    n_tasks, tasks = connected_components(linked & ~np.logical_or.outer(is_free, is_free))
    # Linked labels that are often confused with others too are only a hard part of a larger task.
    is_inside = tasks[best] == tasks[labels]
    inside = np.bincount(tasks[best], is_inside & (best != labels), n_tasks)
    outside = np.bincount(tasks[best], ~is_inside, n_tasks)
    rows = np.bincount(tasks, sizes)
    is_own = (rows >= _TASK_ROWS) & (inside > np.maximum(2 * outside, _LINKED * rows))
    tasks[~is_own[tasks]] = -1
    if sizes[tasks == -1].sum() < _TASK_ROWS or (tasks == -1).sum() == 1:
        tasks[tasks == -1] = tasks[(sizes * (tasks >= 0)).argmax()]
    return [
        Task.fit(tasks == task, scores[tasks[best] == task], labels[tasks[best] == task], is_free)
        for task in np.unique(tasks[best])
    ]
