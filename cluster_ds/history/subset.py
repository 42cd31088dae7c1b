"""`cluster-ds subset`: writes a run's rows as JSON Lines, for another trainer."""

import itertools
import math
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from cluster_ds.config.command_schema import SubsetConfig
from cluster_ds.config.validation import check_settings
from cluster_ds.console import log, printable
from cluster_ds.data.row_contents import ReadRow, read_rows
from cluster_ds.data.row_records import HELD_OUT, UNKNOWN
from cluster_ds.data.rows.conversation import Conversation
from cluster_ds.data.rows.raw_row import to_json
from cluster_ds.data.source_rows import SourceRows
from cluster_ds.data.templates.chat import merge_input
from cluster_ds.errors import UserError
from cluster_ds.files import atomic_write
from cluster_ds.history.run_rows import RunRows
from cluster_ds.run_dir.subset import with_columns

Line = tuple[str, ReadRow, dict[str, Any]]  # its file, the row, and the columns to add


def subset(settings: SubsetConfig, shared: dict[str, Any]) -> None:
    check_settings(settings, shared)
    if not settings.run:
        raise UserError("Name the run whose rows to write: cluster-ds subset run=DIR")
    rows = RunRows.open(settings.run, shared)
    folder = Path(settings.output_dir or rows.run.path / "subset").expanduser()
    if folder.exists() and not (folder.is_dir() and not any(folder.iterdir())):
        raise UserError(f"{folder} is not empty. Remove it, or choose another output_dir.")
    times = _times(rows, settings.epochs)
    try:
        with atomic_write(folder) as tmp:
            tmp.mkdir()
            counts = _write(_lines(rows, times), tmp, settings.format == "messages")
    except OSError as error:
        raise UserError(f"{folder} cannot be written: {error.strerror}. Set output_dir.") from None
    for name, count in sorted(counts.items(), reverse=True):
        print(printable(f"{folder / name}: {count:,} rows"))
    _warn_of_differences(rows, times)


def _times(rows: RunRows, epochs: int | None) -> np.ndarray:
    """Returns how often each row is trained on, in the run's steps or else in `epochs`."""
    summary = rows.run.summary
    if not summary.is_finished:
        raise UserError(f"{rows.run.path} has not finished. Let it finish first.")
    if summary.steps and not epochs:
        if rows.times.sum() < summary.rows_trained:
            raise UserError(f"{rows.run.folder.metrics} is damaged. Restore it, or give epochs=N.")
        return rows.times
    from cluster_ds.selection.plan import Epochs
    from cluster_ds.selection.plan_files import load_plan

    plan, times = load_plan(rows.run.path), np.zeros(len(rows.records), np.int64)
    for clusters in itertools.islice(
        Epochs(plan), epochs or math.ceil(rows.run.config.train.epochs or 1)
    ):
        times[plan.rows[np.concatenate(clusters)]] += 1
    return times


def _lines(rows: RunRows, times: np.ndarray) -> Iterator[Line]:
    is_held, clusters = rows.records.are(HELD_OUT), rows.by_row("cluster", -1)
    weights, missing = rows.by_row("weight", 0), int(((times > 0) | is_held).sum())
    for number, row in rows.read():
        if number is None or not (times[number] or is_held[number]):
            continue
        missing -= 1
        record = rows.records[number]
        added = {"row": number, "source": record["source"], "source_row": record["source_row"]}
        added |= {"cluster": int(clusters[number]), "weight": float(weights[number])}
        yield "held_out" if is_held[number] else "train", row, added | {"times": int(times[number])}
    if missing:
        raise UserError(
            f"data.path no longer has {missing:,} of the run's rows. Give the earlier file as "
            "data.path."
        )
    if rows.data.eval_path:
        for number, row in enumerate(read_rows(SourceRows(rows.data, held_out=True))):
            if row.parsed.content and not row.parsed.is_bad:
                added = {"row": number, "source": row.source, "source_row": row.source_row}
                yield "held_out", row, added | {"cluster": -1, "weight": 0.0, "times": 0}


def _write(lines: Iterator[Line], folder: Path, as_messages: bool) -> Counter[str]:
    """Sources with other columns get files of their own, since a table has one schema."""
    counts: Counter[str] = Counter()
    files: dict[str, TextIO] = {}
    layouts: dict[frozenset[str], int] = {}
    layout_of: dict[str, int] = {}
    with ExitStack() as stack:
        for part, row, added in lines:
            if as_messages:
                name, columns = f"{part}.jsonl", _as_messages(row)
            else:
                columns = row.record.columns
                if row.source not in layout_of:
                    layout_of[row.source] = layouts.setdefault(frozenset(columns), len(layouts))
                layout = layout_of[row.source]
                name = f"{part}-{layout + 1}.jsonl" if layout else f"{part}.jsonl"
            if name not in files:
                opened = (folder / name).open("w", encoding="utf-8", errors="backslashreplace")
                files[name] = stack.enter_context(opened)
            files[name].write(to_json(with_columns(columns, added)) + "\n")
            counts[name] += 1
    if len(layouts) > 1:
        log.warning(
            f"The sources have {len(layouts)} layouts of columns, and each has files of its own. "
            "format=messages gives one."
        )
    return counts


def _as_messages(row: ReadRow) -> dict[str, Any]:
    """Every row has the same columns, and `tools` is JSON text, so that a table can hold them."""
    if not isinstance(content := row.parsed.content, Conversation):
        raise UserError(
            f"{row.record.location} is plain text or token ids, and so has no messages. Leave "
            "format=messages out."
        )
    messages = [dict(message) for message in merge_input(content).messages]
    for index, message in enumerate(messages):
        if message["role"] == "assistant" and index not in content.trained:
            message["weight"] = 0
    tools = to_json(content.tools) if content.tools else None
    columns = {"messages": messages, "tools": tools, "category": row.parsed.category}
    return columns | ({"chat_template_kwargs": content.variables} if content.variables else {})


def _warn_of_differences(rows: RunRows, times: np.ndarray) -> None:
    if rows.records.are(UNKNOWN).any() and not rows.data.eval_path:
        log.warning("The run's release did not record its held-out rows, so they are not written.")
    if len(np.unique(times[times > 0])) > 1:
        log.info("Each row is written once. Its `times` says how often the run trains on it.")
    weights = rows.by_row("weight", 0)[times > 0]
    if np.ptp(weights) > 0 and not (rows.run.overview or {}).get("interleaved"):
        log.warning(
            "The clusters have different weights, which restore the data's proportions. A trainer "
            "that ignores the `weight` column trains on the clusters in equal shares."
        )
