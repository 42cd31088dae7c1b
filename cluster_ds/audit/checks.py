"""Runs every check on a job's rows."""

import numpy as np

from cluster_ds.audit.collector import Collector
from cluster_ds.audit.endings import find_cut_off, find_truncated
from cluster_ds.audit.findings import Audit
from cluster_ds.audit.labels import check_labels
from cluster_ds.audit.mismatches import find_mismatches
from cluster_ds.audit.repeats import find_conflicts, find_copies_and_leaks
from cluster_ds.audit.texts import Texts
from cluster_ds.audit.wording import find_by_wording
from cluster_ds.audit.words import ANSWER, Words
from cluster_ds.config import DataConfig
from cluster_ds.data.loading import Data
from cluster_ds.data.tokenizer import Tokenizer

# Increase this whenever the same rows would get other findings. Cached audits depend on it.
CHECKS_VERSION = 8
_PHRASE_WORDS = 4


def audit_rows(data: Data, tokenizer: Tokenizer, settings: DataConfig) -> Audit:
    """Audits the pool, and the rows that were held out of `data.path`.

    The rows of `data.eval_path` get no findings. A leak's `other_row` is always a row of
    `data.held_out`. The result depends on no seed.
    """
    return audit_texts(Texts.of(data, tokenizer, settings))


def audit_texts(texts: Texts) -> Audit:
    """The order matters: a check passes over the answers that an earlier one has explained."""
    found = Collector(texts, Words(texts))
    find_by_wording(found)
    find_truncated(found)
    is_closed = check_labels(found)
    # Cuts of a templated answer recur, as labels do.
    is_long = found.words.lengths[:, ANSWER] >= _PHRASE_WORDS
    find_cut_off(found, np.flatnonzero((~is_closed | is_long)[: texts.n_audited]))
    find_mismatches(found, texts.audited[~is_closed[texts.audited]])
    found.spare_if_intended("refusal", found.flagged("refusal"))
    found.spare_if_intended("degenerate", found.flagged("degenerate"))
    find_conflicts(found, is_closed)
    find_copies_and_leaks(found)
    return found.audit()
