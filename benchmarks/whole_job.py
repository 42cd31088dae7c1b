"""Times a whole job against TRL's three epochs, and compares their losses. A rerun resumes.

`train.loss=token` on all rows gives TRL's update in less time. It searches TRL's rate and runs all
seeds but the last, which TRL runs itself. That job and ours are each timed alone, from start to
exit, and scored afterwards. Only ours also tokenises, selects, chooses a rate and writes a report.

python -m benchmarks.whole_job DATA --out whole
"""

import argparse
import math
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

from benchmarks.support import harness, trl_peer
from benchmarks.support.quality_report import Result, deviation, mean, print_table
from benchmarks.support.quality_trials import BATCH, Bench, Trial, make_parser, open_bench
from benchmarks.support.workloads import Workload
from cluster_ds.timing import SELECTION_PHASES

EPOCHS, TOLERANCE = 3, 1.01
LOSSES = ("as_pool", "by_token")
FACTORS = ("faster step", "fewer tokens", "trials", "selecting", "starting and saving")
# Trains a trial within a folder. Returns the trained model's or run's path, and the job's times.
TimedJob = Callable[[Bench, Trial, Path], tuple[Path, Result]]


def run_trl(setting: str, bench: Bench, trial: Trial, folder: Path) -> tuple[Path, Result]:
    settings = {"model.name": trial.model, "model.dtype": "float32", "optimizer.lr": trial.lr}
    settings |= {"train.epochs": trial.epochs, "train.global_batch": BATCH, "seed": trial.seed}
    config, rows = Workload("", settings).config(), bench.rows_of(trial)
    start = time.perf_counter()
    training = harness.measure(trl_peer.train, config, rows, setting, folder).result
    timing = {"wall": time.perf_counter() - start, "phases": {"train": training}}
    return folder, {**timing, "tokens": trial.epochs * int(rows.lengths.sum())}


def run_ours(bench: Bench, trial: Trial, folder: Path) -> tuple[Path, Result]:
    """The job has a cache of its own in `folder`, which starts empty."""
    overrides = [*bench.overrides(trial), *bench.shared, "workers=1"]
    return folder / "run", {"wall": harness.run_command("train", overrides, folder).seconds}


def timed(bench: Bench, trial: Trial, job: TimedJob) -> Result:
    """Returns the trial's result on the test rows, and runs `job` unless the ledger has it."""
    if (trial, "test") not in bench.ledger.results:
        with harness.scratch() as folder:
            trained, timing = job(bench, trial, folder)
            for split in "validation", "test":
                bench.ledger.add(trial, split, bench.measure(trial, split, trained) | timing)
    return bench.ledger.results[trial, "test"]


def compare(bench: Bench, pool: str, arguments: argparse.Namespace) -> dict[Trial, list[Result]]:
    """Returns the test results of TRL's job, of ever longer ones of ours, and of a control.

    Ours stop at the first that matches TRL's mean loss on the validation rows. Each runs once,
    because no seed changes its rows or their order. The control is the best of them on those
    rows, with random rows.
    """
    *seeds, last_seed = range(arguments.seeds)
    update = Trial(pool, "TRL's update", model=arguments.model, epochs=EPOCHS)
    if arguments.rates:
        update = replace(update, lr=arguments.rates[arguments.pools.index(pool)])
    else:
        (update,) = bench.with_best_rates([update], "as_pool")
    peer = replace(update, method="TRL", seed=last_seed)
    updates = [replace(update, seed=seed) for seed in seeds]
    validation = bench.score(updates, "validation")
    results = {peer: bench.score(updates, "test")}
    results[peer].append(timed(bench, peer, partial(run_trl, arguments.setting)))
    goal = TOLERANCE * mean([*validation, bench.ledger.results[peer, "validation"]], "as_pool")
    tried: dict[Trial, float] = {}
    for passes in arguments.passes:
        epochs = math.ceil(passes)
        ours = replace(update, method="cluster_ds", share=passes / epochs, lr="auto", epochs=epochs)
        result = timed(bench, ours, run_ours)
        tuned = replace(ours, lr=result["tuning"]["lr"])
        results[tuned], tried[tuned] = [result], bench.ledger.results[ours, "validation"]["as_pool"]
        if tried[tuned] <= goal:
            break
    control = replace(min(tried, key=tried.__getitem__), method="random rows")
    return {**results, control: bench.score([control], "test")}


def speed_ups(ours: Result, peer: Result) -> list[float]:
    """Splits the ratio of the two times into factors, whose product it is."""
    phases = ours["phases"]
    tuned = phases["train"] + phases["tune"]
    selected = tuned + sum(phases.get(phase, 0) for phase in SELECTION_PHASES)
    tokens = peer["tokens"] / ours["tokens"]
    step = peer["phases"]["train"] / phases["train"] / tokens
    rest = peer["wall"] / peer["phases"]["train"] * selected / ours["wall"]
    return [step, tokens, phases["train"] / tuned, tuned / selected, rest]


def _loss(seeds: list[Result], peers: list[Result], name: str) -> str:
    spread = f" ± {deviation(seeds, name):.3f}" if len(seeds) > 1 else ""
    against = f" ({mean(seeds, name) / mean(peers, name) - 1:+.1%})" if seeds is not peers else ""
    return f"{mean(seeds, name):.3f}{spread}{against}"


def main() -> None:
    parser = make_parser(__doc__, ["code", "e2e", "mix"])
    add = parser.add_argument
    add("--setting", choices=trl_peer.SETTINGS, default="unpadded-all", help="TRL's fastest")
    add("--passes", type=float, nargs="+", default=[1.7, 2, 2.3], help="our lengths to try")
    add("--rates", type=float, nargs="+", help="TRL's for each pool, from an earlier search")
    add("--seeds", type=int, default=3, help="of TRL's job")
    arguments = parser.parse_args()
    if arguments.set:
        parser.error("--set would not reach TRL's job. Leave it out.")
    if arguments.rates and len(arguments.rates) != len(arguments.pools):
        parser.error(f"--rates needs one rate for each of the pools {', '.join(arguments.pools)}.")

    bench, jobs, ratios = open_bench(arguments), [], []
    for pool in arguments.pools:
        results = compare(bench, pool, arguments)
        peers = next(iter(results.values()))
        for trial, seeds in results.items():
            passes, last = f"{trial.share * trial.epochs:g}", seeds[-1]
            losses = (_loss(seeds, peers, name) for name in LOSSES)
            seconds = f"{last['wall']:.0f}" if "wall" in last else ""
            jobs.append([pool, trial.method, passes, f"{trial.lr:g}", *losses, seconds])
            if trial.method == "cluster_ds":
                factors = [peers[-1]["wall"] / last["wall"], *speed_ups(last, peers[-1])]
                ratios.append([pool, passes, *(f"{factor:.2f}" for factor in factors)])
    header = ["pool", "job", "passes", "rate", "test loss by row", "by token", "seconds"]
    print_table("The jobs", header, jobs)
    print_table("The ratio and its factors", ["pool", "passes", "times sooner", *FACTORS], ratios)


if __name__ == "__main__":
    main()
