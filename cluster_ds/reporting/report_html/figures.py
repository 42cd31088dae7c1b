"""Builds Plotly figures as plain dictionaries, which both plotly.js and plotly.py accept."""

import html
import textwrap
from collections.abc import Sequence
from typing import Any

Figure = dict[str, Any]

# These follow the Okabe-Ito palette, which colour-blind readers can tell apart.
_COLOURS = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#8c6d31"]
_CURVE_POINTS, _CLUSTERS_IN_LEGEND = 800, 12


def colour(index: int) -> str:
    return _COLOURS[index] if index < len(_COLOURS) else f"hsl({index * 137 % 360},60%,45%)"


def as_text(text: str) -> str:
    """Escapes `text`, because Plotly interprets HTML tags and links in labels."""
    return html.escape(text, quote=False)


def figure(traces: list[dict[str, Any]], x: str, y: str, **layout: Any) -> Figure:
    def axis(title: str, name: str) -> dict[str, Any]:
        style = {"gridcolor": "#e9ecef", "zeroline": False, "automargin": True}
        return {"title": {"text": as_text(title)}, **style, **layout.pop(name, {})}

    axes = {"xaxis": axis(x, "xaxis"), "yaxis": axis(y, "yaxis")}
    style = {"margin": {"t": 10, "r": 30, "b": 45, "l": 55}, "plot_bgcolor": "white"}
    style |= {"hovermode": "closest", "hoverlabel": {"align": "left", "namelength": -1}}
    style |= {"legend": {"orientation": "h", "y": 1, "yanchor": "bottom"}}
    style |= {"modebar": {"orientation": "v"}}  # keeps the toolbar clear of the legend
    return {"data": traces, "layout": {**style, **axes, "showlegend": len(traces) > 1, **layout}}


def map_figure(points: dict[str, Any], with_text: bool = True) -> Figure:
    """Draws the plan summary's cluster map, with kept rows filled and the others hollow."""
    groups: dict[tuple[bool, int], list[int]] = {}
    for index, key in enumerate(zip(points["kept"], points["cluster"], strict=True)):
        groups.setdefault(key, []).append(index)
    k, traces = max(points["cluster"]) + 1, []
    for (kept, cluster), indices in sorted(groups.items()):  # kept rows are drawn last, on top
        status = "kept" if kept else "not kept"
        name = f"cluster {cluster}" if k > 1 else status
        marker = {
            "color": colour(cluster),
            "size": 7 if kept else 6,
            "opacity": 0.9 if kept else 0.4,
        }
        heading = f"{name}, {status}" if k > 1 else status
        traces.append(
            {
                **{"type": "scatter", "mode": "markers", "name": name, "legendgroup": name},
                **{axis: [points[axis][n] for n in indices] for axis in "xy"},
                "marker": {**marker, "symbol": "circle" if kept else "circle-open"},
                "showlegend": kept or k == 1,
                "hoverinfo": "text",
                "hovertext": [
                    _hover(f"row {points['row'][n]}: {heading}", points["text"][n] * with_text)
                    for n in indices
                ],
            }
        )
    hover = {"align": "left", "bgcolor": "white"}
    return figure(traces, *points["axes"], showlegend=k <= _CLUSTERS_IN_LEGEND, hoverlabel=hover)


def load_figure(load: list[list[int]]) -> Figure:
    """Draws the tokens of each layer's experts, as multiples of an even share."""
    heatmap = {
        "type": "heatmap",
        "z": [[round(n * len(layer) / sum(layer), 2) for n in layer] for layer in load],
        "zmin": 0,
        "colorscale": [[0, "#ffffff"], [1, colour(0)]],
        "colorbar": {"title": {"text": "× even share", "side": "right"}},
        "hovertemplate": "layer %{y}, expert %{x}: %{z} × an even share<extra></extra>",
    }
    expert, layer = ({"dtick": 1 + n // 17, "showgrid": False} for n in (len(load[0]), len(load)))
    return figure([heatmap], "expert", "layer with experts", xaxis=expert, yaxis=layer)


def _hover(heading: str, parts: list[str]) -> str:
    """`parts` are prompts and responses in turn. An arrow marks a response that has a prompt."""
    paragraphs = []
    for number, part in enumerate(parts):
        if part:
            arrow = "→ " if number % 2 and parts[number - 1] else ""
            lines = textwrap.wrap(" ".join(part.split()), 60)
            paragraphs.append(arrow + "<br>".join(map(as_text, lines)))
    return f"<b>{heading}</b><br>" + "<br>".join(paragraphs)


def curve(name: str, points: Sequence[tuple[float, float]], index: int = 0) -> dict[str, Any]:
    """Returns a line trace of (step, value) points. A long one is averaged over equal windows."""
    width = -(-len(points) // _CURVE_POINTS)
    windows = [points[start : start + width] for start in range(0, len(points), width)]
    return {
        **{"type": "scatter", "name": name, "line": {"color": colour(index), "width": 1.6}},
        "mode": "lines" if len(points) > 20 else "lines+markers",
        "x": [window[-1][0] for window in windows],
        "y": [float(f"{sum(y for _, y in s) / len(s):.5g}") for s in windows],
    }
