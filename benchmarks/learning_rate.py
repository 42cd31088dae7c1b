"""Compares `optimizer.lr=auto` with the best rate of a grid of factors of 2. A rerun resumes.

python -m benchmarks.learning_rate DATA --out rates --set train.global_batch=4
"""

import math
from dataclasses import replace

from benchmarks.quality import SHARE
from benchmarks.support.quality_report import print_table
from benchmarks.support.quality_trials import METHODS, Bench, Trial, make_parser, open_bench


def compare(bench: Bench, automatic: Trial) -> list[object]:
    (ours,) = bench.score([automatic], "validation")
    tuning, phases = ours["tuning"], ours["phases"]
    nearest = Trial.lr * 2 ** round(math.log2(tuning["lr"] / Trial.lr))
    (best,) = bench.with_best_rates([replace(automatic, lr=nearest)])
    (grid,) = bench.score([best], "validation")
    return [
        *(automatic.pool, automatic.peft, ours["steps"], len(tuning["trials"])),
        *(f"{tuning['lr']:g}", f"{ours['by_task']:.3f}", f"{best.lr:g}", f"{grid['by_task']:.3f}"),
        f"{ours['by_task'] / grid['by_task'] - 1:+.1%}",
        f"{phases['tune'] / phases['total']:.0%}",
    ]


def main() -> None:
    parser = make_parser(__doc__, ["math"])
    parser.add_argument("--method", choices=METHODS, default="random")
    parser.add_argument("--peft", nargs="+", default=["none", "lora"])
    parser.add_argument("--share", type=float, default=SHARE, help="of the pool's tokens")
    arguments = parser.parse_args()

    bench, model, share = open_bench(arguments), arguments.model, arguments.share
    rows = [
        compare(bench, Trial(pool, arguments.method, share, "auto", model=model, peft=peft))
        for pool in arguments.pools
        for peft in arguments.peft
    ]
    header = ["pool", "peft", "steps", "trials", "rate chosen", "its loss"]
    header += ["the grid's best", "its loss", "difference", "the trials' share of the job"]
    print_table(model, header, rows)


if __name__ == "__main__":
    main()
