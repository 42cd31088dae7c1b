"""Says so when dropping takes away something that the user may have meant to teach."""

from collections import Counter
from collections.abc import Iterable

import numpy as np

from cluster_ds.audit.findings import Audit
from cluster_ds.console import log
from cluster_ds.data.examples import Example
from cluster_ds.data.loading import Data
from cluster_ds.data.origins import label_codes
from cluster_ds.data.tokenizer import Tokenizer

_BAD_ANSWERS = {"refusal", "cut_off", "degenerate"}
_MIN_ROWS = 3  # an answer that fewer rows have is taken for free text, and not for a label
_NAMED, _NAME_CHARACTERS = 3, 60
_HOW_TO_KEEP = "give data.keep_rows their numbers, or a file with their lines of audit.jsonl"


def log_wiped_out(
    audit: Audit | None, reasons: np.ndarray, data: Data, tokenizer: Tokenizer
) -> None:
    """Logs the refusals that `reasons` drops, and each answer or group that loses most rows."""
    findings = audit.findings if audit else []
    rows, is_dropped = data.pool.rows, reasons.astype(bool)

    def has(wanted: Iterable[int]) -> np.ndarray:
        return np.isin(rows, list(wanted))

    is_refusal = has(f.row for f in findings if f.kind == "refusal")
    if lost := int((is_refusal & is_dropped).sum()):
        is_safe = has(f.row for f in findings if f.safe)
        is_grave = lost == is_refusal.sum() or (is_refusal & is_dropped & ~is_safe).any()
        share = f"{lost:,} of the pool's {is_refusal.sum():,} refusals"
        (log.warning if is_grave else log.info)(
            f"Dropping takes {share if is_refusal.sum() > 1 else 'the only refusal'}. If the model "
            f"should learn to refuse such prompts, {_HOW_TO_KEEP}."
        )

    is_counted = reasons != "copy"  # what a copy teaches stays, with the row that it repeats
    if not (is_dropped & is_counted).any():
        return
    losses = []
    for column in "category", "source":
        codes, names = label_codes(data.origins[column])
        totals = np.bincount(codes[is_counted], minlength=len(names))
        counts = np.bincount(codes[is_counted & is_dropped], minlength=len(names))
        for name, count, total in zip(names, counts, totals, strict=True):
            if name and 2 * count > total >= _MIN_ROWS:
                losses.append((count, total, f"the {column} {name[-_NAME_CHARACTERS:]!r}"))

    is_counted &= ~has(f.row for f in findings if f.kind in _BAD_ANSWERS)
    labels = _answers(data.pool.take(has(f.row for f in findings if f.likelier is not None)))
    lost_answers = _answers(data.pool.take(is_counted & is_dropped))
    every_answer = _answers(data.pool.take(is_counted), lost_answers) if lost_answers else {}
    likelier = {f.likelier for f in findings if f.likelier}
    spellings = {tuple(text.casefold().split()) for text in likelier}
    for answer, count in lost_answers.items():
        total = every_answer[answer]
        if 2 * count > total and (total >= _MIN_ROWS or answer in labels):
            ids = np.frombuffer(answer, data.pool.input_ids.dtype).tolist()
            text = tokenizer.backend.decode(ids, skip_special_tokens=True).strip()
            if text not in likelier and tuple(text.casefold().split()) in spellings:
                continue  # the label stays, in its usual spelling
            losses.append((count, total, f"the answer {text[:_NAME_CHARACTERS]!r}"))
    if losses:
        named = [f"{n:,} of {of:,} with {name}" for n, of, name in sorted(losses, reverse=True)]
        more = f"; and so for {len(named) - _NAMED:,} more" if len(named) > _NAMED else ""
        log.warning(
            f"Dropping takes most rows of a kind, so the model may not learn it: "
            f"{'; '.join(named[:_NAMED])}{more}. If those rows are right, {_HOW_TO_KEEP}."
        )


def _answers(examples: Iterable[Example], only: Counter[bytes] | None = None) -> Counter[bytes]:
    """Counts the rows that have each answer, which is given as its tokens."""
    counts: Counter[bytes] = Counter()
    for example in examples:
        answers = {example.input_ids[span].tobytes() for span in example.responses}
        counts.update(answers if only is None else filter(only.__contains__, answers))
    return counts
