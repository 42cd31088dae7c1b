"""Measures held-out loss by selection method, each at its best rate. A rerun resumes.

python -m benchmarks.quality DATA --out quality
"""

import argparse
from dataclasses import replace

from benchmarks.support import quality_report
from benchmarks.support.quality_trials import Bench, Trial, make_parser, open_bench

SHARE = 0.25
CONTENDERS = ("random", "CluSTER", "best", "balanced")


def compare_selection(bench: Bench, pool: str, arguments: argparse.Namespace) -> None:
    trials = [Trial(pool, method, SHARE, model=arguments.model) for method in arguments.methods]
    if pool == "mix" and "random" in arguments.methods:
        trials += [
            Trial(pool, "random", share, model=arguments.model) for share in arguments.larger
        ]
    tuned = bench.with_best_rates(trials)
    bench.score([replace(t, seed=seed) for seed in range(arguments.seeds) for t in tuned], "test")


def main() -> None:
    parser = make_parser(__doc__, ["mix", "code", "e2e"])
    add = parser.add_argument
    add("--methods", nargs="+", choices=CONTENDERS, default=CONTENDERS)
    add("--larger", type=float, nargs="*", default=[0.45, 0.6], help="random's budgets on the mix")
    add("--seeds", type=int, default=3)
    add("--accuracy", action="store_true", help="also scores answers to BANKING77, on the mix")
    arguments = parser.parse_args()

    bench = open_bench(arguments, arguments.accuracy)
    for pool in arguments.pools:
        compare_selection(bench, pool, arguments)
    quality_report.print_selection(bench.ledger.results, SHARE)
    quality_report.draw(bench.ledger.results, bench.folder / "quality.png")


if __name__ == "__main__":
    main()
