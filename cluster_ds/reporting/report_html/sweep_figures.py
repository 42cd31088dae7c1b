"""A sweep's plots. A colour stands for a selection method, in every one of them."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from cluster_ds.config.choices import METHODS
from cluster_ds.reporting.comparability import LOSS
from cluster_ds.reporting.report_html.comparison import Entry
from cluster_ds.reporting.report_html.decision import Decision
from cluster_ds.reporting.report_html.figures import Figure, as_text, colour, figure

_AXES = {
    "r": "r",
    "budget": "budget",
    "budget_tokens": "budget in tokens",
    "selection.alpha": "α",
    "selection.k": "K",
}
_OF_CONTROLS = {"full": "#000000", "random": "#868e96"}
_FEWEST_FOR_TREND = 4
_MOST_JOINED = 6  # more lines than these would hide the points


class Point(NamedTuple):
    entry: Entry
    x: float
    y: float
    deviation: float | None


def method_colour(method: str) -> str:
    others = [name for name in METHODS if name not in _OF_CONTROLS]
    if method in others:
        index = others.index(method)
        return colour(index if index < 6 else index + 1)  # the seventh is black
    return _OF_CONTROLS.get(method, colour(len(METHODS)))


def quality_figures(
    entries: Sequence[Entry], metrics: Sequence[str], decision: Decision
) -> dict[str, Figure]:
    """Plots each metric against the tokens trained, and against the time."""
    figures = {}
    for metric in metrics:
        measured = [entry for entry in entries if {metric, "total"} <= entry.values.keys()]
        for title, cost in ("tokens trained", _tokens), ("seconds, selection included", _seconds):
            points = [_point(entry, cost(entry), metric, decision) for entry in measured]
            traces = [*_all_rows_lines(points), *_random_line(points), *_markers(points)]
            chosen = [p for p in points if decision.choice and p.entry is decision.choice.entry]
            drawn = figure([*traces, *map(_ring, chosen)], title, metric, showlegend=True)
            figures[f"{metric.capitalize()} by {title.partition(',')[0]}"] = drawn
    return figures


def sensitivity_figures(entries: Sequence[Entry], metrics: Sequence[str]) -> dict[str, Figure]:
    figures = {}
    for metric in metrics:
        measured = [entry for entry in entries if metric in entry.values]
        for axis, title in _AXES.items():
            lines = _lines_along(measured, axis, metric)
            name = metric
            if "." in axis and (trend := _trend(lines)):  # α and K also change the size
                name = f"{metric} at equal tokens"
                lines = [[p._replace(y=p.y - trend[p.entry]) for p in line] for line in lines]
            if points := [point for line in lines for point in line]:
                joined = [_line(line) for line in lines] if len(lines) <= _MOST_JOINED else []
                ticks = {"tickvals": sorted({point.x for point in points})}
                drawn = figure(
                    [*joined, *_markers(points)], title, name, xaxis=ticks, showlegend=True
                )
                figures[f"{name.capitalize()} by {title}"] = drawn
    return figures


def _tokens(entry: Entry) -> float:
    return entry.tokens_trained


def _seconds(entry: Entry) -> float:
    return entry.values["total"].mean


def _point(entry: Entry, x: float, metric: str, decision: Decision) -> Point:
    """Runs that held out other rows are drawn by their loss on the rows that they share."""
    if metric == LOSS and 0 < decision.rows < decision.held_out and entry in decision.by_entry:
        return Point(entry, x, decision.by_entry[entry].loss, None)
    return Point(entry, x, *entry.values[metric])


def _lines_along(entries: Sequence[Entry], axis: str, metric: str) -> list[list[Point]]:
    """A line has the entries that differ only in the setting `axis`."""
    lines: dict[str, list[Point]] = {}
    for entry in entries:
        settings = {entry.budget[0]: entry.budget[1], **entry.settings}
        if axis in settings:
            point = Point(entry, settings.pop(axis), *entry.values[metric])
            lines.setdefault(repr((entry.method, settings, entry.versions)), []).append(point)
    return [sorted(line, key=lambda point: point.x) for line in lines.values() if len(line) > 1]


def _trend(lines: list[list[Point]]) -> dict[Entry, float] | None:
    """Returns what each entry's size alone adds to its value, by a line in log tokens."""
    points = [point for line in lines for point in line]
    if len(points) < _FEWEST_FOR_TREND or not all(point.entry.tokens_trained for point in points):
        return None
    sizes = np.log([point.entry.tokens_trained for point in points])
    if np.ptp(sizes) < np.log(1.1):
        return None
    slope, _ = np.polyfit(sizes, [point.y for point in points], 1)
    added = slope * (sizes - sizes.mean())
    return {point.entry: float(value) for point, value in zip(points, added, strict=True)}


def _markers(points: Sequence[Point]) -> Iterator[dict[str, Any]]:
    for method in dict.fromkeys(point.entry.method for point in points):
        own = [point for point in points if point.entry.method == method]
        yield {
            **_trace(own, "markers"),
            "name": "all rows" if method == "full" else as_text(method),
            "marker": {"color": method_colour(method), "size": 9 if len(points) < 20 else 7},
            "error_y": {"array": [p.deviation or 0 for p in own], "thickness": 1, "width": 0},
            "hoverinfo": "text+y",
            "hovertext": [as_text(f"{p.entry.name}, {p.entry.budget_label}") for p in own],
        }


def _line(points: Sequence[Point], dash: str = "solid") -> dict[str, Any]:
    style = {"color": method_colour(points[0].entry.method), "width": 1.2, "dash": dash}
    return {**_trace(points, "lines"), "line": style, "showlegend": False, "hoverinfo": "skip"}


def _all_rows_lines(points: Sequence[Point]) -> Iterator[dict[str, Any]]:
    """A run on all rows is a level across the plot."""
    if whole := [point for point in points if point.entry.method == "full"][:1]:
        ends = min(p.x for p in points), max(p.x for p in points)
        yield _line([whole[0]._replace(x=x) for x in ends], "dash")


def _random_line(points: Sequence[Point]) -> Iterator[dict[str, Any]]:
    """Random subsets are joined if they lie along one curve, which ends at all rows."""
    drawn = [point for point in points if point.entry.method == "random"]
    sizing = {key for key in _AXES if "." in key}
    others = {repr([kv for kv in p.entry.settings.items() if kv[0] not in sizing]) for p in drawn}
    if len(drawn) > 1 and len(others) == 1:
        yield _line(sorted(drawn, key=lambda point: point.x), "dot")


def _ring(point: Point) -> dict[str, Any]:
    marker = {"size": 18, "symbol": "circle-open", "color": method_colour(point.entry.method)}
    return {**_trace([point], "markers"), "name": "chosen", "marker": marker, "hoverinfo": "skip"}


def _trace(points: Sequence[Point], mode: str) -> dict[str, Any]:
    return {"type": "scatter", "mode": mode, "x": [p.x for p in points], "y": [p.y for p in points]}
