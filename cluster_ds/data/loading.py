"""Loads a job's data: the pool to select from, and the held-out rows."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from cluster_ds.config import Config, DataConfig
from cluster_ds.console import log
from cluster_ds.data.examples import Examples
from cluster_ds.data.mixing import describe_mix, split_rows
from cluster_ds.data.read_report import TOKENISATION, ReadReport
from cluster_ds.data.row_records import (
    HELD_OUT,
    POOL,
    SKIPPED,
    STATES,
    UNUSED,
    RowRecords,
    trained_before,
)
from cluster_ds.data.rows.schemas import require_named_columns
from cluster_ds.data.serving import has_prompts
from cluster_ds.data.token_cache import TokenisedRows
from cluster_ds.data.tokenising import tokenise
from cluster_ds.data.tokenizer import Tokenizer
from cluster_ds.distributed.workers import Workers
from cluster_ds.errors import UserError

_SOURCES_LISTED, _COLUMNS_LISTED = 10, 20
_TEMPLATE_FIX = "See the warnings above, or choose another data.template, such as plain"
_MANY_HELD_OUT = 100_000
_ORIGIN_COLUMNS = ["source", "source_row", "category"]


@dataclass(frozen=True)
class Data:
    usable: Examples  # the rows of data.path that are used, held out or not
    pool: Examples  # what selection chooses from
    origins: pa.Table  # for each row of the pool: source, source_row, category
    held_out: Examples
    held_out_origins: pa.Table
    pool_hashes: np.ndarray  # of each row, by which its duplicates are known
    held_out_hashes: np.ndarray
    report: ReadReport
    eval_report: ReadReport | None  # None without data.eval_path
    mix: list[str]  # what data.weights takes from each path, in words
    context_length: int | None  # the model's
    tokenised: TokenisedRows  # every row of data.path that was not skipped
    held_out_contents: np.ndarray  # see row_contents.py
    held_out_trained: np.ndarray  # bool: whether a run that this job goes on from trained on it
    token_entries: tuple[str, ...] = ()  # hashes of the files, the template and the tokenizer

    @property
    def reports(self) -> dict[str, ReadReport]:
        """The reports by the key that names their rows."""
        reports = {"data.path": self.report, "data.eval_path": self.eval_report}
        return {key: report for key, report in reports.items() if report}

    @cached_property
    def held_out_in_pool(self) -> int:
        """How many held-out rows have a duplicate in the pool, or were trained on before."""
        return int((np.isin(self.held_out_hashes, self.pool_hashes) | self.held_out_trained).sum())

    def records(self) -> RowRecords:
        read, rows = self.tokenised, self.tokenised.examples.rows
        states = np.full(len(read.contents), STATES.index(SKIPPED), np.int8)
        states[rows] = STATES.index(UNUSED)
        states[self.pool.rows] = STATES.index(POOL)
        if not self.eval_report:
            states[self.held_out.rows] = STATES.index(HELD_OUT)
        positions = np.full(len(states), -1)
        positions[rows] = np.arange(len(rows))
        categories = read.index["category"].take(pa.array(positions, mask=positions < 0))
        return RowRecords.of(self.report, read.contents, states, categories)

    @property
    def length_fix(self) -> str:
        """The advice for an error about rows that are too long, without a full stop."""
        truncations = (report.truncation for report in self.reports.values())
        return max(truncations, key=lambda each: each.longest).fix(self.context_length)

    @property
    def largest_token(self) -> int:
        return max(report.largest_token for report in self.reports.values())

    @property
    def longest_row(self) -> int:
        """The longest sequence that the model must run."""
        return max(part.longest_sequence for part in (self.pool, self.held_out))

    def with_pool(self, is_kept: np.ndarray) -> "Data":
        """Returns the data with those rows of the pool that a bool mask keeps."""
        pool, origins = self.pool.take(is_kept), self.origins.filter(is_kept)
        return replace(self, pool=pool, origins=origins, pool_hashes=self.pool_hashes[is_kept])

    def cuts(self, serious: bool) -> list[str]:
        """Says what the length limit cuts, where that is `serious` or where it is not."""
        return [
            report.truncation.describe(key, self.context_length)
            for key, report in self.reports.items()
            if report.truncation.rows_cut and report.truncation.is_serious == serious
        ]

    def summary(self) -> dict[str, Any]:
        return {
            **asdict(self.report.counts),
            "held_out": len(self.held_out),
            "held_out_in_training": self.held_out_in_pool,
            "tokenisation": TOKENISATION,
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
    """Reads the data and logs a description of it. Raises if too many rows were skipped."""
    data = read_data(config, tokenizer, workers, pool_rows)
    if not quietly:
        for line in describe_data(data):
            log.info(line)
        # A job that drops rows warns of the duplicates that are left, once it knows them.
        for warning in data.cuts(serious=True) if config.data.drops_rows else data_warnings(data):
            log.warning(warning)
    if problem := skipped_rows_problem(data, config.data.max_skipped):
        raise UserError(problem)
    return data


def read_data(
    config: Config, tokenizer: Tokenizer, workers: Workers, pool_rows: np.ndarray | None = None
) -> Data:
    """Tokenises the data, and splits it into the pool and the held-out rows.

    If `pool_rows` is given, the rows with those numbers form the pool, and no random split is
    drawn.
    """
    settings = config.data
    warn_if_above_context(settings, tokenizer.context_length)
    parts = (False, True) if settings.eval_path else (False,)
    main, *evaluation = (tokenise(config, tokenizer, workers, held_out) for held_out in parts)
    is_unused = main.report.counts.usable and not has_prompts(vars(main.report))
    if is_unused and settings.template not in ("auto", "none"):
        main.report.notices.append(
            "data.template is applied to no row, since all are plain text or token ids. It is only "
            "saved with the model. To apply it, give prompts and responses, or messages."
        )
    for part in (main, *evaluation):
        for notice in part.report.notices:
            log.warning(notice)
    require_named_columns(settings.columns, main.report.columns, config.recipe != "none")

    fraction = 0 if evaluation else settings.holdout
    contents = main.contents[main.examples.rows]
    in_pool, held = split_rows(main.report, settings, fraction, contents)
    used = in_pool | held
    if pool_rows is not None:
        in_pool = np.isin(main.examples.rows, pool_rows)
        held, used = used & ~in_pool & bool(fraction), used | in_pool
    trained = np.empty(0, np.uint64)
    if evaluation or (fraction and settings.holdout_by == "content"):
        trained = workers.on_main(lambda: trained_before(config))
    if (known := held & np.isin(contents, trained)).any():
        held = held & ~known
        in_pool = in_pool | known if pool_rows is None else in_pool
        _say_what_is_not_held_out(int(known.sum()), int(held.sum()))
    if pool_rows is None and held.sum() > _MANY_HELD_OUT:
        enough = f"{_MANY_HELD_OUT / 10 / used.sum():.1g}"
        log.warning(
            f"data.holdout={fraction} holds out {held.sum():,} rows, and every evaluation runs the "
            f"model on all of them. data.holdout={enough} leaves enough to measure a loss."
        )
    held_out = evaluation[0].examples if evaluation else main.examples.take(held)
    held_out_index = evaluation[0].index if evaluation else main.index.filter(pa.array(held))
    held_out_contents = (evaluation[0] if evaluation else main).contents[held_out.rows]
    return Data(
        usable=main.examples if used.all() else main.examples.take(used),
        pool=main.examples.take(in_pool),
        origins=main.index.select(_ORIGIN_COLUMNS).filter(pa.array(in_pool)),
        held_out=held_out,
        held_out_origins=held_out_index.select(_ORIGIN_COLUMNS),
        pool_hashes=main.row_hashes[in_pool],
        held_out_hashes=held_out_index["digest"].to_numpy(),
        report=main.report,
        eval_report=evaluation[0].report if evaluation else None,
        mix=describe_mix(main.report, settings, used) if settings.weights else [],
        context_length=tokenizer.context_length,
        tokenised=main,
        held_out_contents=held_out_contents,
        held_out_trained=np.isin(held_out_contents, trained),
        token_entries=tuple(name for part in (main, *evaluation) for name in part.entries),
    )


def _say_what_is_not_held_out(known: int, left: int) -> None:
    text = f"model.name was trained on {known:,} of the rows drawn to be held out, so they are not."
    if left:
        log.info(text)
    else:
        log.warning(f"{text} None is left to judge the model by. Give some as data.eval_path.")


def warn_if_above_context(config: DataConfig, context_length: int | None) -> None:
    if config.max_length and context_length and config.max_length > context_length:
        log.warning(
            f"data.max_length={config.max_length} is above the model's context; using "
            f"{context_length}."
        )


def describe_data(data: Data) -> list[str]:
    lines = []
    for label, report in zip(("Data", "Held-out data"), data.reports.values(), strict=False):
        lines.append(f"{label}: {report.counts}. Template: {report.template}.")
        lines += map(_describe_source, report.sources[:_SOURCES_LISTED])
        if (more := len(report.sources) - _SOURCES_LISTED) > 0:
            lines.append(f"  and {more:,} more files")
    return [
        *lines,
        *data.cuts(serious=False),
        *data.mix,
        f"{len(data.pool):,} rows to select from; {len(data.held_out):,} held out, "
        f"{data.held_out_in_pool:,} of which also occur in training.",
    ]


def _describe_source(source: dict[str, Any]) -> str:
    line = f"  {source['name']}: {source['usable']:,} rows, {'; '.join(source['shapes'])}"
    if unused := source["unused"]:
        line += f"; not used: {', '.join(unused[:_COLUMNS_LISTED])}"
    if (more := len(unused) - _COLUMNS_LISTED) > 0:
        line += f" and {more:,} more"
    return line


def data_warnings(data: Data) -> list[str]:
    """Returns what is wrong with the rows as a whole, short of stopping a job."""
    return [*data.cuts(serious=True), *duplicate_warnings(data)]


def duplicate_warnings(data: Data) -> Iterator[str]:
    if count := data.held_out_in_pool:
        yield (
            f"{count:,} of the {len(data.held_out):,} held-out rows also occur in training, so "
            "held-out loss will look better than it is."
        )


def skipped_rows_problem(data: Data, max_skipped: float) -> str | None:
    """Returns an error message if no row is usable, or more than `max_skipped` were lost.

    `max_skipped` is a fraction of the rows that the user wants to train on.
    """
    for key, report in data.reports.items():
        counts = report.counts
        if counts.usable and counts.lost <= max_skipped * (counts.usable + counts.lost):
            continue
        fix = fix_for_skipped(report, data.context_length)
        anyway = ", or go on with data.max_skipped=1" if counts.usable else ""
        return f"Too many rows of {key} would be lost: {counts}. {fix}{anyway}."
    return None


def fix_for_skipped(report: ReadReport, context_length: int | None) -> str:
    """Returns the advice for the most frequent reason that rows were lost, without a full stop."""
    counts = report.counts
    if not counts.lost:
        return "Check data.columns.verdict"
    _, fix = max(
        (counts.skipped_empty, "Check data.columns.*"),
        (counts.skipped_no_response, report.truncation.fix(context_length)),
        (counts.skipped_by_template + counts.skipped_incomplete, _TEMPLATE_FIX),
    )
    return fix
