"""Measures where selection pays: with a target, and on dirty, imbalanced and clean pools.

python -m benchmarks.paying DATA --out paying --parts target less auto whole

A rerun resumes. Rates and lengths are chosen on validation rows, and results are on test rows.
"""

import argparse
from collections import defaultdict
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import whole_job
from benchmarks.support import audit_pools, quality_pools
from benchmarks.support.paying_picture import draw
from benchmarks.support.paying_trials import BROAD, DIRTY, PayingBench
from benchmarks.support.quality_pools import TARGET_TASKS, TARGETS
from benchmarks.support.quality_report import Result, deviation, mean, print_table
from benchmarks.support.quality_trials import BATCH, MODEL, Trial

SHARE, SMALL_BATCH = 0.05, 4  # with a target; the batch is what `auto` chooses for so few rows
AUTO = {"method": "auto", "lr": "auto", "batch": "auto"}
# Each pool's title, its share of the tokens in each epoch, and its epochs.
CASES = {DIRTY: ("dirty", 0.5, 2), "mix": ("imbalanced", 0.25, 1), "code": ("clean", 0.25, 1)}
MOST_EPOCHS = 3
# Our lengths to try against TRL, as a share of the tokens and epochs, from the shortest. A share
# of 1 sets no budget, which with a target keeps the relevant rows.
LENGTHS = {DIRTY: [(0.5, 2), (0.5, 3), (1, 2), (1, 3)], BROAD: [(1, 1), (1, 2), (1, 3), (1, 4)]}


class Claims:
    """Each public method runs one part of the benchmark, and prints its table."""

    def __init__(self, bench: PayingBench, arguments: argparse.Namespace) -> None:
        self.bench, self.seeds, self.targets = bench, arguments.seeds, arguments.targets
        self.trial = partial(Trial, model=arguments.model, lr=arguments.lr)
        self.tasks = [task for task in TARGET_TASKS if task in self.targets]

    def _over_seeds(self, trial: Trial, split: str, seeds: int) -> list[Result]:
        return self.bench.score([replace(trial, seed=seed) for seed in range(seeds)], split)

    def _tested(self, trial: Trial, loss: str = "by_task", seeds: int = 0) -> list[Result]:
        """Returns each seed's test result, at the rate that is best by `loss` unless it is auto."""
        if trial.lr != "auto":
            (trial,) = self.bench.with_best_rates([trial], loss)
        return self._over_seeds(trial, "test", seeds or self.seeds)

    def _aimed(self, method: str, target: str) -> Trial:
        return self.trial(BROAD, method, SHARE, batch=SMALL_BATCH, target=target)

    def target(self) -> None:
        """Each side has the rate that is best for the target's mean loss over its tasks."""
        rows = []
        for target in self.targets:
            ours = self._tested(self._aimed("target", target))
            random = self._tested(self.trial(BROAD, "random", 0.5), target)
            for name in dict.fromkeys([target, *TARGETS[target]]):
                rows.append([target, name, _cell(ours, name), _cell(random, name), _tokens(ours)])
        print_table("A target", ["target", "loss on", "ours", "random, half", "our tokens"], rows)

    def less(self) -> None:
        less = self._aimed("LESS", "parts")
        self.bench.write_less_pools(less)
        rows = []
        for target in self.targets:
            theirs = self._tested(self.trial(f"less-{target}", "all rows", batch=SMALL_BATCH))
            hidden = self._tested(self._aimed("hidden states", target), seeds=1)
            ours = self._tested(self._aimed("target", target))
            rows.append([target, *(_cell(each, target) for each in (ours, hidden, theirs))])
        timed = [self._aimed(method, self.targets[0]) for method in ("target", "hidden states")]
        seconds = [f"{self.bench.selecting_seconds(trial):.1f}" for trial in (*timed, less)]
        header = ["target", "words", "hidden states", "LESS"]
        print_table("Beside LESS", header, [*rows, ["CPU seconds", *seconds]])

    def auto(self) -> None:
        """Random rows get the batch that `auto` chose, and fresh rows in each epoch."""
        cases = [(self.trial(pool, "", share, epochs=epochs), title, "by_task")
                 for pool, (title, share, epochs) in CASES.items()]  # fmt: skip
        cases += [(self._aimed("", task), "target", task) for task in self.tasks]
        rows, points = [], defaultdict(list)
        for case, title, loss in cases:
            ours = self._tested(replace(case, **AUTO))
            random = replace(case, method="random", batch=ours[0]["batch"], target="")
            results = [ours, self._tested(random, loss), self._all_rows(random, loss)]
            names = {DIRTY: ["accuracy"], "mix": ["by_task", "as_pool"]}.get(case.pool, [loss])
            for name in names:
                cells = (_cell(seeds, name) for seeds in results)
                rows.append([title, name, f"{case.share:.0%}", random.batch, *cells])
            if case.target:
                results.insert(2, self._tested(self.trial(BROAD, "random", 0.5), loss))
            points[title].append([(mean(each, "tokens"), mean(each, names[0])) for each in results])
        header = ["pool", "measure", "tokens", "batch", "auto", "random", "all rows"]
        print_table("recipe=auto", header, rows)
        panels = {title: np.mean(tasks, axis=0) for title, tasks in points.items()}
        draw(panels, self.bench.folder / "selection_pays.png")

    def _all_rows(self, random: Trial, loss: str) -> list[Result]:
        """These are the longest jobs, so they borrow a search, and most have one seed."""
        if random.pool == BROAD:
            return self._tested(self.trial(BROAD, "TRL's update"), loss, seeds=1)
        (tuned,) = self.bench.with_best_rates([random], loss)
        trial = replace(tuned, method="all rows", share=1, batch=BATCH)
        return self._over_seeds(trial, "test", self.seeds if random.pool == DIRTY else 1)

    def _repeated(self, trial: Trial, split: str) -> list[Result]:
        """Returns each seed's result. All rows of the broad pool take long, and have one seed."""
        seeds = 1 if trial.pool == BROAD and not trial.target else self.seeds
        return self._over_seeds(trial, split, seeds)

    def race(self, pool: str, target: str) -> tuple[Trial, Trial]:
        """Returns TRL's best job, and our shortest one that matches it, or else our best one.

        TRL's rate is searched at one epoch, and then its length. Both searches use our update.
        """
        loss = target or "by_task"
        (peer,) = self.bench.with_best_rates([self.trial(pool, "TRL's update")], loss)
        while peer.epochs < MOST_EPOCHS:
            longer = replace(peer, epochs=peer.epochs + 1)
            before, after = self.bench.score([peer, longer], "validation")
            if before[loss] <= whole_job.TOLERANCE * after[loss]:
                break
            peer = longer
        goal, tried = whole_job.TOLERANCE * mean(self._repeated(peer, "validation"), loss), {}
        for share, epochs in LENGTHS[pool]:
            ours = self.trial(pool, share=share, epochs=epochs, target=target, **AUTO)
            tried[ours] = mean(self._repeated(ours, "validation"), loss)
            if tried[ours] <= goal:
                break
        return peer, min(tried, key=tried.__getitem__)

    def whole(self) -> None:
        """Times both jobs from start to exit, with one more seed, which joins the others."""
        rows, run_trl = [], partial(whole_job.run_trl, "unpadded-all")
        for pool, target in [(DIRTY, ""), *((BROAD, task) for task in self.tasks)]:
            peer, ours = self.race(pool, target)
            theirs = whole_job.timed(
                self.bench, replace(peer, method="TRL", seed=self.seeds), run_trl
            )
            own = whole_job.timed(self.bench, replace(ours, seed=self.seeds), whole_job.run_ours)
            quality = [
                _cell([*self._repeated(trial, "test"), timed], target or "accuracy")
                for trial, timed in ((peer, theirs), (ours, own))
            ]
            lengths = f"{peer.epochs} at {peer.lr:g}; {ours.epochs} of {ours.share:.0%}"
            times = [theirs["wall"], own["wall"], theirs["wall"] / own["wall"]]
            times += whole_job.speed_ups(own, theirs)
            rows.append([target or "dirty", lengths, *quality, *(f"{n:.3g}" for n in times)])
        header = ["case", "epochs", "TRL", "ours", "TRL's seconds", "ours", "times sooner"]
        print_table("The whole job", [*header, *whole_job.FACTORS], rows)


def _cell(seeds: list[Result], name: str) -> str:
    spread = f" ± {deviation(seeds, name):.3f}" if len(seeds) > 1 else ""
    return f"{mean(seeds, name):.3f}{spread}"


def _tokens(seeds: list[Result]) -> str:
    return f"{mean(seeds, 'tokens'):,.0f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add, parts = parser.add_argument, ["target", "less", "auto", "whole"]
    add("data", type=Path, help="the folder of the public data")
    add("--out", type=lambda text: Path(text).resolve(), required=True)
    add("--parts", nargs="+", choices=parts, default=parts)
    add("--targets", nargs="+", choices=TARGETS, default=list(TARGETS))
    add("--model", default=MODEL)
    add("--lr", type=float, default=1e-4, help="where each search for a rate starts")
    add("--scale", type=float, default=1, help="of the targeted pool; give each its own --out")
    add("--seeds", type=int, default=3)
    arguments = parser.parse_args()

    pools = arguments.out / "pools"
    quality_pools.write_broad_pool(arguments.data, pools / BROAD, arguments.scale)
    audit_pools.write_pool(arguments.data, "banking-planted", pools)
    for pool in "mix", "code":
        quality_pools.write_pool(arguments.data, pool, pools)
    claims = Claims(PayingBench(arguments.out, []), arguments)
    for part in arguments.parts:
        getattr(claims, part)()


if __name__ == "__main__":
    main()
