"""Checks closed answers against the labels of similar prompts."""

from dataclasses import dataclass

import numpy as np

from cluster_ds.audit.collector import Collector, quoted
from cluster_ds.audit.label_model import FITTED_ROWS, LabelModel
from cluster_ds.audit.label_noise import Task, fit_tasks
from cluster_ds.audit.label_set import FREE, MIN_ROWS, LabelSet
from cluster_ds.audit.odd_answers import OddAnswers
from cluster_ds.audit.texts import blocks_of, sample
from cluster_ds.audit.wording import degeneracy

_FLAG, _SAFE = 0.2, 0.6  # probabilities that the label is wrong
_SAFE_ROWS = 20  # `auto` drops no row of a rarer label
_MIN_SKILL, _SAFE_SKILL = 0.25, 0.6  # see `Task.skill`
# What another label needs, to speak against one that cannot be predicted.
_PRECISE, _CLEAR_SCORE, _CLEAR_RATIO = 0.8, 0.45, 4
# With this many rows a label, a skill below this is not for want of examples.
_PLENTY_OF_ROWS, _DOUBTFUL_SKILL = 100, 2 / 3
_COMMON = 0.2  # a label of this share of the rows is a usual answer, even if it cannot be predicted


def check_labels(found: Collector) -> np.ndarray:
    """Adds the findings in closed answers, and returns a mask of the rows that have such a one."""
    texts, audited = found.texts, found.texts.audited
    evidence = texts.evidence(audited)
    fitted = np.sort(sample(evidence, FITTED_ROWS))
    labels = LabelSet.of(texts, fitted, evidence)
    is_closed = labels.of_row != FREE
    if not is_closed.any():
        found.labels.append(f"No answer recurs for {MIN_ROWS} prompts, so there are no labels.")
        return is_closed
    model = LabelModel(found.words, fitted, labels.of_row[fitted])
    known, is_precise = _recognised(model.left_out.argmax(1), labels.of_row[fitted])
    is_judged = np.isin(labels.of_row, known)
    # Where the prompts call for an answer such as "N/A", it is a label like any other.
    intended = [label for label in known if label != FREE and degeneracy(labels.names[label])]
    found.withdraw("degenerate", np.flatnonzero(np.isin(labels.of_row, intended)).tolist())
    is_judged[found.flagged("refusal")] = False

    tasks = []
    if (rows := is_judged[fitted]).any() and len(known) > 1:
        given = known.searchsorted(labels.of_row[fitted[rows]])
        tasks = fit_tasks(model.left_out[rows][:, known], given, is_free=known == FREE)
    usual = np.union1d(known, 1 + np.flatnonzero(labels.sizes[1:] >= _COMMON * len(evidence)))
    is_odd, odd = ~np.isin(labels.of_row, usual), OddAnswers(found, labels, usual)
    is_stray = is_odd & is_closed
    check = _Check(found, labels, known, odd)
    for block in blocks_of(audited) if len(usual) else []:
        scores = model.scores(texts.originals[block])
        for index, row_scores in zip(block[is_odd[block]], scores[is_odd[block]], strict=True):
            odd.judge(index, row_scores)
        for task in tasks:
            check.find_wrong_labels(task, block[is_judged[block]], scores[is_judged[block]])
        check.find_stray_labels(is_precise, block[is_stray[block]], scores[is_stray[block]])
    for index in labels.misspelt(texts, found.unexplained(audited[is_judged[audited]])):
        name = labels.names[labels.of_row[index]]
        reason = f"The other rows spell this label {quoted(name)}."
        found.add(index, "wrong_label", reason, 0.7, True, likelier=name)
    found.spare_if_intended("wrong_label", found.flagged("wrong_label", safe=True))

    found.labels += filter(None, map(check.describe, tasks))
    unjudged = found.unexplained(audited)
    unjudged = unjudged[is_closed[unjudged] & (~is_judged[unjudged] | (not tasks))]
    if len(unjudged):
        found.labels.append(
            "A linear model of the prompt cannot predict "
            f"{labels.listed(np.unique(labels.of_row[unjudged]))}, so such labels were not judged: "
            f"{len(unjudged):,} in all."
        )
    found.note(
        "wrong_label",
        "A label is compared with those of similar prompts, so most errors that follow a rule stay "
        f"hidden. One that fewer than {MIN_ROWS} prompts have is not judged.",
    )
    found.note("cut_off", "An answer that is only the start of a likely label is cut off.")
    found.warnings += filter(None, [labels.held_out_warning(texts)])
    return is_closed


def _recognised(predicted: np.ndarray, given: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the labels that the model finds well above chance, and a mask of the surest."""
    k = given.max() + 1
    hits, sizes = np.bincount(given[predicted == given], minlength=k), np.bincount(given)
    precision, shares = hits / np.bincount(predicted, minlength=k).clip(1), sizes / len(given)
    is_known = (hits >= np.maximum(2, 0.2 * sizes)) & (precision >= shares + 0.2 * (1 - shares))
    is_known[FREE] |= shares[FREE] >= 0.3
    return np.flatnonzero(is_known), precision >= _PRECISE


@dataclass(frozen=True)
class _Check:
    found: Collector
    labels: LabelSet
    known: np.ndarray  # the labels that the tasks are fitted on, in the order of their arrays
    odd: OddAnswers

    def find_wrong_labels(self, task: Task, indices: np.ndarray, scores: np.ndarray) -> None:
        if task.skill < _MIN_SKILL:
            return
        labels, is_doubtful = self.labels, self._is_doubtful(task)
        given, best = labels.of_row[indices], scores[:, self.known].argmax(1)
        rows = np.flatnonzero(task.members[best] & (self.known[best] != given))
        chances = task.wrong(scores[rows][:, self.known], self.known.searchsorted(given[rows]))
        for row, wrong in zip(rows, chances, strict=True):
            index, label, likelier = indices[row], given[row], self.known[best[row]]
            is_safe = wrong > _SAFE and task.skill >= _SAFE_SKILL and not is_doubtful
            if label == FREE:
                if wrong > _FLAG:
                    self.odd.judge(index, scores[row], is_safe)
            elif wrong > _FLAG:
                self._add(index, likelier, wrong, is_safe and labels.sizes[label] >= _SAFE_ROWS)
            elif is_doubtful or (task.disagrees_surely and labels.sizes[label] >= _SAFE_ROWS):
                margin = min(scores[row, likelier] - scores[row, label], 1)
                self._add(index, likelier, _FLAG * margin, safe=False)

    def find_stray_labels(
        self, is_precise: np.ndarray, indices: np.ndarray, scores: np.ndarray
    ) -> None:
        """A small label can be too noisy to be predicted. Its rows are never safe to drop."""
        for index, row_scores in zip(indices, scores, strict=True):
            best, own = row_scores.argmax(), row_scores[self.labels.of_row[index]]
            is_clear = row_scores[best] > max(_CLEAR_SCORE, _CLEAR_RATIO * own)
            if is_clear and best != FREE and is_precise[best] and not self.found.has_fault(index):
                self._add(index, best, _FLAG, safe=False)

    def describe(self, task: Task) -> str | None:
        if np.count_nonzero((members := self.known[task.members]) != FREE) < 2:
            return None
        if task.skill < _MIN_SKILL:
            verdict = "That is too little to judge them."
        elif self._is_doubtful(task):
            verdict = (
                "Either the task is hard, or many labels are wrong by a rule, and the audit cannot "
                "tell which. It lists every row on which the model disagrees; if the task is hard, "
                "most of those are sound."
            )
        elif task.disagrees_surely and task.wrong_share < (1 - task.accuracy) / 2:
            verdict = "It is sure even where it disagrees, so some labels may be swapped."
        else:
            verdict = (
                f"About {task.wrong_share:.1%} of them seem to be wrong by chance. Errors that "
                "follow a rule are not in that figure."
            )
        return (
            f"For {self.labels.listed(members)}, a linear model of the prompt agrees with "
            f"{task.accuracy:.0%} of the rows that it has not seen, where always giving the "
            f"commonest answer gets {task.baseline:.0%}. {verdict}"
        )

    def _is_doubtful(self, task: Task) -> bool:
        members = self.known[task.members]
        sizes = self.labels.sizes[members[members != FREE]]
        if sizes.sum() < self.labels.sizes.sum() / 2 or np.median(sizes) < _PLENTY_OF_ROWS:
            return False
        # Labels that are wrong at random lower the skill too, but those are found.
        return task.skill < _DOUBTFUL_SKILL * (1 - task.noise)

    def _add(self, index: int, likelier: int, score: float, safe: bool) -> None:
        name = self.labels.names[likelier] or None
        usual = quoted(name) if name else "answers of their own"
        reason = f"Similar prompts have {usual}, not {quoted(self.found.texts.answers[index])}."
        self.found.add(index, "wrong_label", reason, score, safe, likelier=name)
