"""The quality benchmark's tables, its verdict on the targets, and its plot."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean, stdev
from typing import Any

from benchmarks.support.harness import note, print_row

WITHIN = 1.01  # of the loss on all data
AIM = 0.5  # of its time

Result = dict[str, Any]


@dataclass(frozen=True)
class Cell:
    """The seeds of one setting."""

    method: str
    epochs: int
    share: float
    lr: float
    seeds: dict[int, Result]

    def mean(self, name: str) -> float:
        return fmean(result[name] for result in self.seeds.values())

    @property
    def deviation(self) -> float:
        return stdev(result["row"] for result in self.seeds.values()) if len(self.seeds) > 1 else 0

    @property
    def worst(self) -> tuple[float, str]:
        each = [result["categories"] for result in self.seeds.values()]
        return max((fmean(losses[name] for losses in each), name) for name in each[0])

    def gaps_to(self, other: "Cell") -> list[float]:
        shared = sorted(self.seeds.keys() & other.seeds.keys())
        return [self.seeds[seed]["row"] - other.seeds[seed]["row"] for seed in shared]


def cells_of(results: list[Result], pool: str, split: str) -> list[Cell]:
    cells: dict[tuple, Cell] = {}
    for result in results:
        trial = result["trial"]
        if (trial["pool"], result["split"]) == (pool, split):
            key = tuple(trial[name] for name in ("method", "epochs", "share", "lr"))
            cells.setdefault(key, Cell(*key, seeds={})).seeds[trial["seed"]] = result
    return list(cells.values())


def _table(title: str, header: list[str], rows: list[list[object]]) -> None:
    print(f"\n{title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print_row(*row)


def print_report(results: list[Result], pools: list[str], methods: list[str], share: float) -> None:
    for pool in pools:
        tried = cells_of(results, pool, "validation")
        _table(
            f"{pool}: the search, on the validation split",
            ["epochs", "setting", "rate", "loss by row", "by token", "seconds"],
            [
                [c.epochs, c.method, f"{c.lr:g}", *_losses(c), f"{c.mean('seconds'):.0f}"]
                for c in sorted(tried, key=lambda cell: (cell.epochs, cell.method, cell.lr))
            ],
        )
    for pool in pools:
        cells = cells_of(results, pool, "test")
        cells.sort(key=lambda cell: (cell.epochs, methods.index(cell.method), cell.share))
        by_category = any(len(r["categories"]) > 1 for c in cells for r in c.seeds.values())
        header = ["epochs", "method", "budget", "rows", "seeds", "loss by row", "by token"]
        header += ["worst category"] * by_category + ["tokens trained", "selecting, s", "total, s"]
        _table(f"{pool}: the test split", header, [_row(cell, by_category) for cell in cells])
        print(*("", *targets(cells, share)), sep="\n")


def _losses(cell: Cell) -> list[str]:
    spread = f" ± {cell.deviation:.3f}" if len(cell.seeds) > 1 else ""
    return [f"{cell.mean('row'):.3f}{spread}", f"{cell.mean('token'):.3f}"]


def _row(cell: Cell, by_category: bool) -> list[object]:
    return [
        *(cell.epochs, cell.method, f"{cell.share:.0%}", f"{cell.mean('rows'):.0%}"),
        *(len(cell.seeds), *_losses(cell), *["{:.3f} ({})".format(*cell.worst)] * by_category),
        *(f"{cell.mean('tokens'):,.0f}", f"{cell.mean('selecting'):.1f}"),
        f"{cell.mean('seconds'):.0f}",
    ]


def targets(cells: list[Cell], share: float) -> Iterator[str]:
    """A line for each target that has its runs."""

    def all_of(method: str, epochs: int) -> list[Cell]:
        found = (cell for cell in cells if (cell.method, cell.epochs) == (method, epochs))
        return sorted(found, key=lambda cell: cell.share)

    for epochs in (1, 3):
        equal = {c.method: c for c in cells if (c.epochs, c.share) == (epochs, share)}
        if {"best", "random"} <= equal.keys():
            ours = equal.pop("best")
            gaps, next_best = ours.gaps_to(equal["random"]), min(equal.values(), key=_loss)
            lead = _loss(ours) - _loss(next_best)
            yield (
                f"1, at {epochs} × {share:.0%}: {_verdict(max(*gaps, lead) < 0)}. Against random, "
                f"by seed: {_listed(gaps)}. Against {next_best.method}, the best: {lead:+.3f}."
            )
    if not (curve := all_of("best", 3)):
        return
    ours, seconds = curve[0], curve[0].mean("seconds")
    for rival in ("random", "resampled random"):
        if alike := [cell for cell in all_of(rival, 3) if len(cell.seeds) == len(ours.seeds)]:
            other = min(alike, key=lambda cell: abs(cell.mean("seconds") - seconds))
            yield (
                f"2, against {rival}: {_verdict(_loss(ours) < _loss(other))}. {seconds:.0f} s "
                f"against {other.mean('seconds'):.0f} s; by seed: {_listed(ours.gaps_to(other))}."
            )
    for full in all_of("all data", 3):
        reached = next((cell for cell in curve if _loss(cell) <= WITHIN * _loss(full)), curve[-1])
        time, gap = reached.mean("seconds") / full.mean("seconds"), _loss(reached) / _loss(full)
        yield (
            f"3: {_verdict(gap <= WITHIN and time <= AIM)}. {gap - 1:+.1%} from the loss on all "
            f"data, in {time:.0%} of its time."
        )


def _loss(cell: Cell) -> float:
    return cell.mean("row")


def _verdict(is_met: bool) -> str:
    return "met" if is_met else "missed"


def _listed(gaps: list[float]) -> str:
    return ", ".join(f"{gap:+.3f}" for gap in gaps)


def draw(results: list[Result], pools: list[str], methods: list[str], path: Path) -> None:
    """Plots test loss against tokens trained, which do not depend on the machine's speed.

    Every point is a whole run with its own schedule, and a line joins a method's runs.
    """
    try:
        from matplotlib.figure import Figure
    except ImportError:
        note("The plot needs the bench extra: pip install '.[bench]'")
        return
    from cluster_ds.reporting.report_html.figures import colour

    figure = Figure(figsize=(5.5 * len(pools), 4.6), layout="constrained")
    lead = ["best", "random", "resampled random"]
    others = [method for method in methods if method not in (*lead, "all data")]
    colours = dict(zip([*lead, *others], map(colour, (0, 1, 2, 3, 4, 5, 7, 7)), strict=True))
    colours |= {"all data": "black", others[-1]: "grey"}
    for axes, pool in zip(figure.subplots(1, len(pools), squeeze=False)[0], pools, strict=True):
        cells = sorted(cells_of(results, pool, "test"), key=lambda cell: cell.mean("tokens"))
        for method in methods:
            own = [cell for cell in cells if cell.method == method]
            x, y = [cell.mean("tokens") for cell in own], list(map(_loss, own))
            width, errors = 2.4 if method == "best" else 1, [cell.deviation for cell in own]
            axes.errorbar(x, y, errors, color=colours[method], linewidth=width, label=method)
            fills = [colours[method] if cell.epochs > 1 else "white" for cell in own]
            axes.scatter(x, y, c=fills or None, edgecolors=colours[method], zorder=3)
        axes.set(title=pool, xscale="log", ylabel="test loss, by row")
        axes.set_xlabel("tokens trained (open: 1 epoch; filled: 3 epochs)")
        axes.xaxis.set_major_formatter("{x:,.0f}")
        axes.xaxis.set_minor_formatter(lambda x, _: f"{x:,.0f}" if f"{x:e}"[0] in "25" else "")
        axes.grid(which="both", color="#e9ecef")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=5)
    figure.savefig(path, dpi=130)
