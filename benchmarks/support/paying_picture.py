"""Draws the README's picture: quality against tokens trained, for each kind of pool."""

from pathlib import Path

import numpy as np

from benchmarks.support.harness import note

# For each pool: ours, random rows at growing budgets, and all rows. Each is (tokens, quality).
Panels = dict[str, np.ndarray]
_LOSS = "test loss (lower is better)"
_LABELS = {
    "target": ("With a target", _LOSS),
    "dirty": ("Dirty data (planted faults)", "exact match (higher is better)"),
    "imbalanced": ("Imbalanced tasks", _LOSS),
    "clean": ("One clean task", _LOSS),
}


def draw(panels: Panels, path: Path) -> None:
    try:
        from matplotlib.figure import Figure
    except ImportError:
        return note("The plot needs the bench extra: pip install '.[bench]'")
    from cluster_ds.reporting.report_html.figures import colour

    figure = Figure(figsize=(10, 3.3), layout="constrained")
    for axes, name in zip(figure.subplots(1, len(_LABELS)), _LABELS, strict=True):
        tokens, quality = panels[name].T
        shares = tokens / tokens[-1]
        axes.plot(shares[0], quality[0], "o", ms=10, color=colour(0), label="recipe=auto", zorder=3)
        axes.plot(shares[1:], quality[1:], "o-", color="#999999", label="random rows")
        axes.plot(1, quality[-1], "s", ms=8, color="black", label="all rows")
        axes.axhline(quality[-1], color="black", linestyle=":", linewidth=1)
        axes.set(title=_LABELS[name][0], ylabel=_LABELS[name][1], xlabel="tokens trained")
        axes.set(xlim=(-0.03, 1.08), xticks=[0, 0.5, 1])
        axes.margins(y=0.12)
        axes.xaxis.set_major_formatter("{x:.0%}")
        if name == "dirty":
            axes.yaxis.set_major_formatter("{x:.0%}")
        axes.spines[["top", "right"]].set_visible(False)
    legend = axes.get_legend_handles_labels()
    figure.legend(*legend, loc="outside upper center", ncols=3, frameon=False, fontsize=12)
    return figure.savefig(path, dpi=150)
