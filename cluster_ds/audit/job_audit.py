"""The audit that every job runs: to drop rows, or only to say what could be dropped."""

import itertools
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from cluster_ds.audit.audit_file import (
    FINDINGS_FILE,
    SUMMARY_FILE,
    describe_findings,
    require_replaceable,
    write_audit_file,
)
from cluster_ds.audit.cache import cached_audit
from cluster_ds.audit.counts import (
    HARMFUL_SHARE,
    count_reasons,
    describe_audit,
    describe_dropped,
    format_counts,
    needs_warning,
)
from cluster_ds.audit.dropping import drop_reasons
from cluster_ds.audit.findings import Audit
from cluster_ds.audit.wiped_out import log_wiped_out
from cluster_ds.config import Config
from cluster_ds.console import log
from cluster_ds.data.examples import Examples
from cluster_ds.data.listed_rows import listed_rows
from cluster_ds.data.loading import Data, duplicate_warnings
from cluster_ds.errors import UserError, first_line
from cluster_ds.run_summary import AuditCounts
from cluster_ds.selection.plan import Plan
from cluster_ds.selection.plan_files import plan_origin
from cluster_ds.selection.pool import Pool
from cluster_ds.selection.select import select_plan

# Without `data.drop`, at most so much of the pool is audited, and as much of the held-out rows.
_SAMPLE_ROWS, _SAMPLE_TOKENS = 4000, 1_000_000


@dataclass(frozen=True)
class JobAudit:
    audit: Audit | None  # None if the job had no need of one, and has none
    rows: np.ndarray  # the rows of the pool that were audited
    dropped: dict[int, str] = field(default_factory=dict)  # each row's reason
    overruled: set[int] = field(default_factory=set)
    seconds: float = 0  # that the audit for `data.drop` took, or would have without the cache

    def applied_to(self, pool: Pool) -> Pool:
        return replace(pool, dropped=self.dropped)

    def select(self, config: Config, pool: Pool) -> Plan:
        """Is `select_plan` on the rows that are left, and counts the audit's time too."""
        pool = self.applied_to(pool)
        plan = select_plan(config, pool)
        seconds = (plan.seconds or 0) + self.seconds
        return replace(plan, origin=plan_origin(config, pool), seconds=seconds)

    def save(self, folder: Path, config: Config, pool: Pool) -> None:
        """Writes the findings that rows were dropped for, beside their plan. Call it on rank 0."""
        require_replaceable(folder)
        for name in FINDINGS_FILE, SUMMARY_FILE:  # those of an earlier start with other keys
            (folder / name).unlink(missing_ok=True)
        if self.audit and config.data.drop_kinds:
            lines = describe_findings(self.audit, pool.data, pool.tokenizer, config.data)
            write_audit_file(folder, self.audit, lines)

    def counts(self, plan: Plan | None) -> AuditCounts | None:
        if self.audit is None:
            return None
        kept = self.rows[np.isin(self.rows, plan.kept_rows if plan else [])]
        is_in_pool = np.isin([finding.row for finding in self.audit.findings], self.rows)
        found = list(itertools.compress(self.audit.findings, is_in_pool))
        settled = self.overruled.union(self.dropped)
        safe = [finding for finding in found if finding.safe and finding.row not in settled]
        harmful = {finding.row for finding in safe if finding.kind != "copy"}
        return {
            "rows": len(self.rows),
            "found": count_reasons(kind for _, kind in {(f.row, f.kind) for f in found}),
            "safe": len({finding.row for finding in safe}),
            "harmful": len(harmful),
            "kept": len(kept),
            "harmful_kept": int(np.isin(list(harmful), kept).sum()),
        }

    def log_counts(self, config: Config, plan: Plan) -> AuditCounts | None:
        """Logs what the audit found, and returns its counts."""
        if counts := self.counts(plan):
            say = log.warning if needs_warning(counts) else log.info
            say(describe_audit(counts, len(plan.rows), config))
        return counts


def audit_job(config: Config, pool: Pool) -> JobAudit:
    """Audits on rank 0, and decides what is dropped. Every worker must call this."""
    if config.selection.plan and config.data.drops_rows:  # the job that made the plan has done so
        return JobAudit(None, pool.examples.rows)
    with pool.clock("audit" if config.data.drop_kinds else "report"):
        return pool.workers.on_main(lambda: _audit_and_drop(config, pool))


def _audit_and_drop(config: Config, pool: Pool) -> JobAudit:
    settings, data, clock = config.data, pool.data, pool.clock
    audited = data if settings.drop_kinds else _sample(data)
    start, audit = clock.elapsed_with_cached(), None
    try:
        audit = cached_audit(config, audited, pool.tokenizer, clock)
    except Exception as error:
        if settings.drop_kinds:
            raise
        log.warning(f"The rows could not be audited ({first_line(error)}). The job goes on.")
    seconds = clock.elapsed_with_cached() - start if settings.drop_kinds else 0
    for warning in audit.warnings if audit else ():
        log.warning(warning)
    if not settings.drops_rows:
        return JobAudit(audit, audited.pool.rows)

    reasons = drop_reasons(audit, data, settings)
    is_dropped = reasons.astype(bool)
    if is_dropped.all():
        raise UserError(
            f"Every row of the pool would be dropped ({format_counts(count_reasons(reasons))}). "
            "Name less in data.drop or data.drop_rows, or keep some rows with data.keep_rows."
        )
    log.info(describe_dropped(int(is_dropped.sum()), len(reasons), count_reasons(reasons)))
    log_wiped_out(audit if audited is data else None, reasons, data, pool.tokenizer)
    for warning in duplicate_warnings(data.with_pool(~is_dropped)):
        log.warning(warning)
    if audit and settings.drop_kinds and not data.eval_report:
        _warn_of_held_out_faults(audit, count_reasons(reasons).keys(), data.held_out)
    dropped = dict(zip(data.pool.rows[is_dropped].tolist(), reasons[is_dropped], strict=True))
    return JobAudit(audit, audited.pool.rows, dropped, listed_rows(settings, "keep_rows"), seconds)


def _warn_of_held_out_faults(audit: Audit, dropped: Collection[str], held_out: Examples) -> None:
    """Rows held out of a dirty file are as dirty, and reward a model that has learnt the faults."""
    faults = (f.row for f in audit.findings if f.kind in dropped and f.kind not in ("copy", "leak"))
    count = np.isin(held_out.rows, list(faults)).sum()
    if count > max(1, HARMFUL_SHARE * len(held_out)):
        log.warning(
            f"{count:,} of the {len(held_out):,} held-out rows are flagged too, and stay. If they "
            "are faulty, held-out loss favours a model that has learnt such faults. To measure "
            "what dropping does, give sound rows as data.eval_path."
        )


def _sample(data: Data) -> Data:
    """Returns `data` itself if its pool is small, and otherwise a sample that no seed changes."""

    def draw(examples: Examples) -> np.ndarray:
        order = np.random.default_rng(0).permutation(len(examples))[:_SAMPLE_ROWS]
        fitting = examples.lengths[order].cumsum().searchsorted(_SAMPLE_TOKENS, side="right")
        return np.isin(np.arange(len(examples)), order[: max(1, fitting)])

    in_pool, held = draw(data.pool), draw(data.held_out)
    if in_pool.all():
        return data
    data, held_out = data.with_pool(in_pool), data.held_out.take(held)
    used = data.pool.rows if data.eval_report else np.append(data.pool.rows, held_out.rows)
    return replace(
        data,
        usable=data.usable.take(np.isin(data.usable.rows, used)),
        held_out=held_out,
        held_out_origins=data.held_out_origins.filter(held),
    )
