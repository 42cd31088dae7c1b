"""`cluster-ds explain`: says in words what became of a row."""

import json
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from cluster_ds.config.command_schema import ExplainConfig
from cluster_ds.config.validation import check_settings
from cluster_ds.console import log, printable
from cluster_ds.data.row_contents import ReadRow
from cluster_ds.data.row_records import HELD_OUT, POOL, SKIPPED, UNUSED, trained_steps
from cluster_ds.data.rows.conversation import Conversation
from cluster_ds.errors import UserError
from cluster_ds.history.run_rows import RunRows
from cluster_ds.reporting.quoting import listed, quote
from cluster_ds.run_dir.json_files import ROW_LOSSES, read_run_json

_ROWS_SHOWN, _TURNS_SHOWN = 5, 4
_NONE = -1  # in the plan's columns
_PICKS = {
    "peripheral": "the rows farthest from its centroid",
    "core": "the rows nearest to its centroid",
    "random": "a random draw of its rows",
    "matched": "the rows whose mean is nearest to its own",
}


def explain(settings: ExplainConfig, shared: dict[str, Any]) -> None:
    check_settings(settings, shared)
    asked = [value for value in (settings.row, settings.text, settings.id) if value is not None]
    if not settings.run or len(asked) != 1:
        raise UserError(
            "Name a run and one row: cluster-ds explain run=DIR row=N, or text=WORDS, or id=VALUE."
        )
    rows = RunRows.open(settings.run, shared)
    found = _by_number(rows, settings.row) if settings.row is not None else _search(rows, settings)
    blocks = ["\n".join(_describe(rows, *each)) for each in found[:_ROWS_SHOWN]]
    if more := [number for number, _ in found[_ROWS_SHOWN:] if number is not None]:
        blocks.append(f"{len(more):,} more rows match: {listed(more)}.")
    print(printable("\n\n".join(blocks)))


def _by_number(rows: RunRows, number: int) -> list[tuple[int | None, ReadRow | None]]:
    if number >= len(rows.records):
        raise UserError(
            f"row={number} is beyond the run's rows, which end with {len(rows.records) - 1}. They "
            "are numbered from 0, over all sources."
        )
    try:
        return [(number, next((row for own, row in rows.read() if own == number), None))]
    except UserError as error:
        log.warning(f"The row's text cannot be shown. {error}")
        return [(number, None)]


def _search(rows: RunRows, settings: ExplainConfig) -> list[tuple[int | None, ReadRow | None]]:
    columns: set[str] = set()
    matches = _has_text(settings.text) if settings.text else _has_id(settings, columns)
    found: list[tuple[int | None, ReadRow | None]] = []
    for own, row in rows.read():
        if matches(row):
            found.append((own, row if len(found) < _ROWS_SHOWN else None))
    if found:
        return found
    if settings.text:
        raise UserError(f"No row of data.path has {quote(settings.text)}. Give fewer words.")
    if settings.id_column.casefold() not in map(str.casefold, columns):
        raise UserError(
            f"No row has a column {settings.id_column}. Name one of {', '.join(sorted(columns))} "
            "as id_column."
        )
    raise UserError(f"No row of data.path has {settings.id_column}={settings.id}. Check it.")


def _has_text(words: str) -> Callable[[ReadRow], bool]:
    wanted = _plain(words)
    return lambda row: any(wanted in _plain(text) for text in _strings_in(row.record.columns))


def _has_id(settings: ExplainConfig, seen: set[str]) -> Callable[[ReadRow], bool]:
    """The function adds each row's columns to `seen`."""

    def matches(row: ReadRow) -> bool:
        seen.update(columns := row.record.columns)
        values = (v for name, v in columns.items() if _plain(name) == _plain(settings.id_column))
        return any(str(value).strip() == str(settings.id).strip() for value in values)

    return matches


def _plain(text: str) -> str:
    return " ".join(text.casefold().split())


def _strings_in(value: Any) -> Iterator[str]:
    if isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _strings_in(item)
    elif value is not None:
        yield str(value)


def _describe(rows: RunRows, number: int | None, row: ReadRow | None) -> Iterator[str]:
    if number is None:
        assert row
        yield f"{row.record.location} was not among the rows that the run read."
        yield from _text_of(row)
        return
    record = rows.records[number]
    category = f", of the category {quote(record['category'], 60)}" if record["category"] else ""
    yield f"Row {number} is row {record['source_row']} of {record['source']}{category}."
    yield from _text_of(row) if row else ["  Its text is no longer in data.path."]
    if record["state"] == POOL:
        yield from _in_pool(rows, number)
    elif record["state"] == SKIPPED:
        why = f", because {record['reason']}" if record["reason"] else ""
        yield f"It was skipped{why}." + ("" if why else " `cluster-ds inspect` counts the reasons.")
        return
    elif record["state"] == HELD_OUT:
        yield f"It was held out, and so never trained on.{_loss(rows, number)}"
    elif record["state"] == UNUSED:
        yield "It was not used, since data.weights takes only a part of its source."
    else:
        yield "It was not in the pool. Its release did not record if it was held out or skipped."
    twins = np.flatnonzero(rows.records.contents == rows.records.contents[number])
    if others := [int(twin) for twin in twins if twin != number]:
        trained = [twin for twin in others if rows.times[twin]]
        ending = f" Of those, {listed(trained)} was trained on." if len(trained) == 1 else ""
        if len(trained) > 1:
            ending = f" {len(trained):,} of those were trained on."
        yield f"It is an exact copy of {_rows(others)}.{ending}"


def _text_of(row: ReadRow) -> Iterator[str]:
    content = row.parsed.content
    if not isinstance(content, Conversation):
        yield f"  {quote(' '.join(_strings_in(row.record.columns)), 200)}"
        return
    for message in content.messages[:_TURNS_SHOWN]:
        text = (
            f"{message['content']} {content.input}"
            if message["role"] == "user"
            else message["content"]
        )
        yield f"  {message['role']}: {quote(text, 200)}"
    if more := len(content.messages[_TURNS_SHOWN:]):
        yield f"  and {more:,} more turns"


def _loss(rows: RunRows, number: int) -> str:
    stored = read_run_json(rows.run.path, ROW_LOSSES) or {}
    losses = dict(zip(stored.get("rows", ()), stored.get("losses", ()), strict=True))
    return "" if losses.get(number) is None else f" Its loss is {losses[number]:.3f}."


def _in_pool(rows: RunRows, number: int) -> Iterator[str]:
    index = int(rows.plan["row"].searchsorted(number))
    own = {name: column[index] for name, column in rows.plan.items()}
    if own.get("dropped"):
        yield from _dropped(rows, number, own["dropped"])
    elif own.get("copy_of", _NONE) != _NONE:
        yield f"selection.deduplicate left it out, as a near copy of row {own['copy_of']}."
    elif own["cluster"] == _NONE:
        yield _not_a_candidate(rows)
    else:
        yield from _in_cluster(rows, own)
    yield _training(rows, number, bool(own["selected"]))


def _dropped(rows: RunRows, number: int, kinds: str) -> Iterator[str]:
    if kinds == "listed":
        yield "It was dropped before selection, because data.drop_rows lists it."
        return
    yield f"It was dropped by the audit before selection: {kinds.replace(',', ', ')}."
    with (
        suppress(OSError, ValueError),
        (rows.run.folder.selection / "audit.jsonl").open("rb") as file,
    ):
        for finding in map(json.loads, file):
            if finding["row"] == number:
                yield f"  {finding['kind']}: {finding['reason']}"


def _not_a_candidate(rows: RunRows) -> str:
    settings, reasons = rows.run.config.selection, []
    if settings.method == "target":
        reasons.append("it is not like the target, or repeats a row that is")
    if settings.pool:
        reasons.append(f"it is not in the random sample of selection.pool={settings.pool:g}")
    if settings.deduplicate and "copy_of" not in rows.plan and not reasons:
        reasons.append("it nearly repeats another row")
    because = f", because {', or '.join(reasons)}" if reasons else ""
    return f"It was no candidate for selection{because}."


def _in_cluster(rows: RunRows, own: dict[str, Any]) -> Iterator[str]:
    plan, settings = rows.plan, rows.run.config.selection
    members = plan["cluster"] == own["cluster"]
    size, kept = int(members.sum()), int(plan["selected"][members].sum())
    name = f"cluster {own['cluster']}" if plan["cluster"].max() > 0 else "the pool"
    epoch = " in the first epoch" if rows.run.summary.resample else ""
    yield (
        f"It is in {name}, of whose {size:,} rows selection={settings.method} keeps {kept:,}"
        f"{epoch}. Each has the weight {own['weight']:.3g}."
    )
    if "pick" in settings.traits.own_keys and kept < size:
        yield f"A cluster keeps {_PICKS[settings.pick]}."
    if own.get("rank", _NONE) != _NONE:
        yield f"Its rank in the order of drawing is {own['rank'] + 1:,}."
    elif np.isfinite(own.get("score", np.nan)):
        rank = 1 + int((plan["score"][members] > own["score"]).sum())
        yield f"Its score is {own['score']:.4g}, which has rank {rank:,} from the highest."
    elif np.isfinite(own["distance"]):
        rank = 1 + int((plan["distance"][members] > own["distance"]).sum())
        yield f"Its distance from the centroid has rank {rank:,}, from the farthest."


def _training(rows: RunRows, number: int, is_selected: bool) -> str:
    if steps := [step for step, drawn in trained_steps(rows.run.path) if number in drawn]:
        return f"It was trained on in {'step' if len(steps) == 1 else 'steps'} {listed(steps)}."
    summary = rows.run.summary
    if not summary.steps:
        later = " for the first epoch" if summary.resample else ""
        return (
            f"It is {'kept' if is_selected else 'not kept'}{later}. The run has trained on nothing."
        )
    if is_selected:
        return f"It was kept, but never trained on: the run ended with step {summary.steps:,}."
    return "It was never trained on."


def _rows(numbers: list[int]) -> str:
    return f"{'row' if len(numbers) == 1 else 'rows'} {listed(numbers)}"
