"""Held-out loss against time, for every method. Started again, it goes on where it stopped.

python -m benchmarks.quality code_alpaca_2k.json gsm8k_train.jsonl pubmedqa.json --out quality
"""

import argparse
import json
import sys
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import fmean

from benchmarks.support.quality_pools import write_pools
from benchmarks.support.quality_report import AIM, WITHIN, draw, print_report
from benchmarks.support.quality_trials import CANDIDATES, METHODS, Bench, Trial

_SETTINGS = ["train.global_batch=8", "wandb.mode=disabled"]
_RIVALS = ("random", "resampled random")
_BASELINES = ("uniform", "CluSTER", "IFD", "LESS", "S2L")
_SAME_TIME = 1.03  # a rival that is faster by more than this gets more tokens
_STAGES = ("search", "one_epoch", "three_epochs", "equal_time", "curve", "context")


@dataclass(frozen=True)
class Study:
    bench: Bench
    pools: list[str]
    given: argparse.Namespace

    def rate(self, method: str, epochs: int) -> float:
        """The best on the first pool's validation split. The baselines take random's, and all
        data takes that of the random run that is most like it."""
        if method != "best":
            resampled = epochs > 1 and method in ("resampled random", "all data")
            method = _RIVALS[resampled]
        tried = self.given.rates
        trials = [Trial(self.pools[0], method, epochs, self.given.share, lr, 0) for lr in tried]
        losses = [result["row"] for result in self.bench.score(trials, "validation")]
        return tried[losses.index(min(losses))]

    def trials(
        self, pool: str, methods: tuple[str, ...], epochs: int, seeds: int = 0
    ) -> list[Trial]:
        """Seed by seed, so that a drift in the machine's speed meets every method."""
        rates = {method: self.rate(method, epochs) for method in methods}
        return [
            Trial(pool, m, epochs, 1 if m == "all data" else self.given.share, rates[m], seed)
            for seed in range(seeds or self.given.seeds)
            for m in methods
        ]

    def mean(self, name: str, trials: list[Trial]) -> float:
        return fmean(result[name] for result in self.bench.score(trials, "test"))

    def search(self, pool: str) -> None:
        (best,) = self.trials(pool, ("best",), 1, seeds=1)
        others = [replace(best, method=method) for method in CANDIDATES]
        self.bench.score([*self.trials(pool, ("random",), 1, seeds=1), best, *others], "validation")

    def one_epoch(self, pool: str) -> None:
        self.bench.score(self.trials(pool, ("random", "best", *_BASELINES), 1), "test")

    def three_epochs(self, pool: str) -> None:
        self.bench.score(self.trials(pool, (*_RIVALS, "best", "all data"), 3), "test")

    def equal_time(self, pool: str) -> None:
        ours = self.mean("seconds", self.trials(pool, ("best",), 3))
        for rival in _RIVALS:
            trials = self.trials(pool, (rival,), 3)
            if (ratio := ours / self.mean("seconds", trials)) > _SAME_TIME:
                share = round(self.given.share * ratio, 3)
                self.bench.score([replace(trial, share=share) for trial in trials], "test")

    def curve(self, pool: str) -> None:
        """Larger budgets: up to the aim, and past it until ours is as good as all data."""
        goal = WITHIN * self.mean("row", self.trials(pool, ("all data",), 3))
        ours = self.trials(pool, ("best",), 3)
        for share in self.given.larger:
            if share > AIM and self.mean("row", ours) <= goal:
                break
            ours = [replace(trial, share=share) for trial in ours]
            (rival,) = self.trials(pool, _RIVALS[1:], 3, seeds=1)
            self.bench.score([*ours, replace(rival, share=share)], "test")

    def context(self, pool: str) -> None:
        """Rows of the table that no claim rests on."""
        seeds = self.given.context_seeds
        trials = self.trials(pool, ("all data",), 1, seeds) + self.trials(
            pool, _BASELINES, 3, seeds
        )
        self.bench.score(trials, "test")


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("data", nargs="+", type=Path, help="code rows; for the mixed pool, also GSM8K and PubMedQA")
    add("--out", type=Path, required=True)
    add("--rows", type=int, default=220, help="in each pool")
    add("--validation", type=int, default=100, help="rows")
    add("--test", type=int, default=120, help="rows")
    add("--max-chars", type=int, default=300, help="longer rows are left out")
    add("--share", type=float, default=0.3, help="of the pool's tokens, in each epoch")
    add("--larger", type=float, nargs="*", default=[0.4, 0.5, 0.75], help="further shares")
    add("--rates", type=float, nargs="+", default=[7.5e-5, 1.5e-4, 3e-4])
    add("--seeds", type=int, default=3)
    add("--context-seeds", type=int, default=1)
    add("--stages", nargs="*", choices=_STAGES, default=_STAGES, help="none only reports")
    add("--set", nargs="+", default=[], metavar="KEY=VALUE", help="overrides for every run")
    given = parser.parse_args()
    if len(given.data) not in (1, 3):
        parser.error("Give one file of code rows, or that, GSM8K and PubMedQA.")
    for path in given.data:
        if not path.is_file():
            parser.error(f"{path} is not a file.")
    return given


def main() -> None:
    given = parse()
    folder, stamp = given.out.resolve(), given.out / "settings.json"
    sizes = {"test": given.test, "validation": given.validation, "train": given.rows}
    settings = [[path.name for path in given.data], sizes, given.max_chars, given.share, given.set]
    if stamp.exists() and json.loads(stamp.read_text()) != settings:
        sys.exit(f"{given.out} holds results for other settings. Choose another --out.")
    pools = write_pools(given.data, folder / "pools", sizes, given.max_chars)
    stamp.write_text(json.dumps(settings))

    study = Study(Bench(folder, [*_SETTINGS, *given.set]), pools, given)
    for stage in given.stages:
        for pool in pools:
            getattr(study, stage)(pool)
    results = list(study.bench.ledger.results.values())
    print_report(results, pools, list(METHODS), given.share)
    draw(results, pools, list(METHODS), folder / "quality.png")


if __name__ == "__main__":
    main()
