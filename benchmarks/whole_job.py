"""Times a whole job that reaches the held-out loss of TRL's three epochs. A rerun resumes.

TRL's rate is searched with `train.loss=token` on all rows, which gives TRL's update in less time.
Each job is then timed alone, from its start to its exit, and scored afterwards. Only cluster_ds
also tokenises, selects, chooses its rate and writes a report.

python -m benchmarks.whole_job DATA --out whole
"""

import argparse
import math
import time
from dataclasses import replace
from typing import Any

from benchmarks.support import harness, trl_peer
from benchmarks.support.quality_report import print_table
from benchmarks.support.quality_trials import BATCH, Bench, Trial, make_parser, open_bench
from benchmarks.support.workloads import Workload
from cluster_ds.timing import SELECTION_PHASES

EPOCHS, TOLERANCE = 3, 1.01
OURS = "best, β₁ = 0.8"
LOSSES = ("as_pool", "by_token")
Result = dict[str, Any]


def time_trl(bench: Bench, trial: Trial, setting: str) -> None:
    if (trial, "test") in bench.ledger.results:
        return
    settings = {"model.name": trial.model, "model.dtype": "float32", "optimizer.lr": trial.lr}
    settings |= {"train.epochs": trial.epochs, "train.global_batch": BATCH, "seed": trial.seed}
    config, rows = Workload("", settings).config(), bench.rows_of(trial)
    with harness.scratch() as folder:
        start = time.perf_counter()
        training = harness.measure(trl_peer.train, config, rows, setting, folder).result
        timing = {"wall": time.perf_counter() - start, "phases": {"train": training}}
        timing["tokens"] = trial.epochs * int(rows.lengths.sum())
        for split in "validation", "test":
            bench.ledger.add(trial, split, bench.measure(trial, split, folder) | timing)


def time_ours(bench: Bench, trial: Trial) -> None:
    if (trial, "test") in bench.ledger.results:
        return
    with harness.scratch() as folder:  # with a cache of its own, which starts empty
        overrides = [*bench.overrides(trial), *bench.shared, "workers=1"]
        timing = {"wall": harness.run_command("train", overrides, folder).seconds}
        for split in "validation", "test":
            bench.ledger.add(trial, split, bench.measure(trial, split, folder / "run") | timing)


def compare(bench: Bench, pool: str, arguments: argparse.Namespace) -> list[Trial]:
    """Returns TRL's job, a control, and ever longer jobs of ours up to one that matches TRL's.

    The control is our shortest job in a random order, with TRL's rate and β₁. It is not timed.
    """
    results = bench.ledger.results
    update = Trial(pool, "TRL's update", model=arguments.model, epochs=EPOCHS)
    peer = replace(bench.with_best_rates([update], "as_pool")[0], method="TRL")
    time_trl(bench, peer, arguments.setting)
    goal, ours = TOLERANCE * results[peer, "validation"]["as_pool"], []
    for passes in arguments.passes:
        epochs = math.ceil(passes)
        ours.append(replace(peer, method=OURS, share=passes / epochs, lr="auto", epochs=epochs))
        time_ours(bench, ours[-1])
        if results[ours[-1], "validation"]["as_pool"] <= goal:
            break
    return [peer, replace(ours[0], method="random", lr=peer.lr), *ours]


def speed_ups(ours: Result, peer: Result) -> list[float]:
    """Splits the ratio of the two times into factors, whose product it is."""
    phases = ours["phases"]
    tuned = phases["train"] + phases["tune"]
    selected = tuned + sum(phases.get(phase, 0) for phase in SELECTION_PHASES)
    tokens = peer["tokens"] / ours["tokens"]
    step = peer["phases"]["train"] / phases["train"] / tokens
    rest = peer["wall"] / peer["phases"]["train"] * selected / ours["wall"]
    return [step, tokens, phases["train"] / tuned, tuned / selected, rest]


def main() -> None:
    parser = make_parser(__doc__, ["code", "e2e", "mix"])
    add = parser.add_argument
    add("--setting", choices=trl_peer.SETTINGS, default="unpadded-all", help="TRL's fastest")
    add("--passes", type=float, nargs="+", default=[2, 2.5, 3], help="our lengths to try")
    arguments = parser.parse_args()

    bench, jobs, ratios = open_bench(arguments), [], []
    for pool in arguments.pools:
        trials = compare(bench, pool, arguments)
        peer, *_, ours = results = bench.score(trials, "test")
        for trial, result in zip(trials, results, strict=True):
            rate = result["tuning"]["lr"] if trial.lr == "auto" else trial.lr
            losses = (f"{result[n]:.3f} ({result[n] / peer[n] - 1:+.1%})" for n in LOSSES)
            seconds = f"{result['wall']:.0f}" if "wall" in result else ""
            passes = f"{trial.share * trial.epochs:g}"
            jobs.append([pool, trial.method, passes, f"{rate:g}", *losses, seconds])
        factors = [peer["wall"] / ours["wall"], *speed_ups(ours, peer)]
        ratios.append([pool, *(f"{factor:.2f}" for factor in factors)])
    header = ["pool", "job", "passes", "rate", "test loss by row", "by token", "seconds"]
    print_table("The jobs", header, jobs)
    header = ["pool", "times sooner", "faster step", "fewer tokens", "trials", "selecting"]
    print_table(
        "The ratio for our last job, and its factors", [*header, "starting and saving"], ratios
    )


if __name__ == "__main__":
    main()
