"""Finds free-text answers that stop where the data's other answers would go on."""

import re

import numpy as np
from scipy import sparse
from sklearn.feature_extraction import FeatureHasher
from sklearn.linear_model import LogisticRegression

from cluster_ds.audit.collector import Collector
from cluster_ds.audit.decoys import FITTED_ROWS, MIN_ROWS, SAFE, DecoyFit
from cluster_ds.audit.texts import blocks_of, sample
from cluster_ds.audit.words import ANSWER, PROMPT

_FLAG, _FOLDS = 0.08, 4
_LETTERS, _DIGITS = re.compile(r"[^\W\d]+"), re.compile(r"\d+")
_LAST_WORD = re.compile(r"\w+|\W")  # for a reversed text


def find_truncated(found: Collector) -> None:
    for index in np.flatnonzero(found.texts.truncated):
        reason = "data.max_length cuts the answer off. Its start is trained, but not its end."
        found.add(index, "cut_off", reason, 0.3, safe=False)


def find_cut_off(found: Collector, free_text: np.ndarray) -> None:
    """Learns how answers end, against the same answers cut at a random place."""
    texts, words = found.texts, found.words
    judged = found.unexplained(free_text)
    fitted = sample(texts.evidence(judged), FITTED_ROWS)
    if len(fitted) < MIN_ROWS:
        found.note("cut_off", f"Judging how free text ends takes {MIN_ROWS} such answers.")
        return
    uses = words.present(PROMPT, fitted).sum(0) + words.present(ANSWER, fitted).sum(0)
    usual_words = {words.vocabulary[word] for word in np.flatnonzero(uses >= 3)}
    generator = np.random.default_rng(0)

    def features(indices: np.ndarray, cuts: bool = False) -> sparse.csr_matrix:
        answers = (_cut(texts.answers[i], generator) if cuts else texts.answers[i] for i in indices)
        pairs = zip(indices, answers, strict=True)
        endings = (_ending(texts.prompts[i], answer, usual_words) for i, answer in pairs)
        return FeatureHasher(2**17, input_type="string", alternate_sign=False).transform(endings)

    both = sparse.vstack([features(fitted), features(fitted, cuts=True)], format="csr")
    both = both[:, (columns := np.unique(both.indices))]
    is_whole, folds = np.repeat([1, 0], len(fitted)), np.tile(np.arange(len(fitted)) % _FOLDS, 2)
    signals, models = np.empty((len(folds), 1)), []
    for fold in range(_FOLDS):
        model = LogisticRegression(C=0.5, solver="liblinear", random_state=0)
        models.append(model.fit(both[folds != fold], is_whole[folds != fold]))
        signals[folds == fold, 0] = model.decision_function(both[folds == fold])
    fit = DecoyFit.of(*np.split(signals, 2))
    if not fit.can_judge:
        found.note("cut_off", "These answers end in too many ways to tell which are cut off.")
        return

    # A row is scored by the model that did not see it, or its original.
    fold_of, suspects = np.zeros(len(texts), np.int64), []
    fold_of[fitted] = folds[: len(fitted)]
    for block in blocks_of(judged):
        endings = features(block)[:, columns]
        by_fold = np.stack([model.decision_function(endings) for model in models])
        faulty = fit.faulty(by_fold[fold_of[texts.originals[block]], np.arange(len(block)), None])
        for index, chance in zip(block[faulty > _FLAG], faulty[faulty > _FLAG], strict=True):
            reason = "The answer stops where the data's other answers would go on."
            found.add(index, "cut_off", reason, chance, chance > SAFE)
            suspects.append(index)
    found.withdraw("cut_off", found.spare_if_intended("cut_off", np.array(suspects, np.int64)))
    found.note(
        "cut_off",
        "A row's last answer is compared with how the others end. A cut at the end of a sentence "
        "or of a line of code can pass for an ending.",
    )


def _cut(answer: str, generator: np.random.Generator) -> str:
    """A limit on tokens cuts between words, and a limit on characters anywhere."""
    start = answer[: max(1, int(len(answer) * generator.uniform(0.1, 0.95)))]
    if generator.random() < 0.5 and len(pieces := start.rsplit(maxsplit=1)) == 2:
        return pieces[0]
    return start.rstrip()


def _ending(prompt: str, answer: str, usual_words: set[str]) -> list[str]:
    """Describes an answer's end. Each feature starts with a letter of its own."""
    tail, line = answer[-32:], answer[answer.rfind("\n") + 1 :].lstrip()
    shape = _shape(tail)
    end, match = shape[-1:], _LAST_WORD.match(tail[::-1].casefold())
    word = match[0][::-1] if match else ""
    unclosed = [answer.count(left) != answer.count(right) for left, right in ("()", "[]", "{}")]
    unclosed += [answer.count(mark) % 2 == 1 for mark in ('"', "```")]
    length_ratio = ((len(answer) + 1) ** 3 * 4096 // (len(prompt) + 1) ** 3).bit_length() // 2
    return [
        *(f"a{tail[-count:]}" for count in (1, 2, 3)),
        *(f"b{shape[-count:]}" for count in (1, 2, 3, 5)),
        f"c{word}",
        f"d{tail.casefold().split()[-2:]}",
        f"e{line[:4]}",
        f"f{_shape(line[:12])[:3]}{end}",
        f"g{any(unclosed)}",
        f"h{unclosed}{end}",
        f"i{len(answer).bit_length()}{end}",
        f"j{answer[:1].isupper()}{_shape(answer[:12])[:2]}{end}",
        f"k{len(line) < len(answer)}{'. ' in answer}{end}",
        f"l{word in usual_words}{end}",
        f"m{word in usual_words}{word in prompt.casefold()}{end}",
        f"n{length_ratio}{end == 'a'}",
    ]


def _shape(text: str) -> str:
    return _DIGITS.sub("0", _LETTERS.sub("a", text))
