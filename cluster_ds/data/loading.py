"""A job's data: the pool to select from, and the rows held out."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from cluster_ds.config import Config
from cluster_ds.console import log
from cluster_ds.data.examples import Examples
from cluster_ds.data.preprocess import Preprocessor, SourceRows
from cluster_ds.data.rows.schemas import require_named_columns
from cluster_ds.data.token_cache import ReadReport, TokenCacheEntry
from cluster_ds.data.tokenizer import Tokenizer
from cluster_ds.distributed.workers import Workers
from cluster_ds.errors import UserError

_SOURCES_LISTED = 10
_ORIGINS = ["source", "source_row", "category"]


@dataclass(frozen=True)
class Data:
    usable: Examples  # all of data.path's
    pool: Examples  # what selection chooses from
    origins: pa.Table  # for each row of the pool: source, source_row, category
    held_out: Examples
    held_out_origins: pa.Table
    held_out_in_pool: int
    report: ReadReport
    eval_report: ReadReport | None

    @property
    def largest_token(self) -> int:
        return max(report.largest_token for report in (self.report, self.eval_report) if report)

    @property
    def longest_row(self) -> int:
        return int(max(part.lengths.max(initial=0) for part in (self.pool, self.held_out)))

    def summary(self) -> dict[str, Any]:
        return {
            **asdict(self.report.counts),
            "held_out": len(self.held_out),
            "held_out_in_training": self.held_out_in_pool,
            "template": self.report.template,
            "prompt": self.report.prompt,
            "template_text": self.report.template_text,
            "sources": self.report.sources,
            "eval": self.eval_report and asdict(self.eval_report.counts),
        }


def load_data(
    config: Config,
    tokenizer: Tokenizer,
    workers: Workers,
    pool_rows: np.ndarray | None = None,
    quietly: bool = False,
) -> Data:
    data = read_data(config, tokenizer, workers, pool_rows)
    for line in () if quietly else describe_data(data):
        log.info(line)
    if loss := skipped_rows_problem(data, config.data.max_skipped):
        raise UserError(loss)
    return data


def read_data(
    config: Config, tokenizer: Tokenizer, workers: Workers, pool_rows: np.ndarray | None = None
) -> Data:
    """`pool_rows` names the pool's source rows, in place of a draw of the ones to hold out."""
    settings = config.data
    parts = (False, True) if settings.eval_path else (False,)
    main, *evaluation = (tokenise(config, tokenizer, workers, held_out) for held_out in parts)
    for part in (main, *evaluation):
        for notice in part.report.notices:
            log.warning(notice)
    require_named_columns(settings.columns, main.report.columns, config.recipe != "none")

    share = 0 if evaluation else settings.holdout
    if pool_rows is None:
        pooled = ~_set_aside(len(main.examples), share, settings.holdout_seed)
    else:
        pooled = np.isin(main.examples.rows, pool_rows)
    held = ~pooled & bool(share)
    held_out = evaluation[0].examples if evaluation else main.examples.take(held)
    held_out_index = evaluation[0].index if evaluation else main.index.filter(pa.array(held))
    digests = held_out_index["digest"].to_numpy()
    return Data(
        usable=main.examples,
        pool=main.examples.take(pooled),
        origins=main.index.select(_ORIGINS).filter(pa.array(pooled)),
        held_out=held_out,
        held_out_origins=held_out_index.select(_ORIGINS),
        held_out_in_pool=int(np.isin(digests, main.row_hashes[pooled]).sum()),
        report=main.report,
        eval_report=evaluation[0].report if evaluation else None,
    )


def tokenise(
    config: Config, tokenizer: Tokenizer, workers: Workers, held_out: bool = False
) -> TokenCacheEntry:
    """`data.path`, or `data.eval_path`. The first worker does it, once, while the others wait."""

    def prepare() -> Path:
        return Preprocessor(config, tokenizer).prepare(SourceRows(config.data, held_out)).resolve()

    own = TokenCacheEntry.open(workers.on_main(prepare))
    if workers.sum(own is None):  # a node that does not share the cache is sent a copy
        copy = workers.on_main(lambda: own)
        own = own or copy
    assert own
    return own


def describe_data(data: Data) -> list[str]:
    lines = []
    for label, report in ("Data", data.report), ("Held-out data", data.eval_report):
        if report:
            lines.append(f"{label}: {report.counts}. Template: {report.template}.")
            lines += [
                f"  {source['name']}: {source['usable']:,} rows, {'; '.join(source['shapes'])}"
                for source in report.sources[:_SOURCES_LISTED]
            ]
            if (more := len(report.sources) - _SOURCES_LISTED) > 0:
                lines.append(f"  and {more:,} more files")
    overlap = f"{data.held_out_in_pool:,} of which also occur in training"
    if data.held_out_in_pool:
        overlap += ", so held-out loss will look better than it is"
    return [
        *lines,
        f"{len(data.pool):,} rows to select from; {len(data.held_out):,} held out, {overlap}.",
    ]


def skipped_rows_problem(data: Data, max_skipped: float) -> str | None:
    for key, report in ("data.path", data.report), ("data.eval_path", data.eval_report):
        if report is None:
            continue
        counts = report.counts
        if counts.usable and counts.read - counts.usable <= max_skipped * counts.read:
            continue
        _, fix = max(
            (counts.skipped_empty, "Check data.columns.*"),
            (counts.skipped_no_response, "Raise data.max_length"),
            (counts.skipped_by_template, "Set data.template=plain"),
        )
        anyway = ", or go on with data.max_skipped=1" if counts.usable else ""
        return f"Too many rows of {key} would be lost: {counts}. {fix}{anyway}."
    return None


def _set_aside(n_rows: int, share: float, seed: int) -> np.ndarray:
    count = min(max(1, round(share * n_rows)), max(0, n_rows - 1)) if share else 0
    held = np.zeros(n_rows, dtype=bool)
    held[np.random.default_rng(seed).permutation(n_rows)[:count]] = True
    return held
