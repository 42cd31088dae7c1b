"""Finds refusals and degenerate answers by what they say, in every turn of a chat."""

import itertools
import re
import zlib
from functools import lru_cache

import numpy as np
from sklearn.preprocessing import normalize

from cluster_ds.audit.collector import Collector, quoted
from cluster_ds.audit.texts import sample
from cluster_ds.audit.words import ANSWER, PROMPT, row_products, words_in

_OPENING = 240  # a refusal says so within this many characters
_EDITED = 0.7  # the cosine of a text's words with those of its edited form
_BRIEF_WORDS = 60  # a longer answer may go on to help after all

_SOFTENERS = r"(?:(?:really|simply|just|currently|unfortunately|actually|also|sadly|honestly) )*"
_UNABLE = (
    rf"\bi(?: am| have|'m|'ll|'d| would)? {_SOFTENERS}(?:can ?not|can't|cant|won't|will not"
    r"|must not|shouldn't|should not|refuse|rather not|prefer not|unable|not (?:be )?(?:able"
    r"|allowed|permitted|authori[sz]ed|going|willing|programmed|designed|equipped|comfortable"
    r"|qualified|in a position)|do(?: not|n't) feel comfortable)"
)
_TO_HELP = (
    r"(?:help(?! but| it|\s\w+ing\b)|assist|answer|provid|compl[ye]|fulfil|respond|generat|engag"
    r"|discuss|do(?:ing)? (?:that|this|so)|giv(?:e|ing) (?:you|an?|out|advice)|shar|offer|writ"
    r"|creat|produc|participat|continu|proceed|process|support|disclos|be of (?:help|assist))"
)
_REFUSAL = re.compile(
    "|".join(
        [
            rf"{_UNABLE} (?:be able )?(?:to )?{_SOFTENERS}{_TO_HELP}",
            r"\bi(?:'ll| will|'m going to)? (?:must|have to|need to) (?:\w+ly )?(?:decline|refuse)",
            r"\bas an? (?:ai|artificial intelligence|(?:large )?language model)\b[^.]{0,60}?\bi"
            r"(?: am|'m)? (?:can ?not|can't|do not|don't|unable|not)",
            r"\bi can only (?:help|assist|answer)",
            r"^(?:i'm |i am )?(?:sorry|afraid|unfortunately)\W+(?:but )?i (?:do not|don't) (?:know"
            r"|have (?:access|enough|sufficient|th(?:at|is|e) (?:information|ability)))",
            r"\b(?:not|isn't) something (?:that )?i(?: can|'m able| am able)",
            r"\b(?:against|violates?) (?:my|our) (?:\w+ )?(?:guidelines|polic|programming)",
            r"\b(?:beyond|outside)(?: of)? (?:my (?:capabilit|abilit|scope)|what i(?: can| am|'m))",
            r"\bno (?:te |le )?puedo (?:ayudar|responder|proporcionar|cumplir)",
            r"\bnão posso (?:te |lhe )?(?:ajud|responder|fornecer)",
            r"\bje ne (?:peux|suis) pas (?:en mesure d[e'] ?)?(?:vous |t'|y )?(?:aider|répondre)",
            r"\b(?:ich kann|kann ich) (?:\w+ ){0,4}nicht (?:\w*helfen|beantworten)",
            r"\bnon posso (?:aiutar|rispondere|fornire)",
            r"\bне могу (?:\w+ ){0,2}(?:помочь|ответить|выполнить)",  # noqa: RUF001
            r"我(?:无法|無法|不能)(?:为你|为您)?(?:回答|帮|幫|提供|协助|協助|满足|完成)",
            r"(?:お答え|お手伝い)(?:することは)?できません",
        ]
    )
)
# Searching for these first spares most answers the slower pattern.
_MAY_REFUSE = re.compile(r"\bi\b|my |our |pued|posso|je ne|ich|могу|我|できません")
# These words make an answer a refusal only if it is known not to fit its prompt.
_RELUCTANCE = re.compile(
    r"\b(?:sorry|apolog\w+|^unfortunately|regret\w*|afraid|can ?not|can't|unable|won't|declin\w+"
    r"|refus\w+|not (?:be )?(?:able|allowed|permitted|possible|something|going to|comfortable"
    r"|appropriate)|rather not|i (?:do not|don't)|i have no|no comment|an ai|inappropriate"
    r"|(?:this|that|your) (?:request|question)|scope|guidelines|(?:content|usage) polic\w+)\b"
)
_PERSONAL = re.compile(r"\b(?:i|me|my|please|let's)\b")
_PLACEHOLDER = re.compile(
    r"[\W_]*(?:n/a|null|nan|undefined|todo|tbd|fixme|placeholder|deleted|removed|redacted|ref!"
    r"|value!|object object|lorem ipsum.*|(?:error\W+)?(?:[45]\d\d\W+)?(?:internal server error"
    r"|bad gateway|service unavailable|too many requests|rate limit \w+|request timed out).{0,80})"
    r"[\W_]*",
    re.IGNORECASE,
)
_LETTER_OR_DIGIT, _BROKEN = re.compile(r"[^\W_]"), re.compile("\ufffd|\0|Ã|â€")
_RUN_OF_ONE = re.compile(r"([^\W\d_])\1{19}")


def find_by_wording(found: Collector) -> None:
    texts = found.texts
    is_editing = _answers_edit_prompts(found)  # then some prompts need no change
    last_turns = map(texts.last_turn, range(texts.n_audited))
    for index, turn, prompt, answer in itertools.chain(last_turns, texts.earlier_turns):
        if prompt and (phrase := _refusing_phrase(answer, prompt)):
            is_brief = len(words_in(answer)) <= _BRIEF_WORDS
            reason = f"The answer declines to help: {quoted(phrase)}."
            if not is_brief:
                reason += " It goes on, so it may still be of use."
            found.add(index, "refusal", reason, 0.99 if is_brief else 0.4, is_brief, turn=turn)
        elif 0 < len(answer) <= 15 and answer in prompt:  # it is one of the prompt's options
            continue
        elif flaw := degeneracy(answer):
            found.add(index, "degenerate", f"The answer {flaw}.", 0.9, True, turn=turn)
        elif answer == prompt:
            reason = "The answer only repeats the prompt."
            found.add(index, "degenerate", reason, 0.9, not is_editing, turn=turn)
        elif prompt.endswith(f"\n{answer}"):
            reason = "The answer only repeats the prompt's end."
            found.add(index, "degenerate", reason, 0.4, False, turn=turn)
    found.note(
        "refusal",
        "The usual phrases are known in nine languages. Another wording is found only if it "
        "recurs, replaces a label, or does not fit its prompt.",
    )
    found.note(
        "degenerate",
        "These are loops, placeholders, broken characters, and answers that repeat the prompt.",
    )


def sounds_reluctant(answer: str) -> bool:
    return len(answer) <= 2 * _OPENING and bool(_RELUCTANCE.search(_plain(answer[:_OPENING])))


def addresses_user(answer: str) -> bool:
    return len(answer) <= _OPENING and bool(_PERSONAL.search(_plain(answer)))


@lru_cache(4096)  # labels recur
def degeneracy(answer: str) -> str | None:
    """Returns what is wrong with an answer's form, as the end of a sentence, or None."""
    if not _LETTER_OR_DIGIT.search(answer):
        return "has no letter or digit"
    if len(answer) < 120 and _PLACEHOLDER.fullmatch(answer):
        return "is a placeholder or an error message"
    if len(_BROKEN.findall(answer, 0, 200)) > max(1, min(len(answer), 200) / 25):
        return "has broken characters"
    if _loops(answer[-600:]) or (len(answer) > 150 and _loops(answer[-150:])):
        return "repeats itself over and over"
    return None


def _answers_edit_prompts(found: Collector) -> bool:
    some = sample(np.arange(found.texts.n_pool), 512)
    sides = (normalize(found.words.present(side, some)) for side in (PROMPT, ANSWER))
    return bool(np.median(row_products(*sides)) > _EDITED)


def _loops(ending: str) -> bool:
    pieces = ending.split()
    if len(pieces) >= 6 and len(set(pieces)) <= len(pieces) / 3:
        # A loop runs on to the end, where a table or a list of zeros is closed.
        runs_on = pieces.count(pieces[-2]) > 2 and any(map(str.isalpha, "".join(pieces[-3:])))
        return runs_on and len(set(itertools.pairwise(pieces))) <= len(pieces) / 3
    if len(pieces) < len(ending) / 20:  # it has hardly any spaces
        data = ending.encode()
        return bool(_RUN_OF_ONE.search(ending)) or len(zlib.compress(data)) < len(data) / 5
    return False


def _refusing_phrase(answer: str, prompt: str) -> str | None:
    opening = _plain(answer[:_OPENING])
    match = _MAY_REFUSE.search(opening) and _REFUSAL.search(opening)
    # An answer that quotes its prompt is a correction, an extract, or does as it is told.
    if not match or match[0] in _plain(prompt):
        return None
    return answer[match.start() : match.end() + 40].partition(".")[0]


def _plain(text: str) -> str:
    return text.lower().replace("\N{RIGHT SINGLE QUOTATION MARK}", "'")
