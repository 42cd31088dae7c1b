"""The quality benchmark's tables and its plot."""

from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from statistics import fmean, stdev
from typing import Any

import numpy as np

from benchmarks.support.harness import note, print_row
from benchmarks.support.quality_trials import METHODS, Trial

Result = dict[str, Any]
Results = dict[tuple[Trial, str], Result]
Cells = dict[Trial, list[Result]]  # each setting's results on the test rows, in the seeds' order


def cells_by_pool(results: Results) -> dict[str, Cells]:
    """Groups the test results under a title that names their pool and model."""
    pools: dict[str, Cells] = defaultdict(lambda: defaultdict(list))
    tested = [trial for trial, split in results if split == "test"]
    tested = [trial for trial in tested if trial.share < 1 and trial.epochs == 1]
    for trial in sorted(tested, key=lambda t: (t.share, list(METHODS).index(t.method), t.seed)):
        title = f"{trial.pool}, {Path(trial.model).name}"
        pools[title][replace(trial, seed=0)].append(results[trial, "test"])
    return pools


def mean(seeds: list[Result], name: str) -> float:
    return fmean(result[name] for result in seeds)


def deviation(seeds: list[Result], name: str) -> float:
    return stdev(result[name] for result in seeds) if len(seeds) > 1 else 0


def tokens_to_match(loss: float, curve: list[tuple[float, float]]) -> float | None:
    """Returns the tokens at which `curve`, of (tokens, loss), reaches `loss`, if it spans that.

    The loss is taken to be linear in the logarithm of the tokens between two points.
    """
    tokens, losses = np.array(sorted(curve, key=lambda point: point[1])).T
    if not losses[0] <= loss <= losses[-1]:
        return None
    return float(np.exp(np.interp(loss, losses, np.log(tokens))))


def print_selection(results: Results, share: float) -> None:
    for title, cells in cells_by_pool(results).items():
        rivals = {trial.share: seeds for trial, seeds in cells.items() if trial.method == "random"}
        curve = [(mean(seeds, "tokens"), mean(seeds, "by_task")) for seeds in rivals.values()]
        tasks = list(next(iter(cells.values()))[0]["tasks"])
        header = ["method", "budget", "rate", "K", "mean over tasks", "as the pool", "by token"]
        rows = []
        for trial, seeds in cells.items():
            is_compared = trial.method != "random" and share in rivals
            pairs = zip(seeds, rivals[share], strict=False) if is_compared else ()
            needed = tokens_to_match(mean(seeds, "by_task"), curve) if is_compared else None
            rows.append(
                [
                    *(trial.method, f"{trial.share:.0%}", f"{trial.lr:g}", seeds[0]["groups"]),
                    f"{mean(seeds, 'by_task'):.3f} ± {deviation(seeds, 'by_task'):.3f}",
                    *(f"{mean(seeds, name):.3f}" for name in ("as_pool", "by_token")),
                    *(f"{fmean(result['tasks'][task] for result in seeds):.2f}" for task in tasks),
                    ", ".join(
                        f"{ours['by_task'] / theirs['by_task'] - 1:+.1%}" for ours, theirs in pairs
                    ),
                    f"{needed / mean(seeds, 'tokens'):.2f}" if needed else "",
                    f"{mean(seeds, 'accuracy'):.1%}" if all("accuracy" in s for s in seeds) else "",
                ]
            )
        comparisons = ["against random", "random's tokens to match", "BANKING77 accuracy"]
        print_table(title, [*header, *tasks, *comparisons], rows)


def print_table(title: str, header: list[str], rows: list[list[object]]) -> None:
    print(f"\n{title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print_row(*row)


def draw(results: Results, path: Path) -> None:
    """Plots test loss against tokens trained, which do not depend on the machine's speed."""
    try:
        from matplotlib.figure import Figure
    except ImportError:
        return note("The plot needs the bench extra: pip install '.[bench]'")
    from cluster_ds.reporting.report_html.figures import colour

    if not (pools := cells_by_pool(results)):
        return None
    figure = Figure(figsize=(4 * len(pools), 4), layout="constrained")
    for axes, title in zip(figure.subplots(1, len(pools), squeeze=False)[0], pools, strict=True):
        for number, method in enumerate(("balanced", "best", "random", "CluSTER")):
            own = [seeds for trial, seeds in pools[title].items() if trial.method == method]
            x, y = ([mean(seeds, name) for seeds in own] for name in ("tokens", "by_task"))
            errors = [deviation(seeds, "by_task") for seeds in own]
            axes.errorbar(x, y, errors, color=colour(number), marker="o", capsize=3, label=method)
        axes.set(title=title, xlabel="tokens trained", ylabel="test loss, mean over tasks")
        axes.set_xlim(0, 1.15 * axes.get_xlim()[1])
        axes.xaxis.set_major_formatter(lambda tokens, _: f"{tokens / 1000:.0f}k")
        axes.grid(color="#e9ecef")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return figure.savefig(path, dpi=130)
