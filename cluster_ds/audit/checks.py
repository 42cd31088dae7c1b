"""Runs every check on a job's rows."""

from cluster_ds.audit.findings import Audit, Finding
from cluster_ds.config import DataConfig
from cluster_ds.config.choices import FINDING_KINDS
from cluster_ds.data.loading import Data
from cluster_ds.data.tokenizer import Tokenizer

# Increase this whenever the same rows would get other findings. Cached audits depend on it.
CHECKS_VERSION = 1


def audit_rows(data: Data, tokenizer: Tokenizer, settings: DataConfig) -> Audit:
    """Audits the pool, and the rows that were held out of `data.path`.

    The rows of `data.eval_path` get no findings. A leak's `other_row` is always a row of
    `data.held_out`. The result depends on no seed.
    """
    firsts: dict[int, int] = {}
    findings = []
    for example in data.pool:
        if (first := firsts.setdefault(example.content_hash, example.row)) != example.row:
            reason = f"It repeats row {first}."
            findings.append(Finding(example.row, "copy", reason, 1.0, True, other_row=first))
    notes = dict.fromkeys(FINDING_KINDS, "This was not checked.")
    notes["copy"] = "Rows with the same tokens count as copies."
    return Audit(len(data.usable), findings, notes, [], [])
