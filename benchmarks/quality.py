"""Measures held-out loss by selection method, each at its best rate. A rerun resumes.

python -m benchmarks.quality DATA --out quality
"""

import argparse
import json
import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from benchmarks.support import quality_report
from benchmarks.support.quality_pools import POOLS, write_pool
from benchmarks.support.quality_trials import MODEL, Bench, Trial

SHARE = 0.25
CONTENDERS = ("random", "CluSTER", "best", "balanced")
_FIRST_RATE = 1e-4


def with_best_rates(bench: Bench, trials: Sequence[Trial]) -> list[Trial]:
    """Gives each trial its best rate on the validation rows, on a grid of factors of 2.

    The grid grows until that rate has a worse one on each side.
    """
    best = [replace(trial, lr=_FIRST_RATE) for trial in trials]
    while True:
        grids = [[replace(t, lr=t.lr * factor) for factor in (1, 0.5, 2)] for t in best]
        bench.score([trial for grid in grids for trial in grid], "validation")
        earlier = best
        best = [min(g, key=lambda t: bench.score([t], "validation")[0]["by_task"]) for g in grids]
        if best == earlier:
            return best


def compare_selection(bench: Bench, pool: str, arguments: argparse.Namespace) -> None:
    trials = [Trial(pool, method, SHARE, model=arguments.model) for method in arguments.methods]
    if pool == "mix" and "random" in arguments.methods:
        trials += [
            Trial(pool, "random", share, model=arguments.model) for share in arguments.larger
        ]
    tuned = with_best_rates(bench, trials)
    bench.score([replace(t, seed=seed) for seed in range(arguments.seeds) for t in tuned], "test")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("data", type=Path, help="the folder of the public data")
    add("--out", type=Path, required=True)
    add("--model", default=MODEL)
    add("--pools", nargs="*", choices=POOLS, default=list(POOLS), help="none only reports")
    add("--methods", nargs="+", choices=CONTENDERS, default=CONTENDERS)
    add("--larger", type=float, nargs="*", default=[0.45, 0.6], help="random's budgets on the mix")
    add("--seeds", type=int, default=3)
    add("--set", nargs="+", default=[], metavar="KEY=VALUE", help="overrides for every run")
    arguments = parser.parse_args()

    folder, settings_file = arguments.out.resolve(), arguments.out / "settings.json"
    if settings_file.exists() and json.loads(settings_file.read_text()) != arguments.set:
        sys.exit(f"{arguments.out} holds results for other settings. Choose another --out.")
    for pool in arguments.pools:
        write_pool(arguments.data, pool, folder / "pools")
    settings_file.write_text(json.dumps(arguments.set))

    bench = Bench(folder, ["train.global_batch=8", *arguments.set])
    for pool in arguments.pools:
        compare_selection(bench, pool, arguments)
    quality_report.print_selection(bench.ledger.results, SHARE)
    quality_report.draw(bench.ledger.results, folder / "quality.png")


if __name__ == "__main__":
    main()
