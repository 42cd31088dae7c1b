"""Finds free-text answers that stop where the data's other answers would go on."""

import itertools
import re
import zlib
from collections import Counter

import numpy as np
from scipy import sparse
from sklearn.feature_extraction import FeatureHasher
from sklearn.linear_model import LogisticRegression

from cluster_ds.audit.collector import Collector
from cluster_ds.audit.decoys import FEW_WORDS, FITTED_ROWS, MIN_ROWS, OFTEN, DecoyFit
from cluster_ds.audit.texts import Turn, sample
from cluster_ds.audit.words import ANSWER, PROMPT, Words, words_in

_SUSPECT = 0.15  # the probability of a cut from which an answer is not learnt from
_FOLDS, _ROUNDS = 4, 3
_MARKED = 0.85  # answers have a closing mark if two marks end this share of them
_USUAL_SHARE, _USUAL_SHARE_IF_MARKED = 0.03, 0.015
_LETTERS, _DIGITS = re.compile(r"[^\W\d]+"), re.compile(r"\d+")
_LAST_WORD = re.compile(r"\w+|\W")  # for a reversed text


def find_truncated(found: Collector) -> None:
    for index in np.flatnonzero(found.texts.truncated).tolist():
        reason = "The answer does not fit in data.max_length, so its end is never trained."
        found.add(index, "cut_off", reason, 0.3, safe=False)


def find_cut_off(found: Collector, free_text: np.ndarray) -> None:
    """Judges the last answer of each row of `free_text`, and the earlier answers of chats."""
    texts, judged = found.texts, found.unexplained(free_text)
    is_sound = (not found.has_fault(turn.row_index) for turn in texts.earlier_turns)
    earlier = np.flatnonzero(np.fromiter(is_sound, bool))
    known = list(map(texts.last_turn, sample(texts.evidence(judged), FITTED_ROWS)))
    for position in sample(earlier, FITTED_ROWS):
        if (turn := texts.earlier_turns[position]).row_index < texts.n_pool:
            known.append(turn)
    known = list({turn.answer: turn for turn in known}.values())
    if len(known) < MIN_ROWS:
        if len(judged):
            found.note("cut_off", f"Free text was not judged: that takes {MIN_ROWS} answers.")
        return
    endings = _Endings(found.words, known)
    if not (fit := endings.fit).can_judge:
        found.note("cut_off", "Free text was not judged, because it ends in too many ways.")
        return
    is_brief_usual = np.mean([len(words_in(turn.answer)) <= FEW_WORDS for turn in known]) > OFTEN
    if is_brief_usual:
        found.note(
            "cut_off", f"Answers of up to {FEW_WORDS} words are usual here, and were not judged."
        )
    earlier_turns = (texts.earlier_turns[int(position)] for position in earlier)
    turns, suspects = itertools.chain(map(texts.last_turn, judged), earlier_turns), set()
    while block := list(itertools.islice(turns, 16_384)):
        chances = endings.cut_off(block)
        for (index, number, prompt, answer), chance in zip(block, chances, strict=True):
            if is_brief_usual and len(words_in(answer)) <= FEW_WORDS:
                continue
            # A number, or a word from the prompt, is a whole answer however short it is.
            if chance > fit.flag_above and not answer.isdigit() and answer not in prompt.split():
                reason = "The answer stops where the data's other answers would go on."
                found.add(index, "cut_off", reason, chance, chance > fit.safe_above, turn=number)
                suspects.add(index)
    one_kind = found.spare_if_intended("cut_off", np.array(sorted(suspects), np.int64))
    found.withdraw("cut_off", one_kind)
    found.note(
        "cut_off",
        "Free text is compared with how the other answers end. A cut at the end of a sentence or "
        "of a line of code can pass for an ending.",
    )


class _Endings:
    """Learns how answers end, against the same answers cut at a random place."""

    def __init__(self, words: Words, known: list[Turn]) -> None:
        rows = np.unique([turn.row_index for turn in known])
        uses = words.present(PROMPT, rows).sum(0) + words.present(ANSWER, rows).sum(0)
        self._usual_words = {words.vocabulary[word] for word in np.flatnonzero(uses >= 3)}
        generator = np.random.default_rng(0)
        decoys = [turn._replace(answer=_cut(turn.answer, generator)) for turn in known]
        both = self._features(known + decoys)
        self._columns = np.unique(both.indices)
        both = both[:, self._columns]
        is_whole, folds = np.repeat([1, 0], len(known)), np.tile(_folds_of(known), 2)
        is_used = np.ones(len(folds), bool)
        # Cuts of one form, such as by half, would teach the first round that they are an ending.
        is_open = _left_open(known, decoys)
        is_used[: len(known)] = ~is_open
        usual_share = _USUAL_SHARE_IF_MARKED if is_open.any() else _USUAL_SHARE
        for _ in range(_ROUNDS):  # a later round does not take the likely cuts for endings
            self._models = [
                LogisticRegression(C=0.3, solver="liblinear", random_state=0).fit(
                    both[is_used & (folds != fold)], is_whole[is_used & (folds != fold)]
                )
                for fold in range(_FOLDS)
            ]
            real, cut = np.split(self._signals(both, folds), 2)
            self.fit = DecoyFit.of(real, cut, usual_share, is_open.mean())
            is_used[: len(known)] = self.fit.faulty(real) < _SUSPECT
            if is_used[: len(known)].mean() < 0.5:  # too few answers are left to learn from
                break

    def cut_off(self, turns: list[Turn]) -> np.ndarray:
        """Returns each answer's probability of being cut off."""
        features = self._features(turns)[:, self._columns]
        return self.fit.faulty(self._signals(features, _folds_of(turns)))

    def _signals(self, features: sparse.csr_matrix, folds: np.ndarray) -> np.ndarray:
        """Scores each answer by the model that has not seen it."""
        by_fold = np.stack([model.decision_function(features) for model in self._models])
        return by_fold[folds, np.arange(len(folds)), None]

    def _features(self, turns: list[Turn]) -> sparse.csr_matrix:
        endings = (_ending(turn.prompt, turn.answer, self._usual_words) for turn in turns)
        return FeatureHasher(2**17, input_type="string", alternate_sign=False).transform(endings)


def _left_open(known: list[Turn], decoys: list[Turn]) -> np.ndarray:
    """Marks answers without the usual closing mark, unless closed ones end in the same word."""
    ends, cut_ends = ([_shape(turn.answer[-1:]) for turn in each] for each in (known, decoys))
    counts, cut_counts = Counter(ends), Counter(cut_ends)
    marks = {end: n for end, n in counts.items() if not end.isalnum() and n > 2 * cut_counts[end]}
    is_closed = np.array([end in marks for end in ends])
    if sum(sorted(marks.values())[-2:]) < _MARKED * len(known):  # code ends in many ways
        return np.zeros(len(known), bool)
    last = ["".join(words_in(turn.answer[-32:])[-1:]) for turn in known]
    closing = {word for word in itertools.compress(last, is_closed) if not word.isdigit()}
    return ~is_closed & np.array([word not in closing for word in last])


def _folds_of(turns: list[Turn]) -> np.ndarray:
    return np.array([zlib.crc32(turn.answer.encode()) % _FOLDS for turn in turns])


def _cut(answer: str, generator: np.random.Generator) -> str:
    """A limit on tokens cuts between words, and a limit on characters anywhere."""
    start = answer[: max(1, int(len(answer) * generator.uniform(0.1, 0.95)))]
    if generator.random() < 0.5 and len(pieces := start.rsplit(maxsplit=1)) == 2:
        return pieces[0]
    return start.rstrip()


def _ending(prompt: str, answer: str, usual_words: set[str]) -> list[str]:
    """Describes an answer's end. Each feature starts with a letter of its own."""
    tail, line = answer[-32:], answer[answer.rfind("\n") + 1 :].lstrip()
    shape = _shape(tail[-24:])
    end, match = shape[-1:], _LAST_WORD.match(tail[::-1].casefold())
    word = match[0][::-1] if match else ""
    unclosed = [answer.count(left) != answer.count(right) for left, right in ("()", "[]", "{}")]
    unclosed += [answer.count(mark) % 2 == 1 for mark in ('"', "```")]
    length_ratio = ((len(answer) + 1) ** 3 * 4096 // (len(prompt) + 1) ** 3).bit_length() // 2
    return [
        *[f"a{tail[-count:]}" for count in (1, 2, 3)],
        *[f"b{shape[-count:]}" for count in (1, 2, 3, 5)],
        f"c{word}",
        "d" + " ".join(tail.casefold().split()[-2:]),
        f"e{line[:4]}",
        f"f{_shape(line[:12])[:3]}{end}",
        f"g{any(unclosed)}",
        f"h{bytes(unclosed).hex()}{end}",
        f"i{len(answer).bit_length()}{end}",
        f"j{answer[:1].isupper()}{_shape(answer[:12])[:2]}{end}",
        f"k{len(line) < len(answer)}{'. ' in answer}{end}",
        f"l{word in usual_words}{end}",
        f"m{word in usual_words}{word in prompt.casefold()}{end}",
        f"n{length_ratio}{end == 'a'}",
        # In a mix of tasks, the prompt says which endings to expect.
        f"o{prompt[:6]}{end}",
        f"p{prompt[-6:]}{end}",
        f"q{_shape(prompt[-4:])[-2:]}{end}",
    ]


def _shape(text: str) -> str:
    return _DIGITS.sub("0", _LETTERS.sub("a", text))
