"""Measures held-out loss against time for every method. A rerun resumes where it stopped.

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
    """The benchmark's stages. Each name in `_STAGES` is a method that takes a pool's name."""

    bench: Bench
    pools: list[str]
    arguments: argparse.Namespace

    def rate(self, method: str, epochs: int) -> float:
        """Returns the learning rate with the lowest validation loss on the first pool.

        The baselines use the rate found for random selection. Training on all data uses the rate of
        the most similar random run, which is the resampled one if there are several epochs.
        """
        if method != "best":
            resampled = epochs > 1 and method in ("resampled random", "all data")
            method = _RIVALS[resampled]
        tried = self.arguments.rates
        trials = [Trial(self.pools[0], method, epochs, self.arguments.share, lr, 0) for lr in tried]
        losses = [result["row"] for result in self.bench.score(trials, "validation")]
        return tried[losses.index(min(losses))]

    def trials(
        self, pool: str, methods: tuple[str, ...], epochs: int, seeds: int = 0
    ) -> list[Trial]:
        """Returns trials seed by seed, so that a drift in machine speed affects every method."""
        rates = {method: self.rate(method, epochs) for method in methods}
        return [
            Trial(pool, m, epochs, 1 if m == "all data" else self.arguments.share, rates[m], seed)
            for seed in range(seeds or self.arguments.seeds)
            for m in methods
        ]

    def mean(self, name: str, trials: list[Trial]) -> float:
        return fmean(result[name] for result in self.bench.score(trials, "test"))

    def search(self, pool: str) -> None:
        """Scores the variants of `recipe=best` on the validation split."""
        (best,) = self.trials(pool, ("best",), 1, seeds=1)
        others = [replace(best, method=method) for method in CANDIDATES]
        self.bench.score([*self.trials(pool, ("random",), 1, seeds=1), best, *others], "validation")

    def one_epoch(self, pool: str) -> None:
        self.bench.score(self.trials(pool, ("random", "best", *_BASELINES), 1), "test")

    def three_epochs(self, pool: str) -> None:
        self.bench.score(self.trials(pool, (*_RIVALS, "best", "all data"), 3), "test")

    def equal_time(self, pool: str) -> None:
        """Reruns each faster random rival with enough tokens to take as long as `recipe=best`."""
        ours = self.mean("seconds", self.trials(pool, ("best",), 3))
        for rival in _RIVALS:
            trials = self.trials(pool, (rival,), 3)
            if (ratio := ours / self.mean("seconds", trials)) > _SAME_TIME:
                share = round(self.arguments.share * ratio, 3)
                self.bench.score([replace(trial, share=share) for trial in trials], "test")

    def curve(self, pool: str) -> None:
        """Tries larger budgets: all up to `AIM`, then more until the loss matches all data's."""
        goal = WITHIN * self.mean("row", self.trials(pool, ("all data",), 3))
        ours = self.trials(pool, ("best",), 3)
        for share in self.arguments.larger:
            if share > AIM and self.mean("row", ours) <= goal:
                break
            ours = [replace(trial, share=share) for trial in ours]
            (rival,) = self.trials(pool, _RIVALS[1:], 3, seeds=1)
            self.bench.score([*ours, replace(rival, share=share)], "test")

    def context(self, pool: str) -> None:
        """Runs the trials that fill out the table, but on which no claim rests."""
        seeds = self.arguments.context_seeds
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
    arguments = parser.parse_args()
    if len(arguments.data) not in (1, 3):
        parser.error("Give one file of code rows, or that, GSM8K and PubMedQA.")
    for path in arguments.data:
        if not path.is_file():
            parser.error(f"{path} is not a file.")
    return arguments


def main() -> None:
    arguments = parse()
    folder, settings_file = arguments.out.resolve(), arguments.out / "settings.json"
    sizes = {"test": arguments.test, "validation": arguments.validation, "train": arguments.rows}
    settings = [
        [path.name for path in arguments.data],
        sizes,
        arguments.max_chars,
        arguments.share,
        arguments.set,
    ]
    if settings_file.exists() and json.loads(settings_file.read_text()) != settings:
        sys.exit(f"{arguments.out} holds results for other settings. Choose another --out.")
    pools = write_pools(arguments.data, folder / "pools", sizes, arguments.max_chars)
    settings_file.write_text(json.dumps(settings))

    study = Study(Bench(folder, [*_SETTINGS, *arguments.set]), pools, arguments)
    for stage in arguments.stages:
        for pool in pools:
            getattr(study, stage)(pool)
    results = list(study.bench.ledger.results.values())
    print_report(results, pools, list(METHODS), arguments.share)
    draw(results, pools, list(METHODS), folder / "quality.png")


if __name__ == "__main__":
    main()
