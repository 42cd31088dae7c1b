"""Runs the quality benchmark's trials through the real commands, and logs them so it can resume."""

import argparse
import json
import os
import re
import shutil
import subprocess
import sys
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import redirect_stderr
from dataclasses import asdict, astuple, dataclass, replace
from functools import cache
from pathlib import Path
from statistics import fmean
from typing import Any

import yaml
from omegaconf import OmegaConf

from benchmarks.support.harness import note
from benchmarks.support.quality_pools import POOLS, write_pool
from benchmarks.support.tasks import records
from benchmarks.support.workloads import Workload
from cluster_ds.config import ScoringConfig
from cluster_ds.config.overrides import quoted
from cluster_ds.console import quiet_libraries
from cluster_ds.data.examples import Examples
from cluster_ds.evaluation.command import evaluate

MODEL, BATCH = "EleutherAI/pythia-14m", 8
_TUNED = ["train.loss=sqrt", "optimizer.beta1=0.8"]
METHODS = {
    "TRL's update": ["selection.method=full", "train.loss=token"],
    "random": ["selection.method=random"],
    "CluSTER": ["selection.k=4"],
    "best": ["recipe=best"],
    "balanced": ["recipe=balanced"],
    "cluster_ds": ["recipe=best", "selection.deduplicate=false", *_TUNED],
    "random rows": ["selection.method=random", *_TUNED],
    "all rows": ["selection.method=full"],
    "auto": ["recipe=auto"],
    "target": ["recipe=target"],
    "hidden states": ["recipe=target", "selection.embedding=hidden"],
    "LESS": ["selection=less"],
}
LABEL_TOKENS = 24  # BANKING77's longest label has fewer


@dataclass(frozen=True)
class Trial:
    """One training job."""

    pool: str
    method: str
    share: float = 1  # of the pool's tokens, in each epoch
    lr: Any = 1e-4  # or "auto"
    seed: int = 0
    model: str = MODEL
    epochs: int = 1
    peft: str = "none"
    batch: Any = BATCH  # or "auto"
    target: str = ""  # one of TARGETS

    @property
    def slug(self) -> str:
        return re.sub("[^A-Za-z0-9]+", "_", " ".join(map(str, astuple(self))))


class Ledger:
    """A JSON Lines file with a line for each trial and split that has been scored."""

    def __init__(self, path: Path) -> None:
        self._path = path
        path.touch()
        *lines, partial_line = path.read_text().split("\n")
        os.truncate(path, path.stat().st_size - len(partial_line))
        self.results: dict[tuple[Trial, str], dict[str, Any]] = {}
        for entry in map(json.loads, lines):
            self.results[Trial(**entry["trial"]), entry["split"]] = entry

    def add(self, trial: Trial, split: str, values: dict[str, Any]) -> None:
        self.results[trial, split] = entry = {"trial": asdict(trial), "split": split, **values}
        with self._path.open("a") as file:
            print(json.dumps(entry), file=file)


class Bench:
    """Trains and scores trials in `folder`, skipping those that the ledger already has."""

    def __init__(self, folder: Path, overrides: list[str], scores_answers: bool = False) -> None:
        self.folder, self.ledger = folder, Ledger(folder / "results.jsonl")
        self._scores_answers = scores_answers
        self.shared = [*overrides, "data.holdout=0", "train.save_every=0"]

    def score(self, trials: Iterable[Trial], split: str) -> list[dict[str, Any]]:
        """Returns each trial's result on `split`, training and scoring those that have none.

        The trials are trained as one sweep, because the first job in a process starts slowly.
        """
        trials = list(trials)
        unscored = [t for t in dict.fromkeys(trials) if (t, split) not in self.ledger.results]
        if untrained := [trial for trial in unscored if not self._run_of(trial)]:
            self._train(untrained)
        for trial in unscored:
            run = self._run_of(trial)
            assert run
            self.ledger.add(trial, split, values := self.measure(trial, split, run))
            note(f"{trial}: {split} loss {values['by_task']:.3f}, {values['seconds']:.0f} s")
            if split == "test":
                shutil.rmtree(self._trial_folder(trial))
        return [self.ledger.results[trial, split] for trial in trials]

    def with_best_rates(self, trials: Sequence[Trial], loss: str = "by_task") -> list[Trial]:
        """Gives each trial its best rate on the validation rows, on a grid of factors of 2.

        The grid starts at the trial's rate, and grows until the best has a worse one on each side.
        """

        def lowest(grid: list[Trial]) -> Trial:
            return min(grid, key=lambda trial: self.score([trial], "validation")[0][loss])

        best = list(trials)
        for factor in 0.5, 2:
            earlier: list[Trial] = []
            while best != earlier:
                grids = [[trial, replace(trial, lr=trial.lr * factor)] for trial in best]
                self.score([trial for grid in grids for trial in grid], "validation")
                earlier, best = best, list(map(lowest, grids))
        return best

    def overrides(self, trial: Trial) -> list[str]:
        overrides = [*METHODS[trial.method], f"data.path={self.data(trial.pool)}"]
        overrides += [f"model.name={trial.model}", f"peft.method={trial.peft}"]
        overrides += [f"optimizer.lr={trial.lr}", f"train.epochs={trial.epochs}"]
        if trial.share < 1:
            tokens = round(trial.share * self.rows_of(trial).lengths.sum())
            overrides += [f"selection.budget_tokens={tokens}"]
            overrides += ["selection.resample=true"] * (trial.epochs > 1)
        elif "selection.method=random" in overrides:  # it would keep only as many rows as CluSTER
            overrides += ["selection.budget=1"]
        return [*overrides, f"seed={trial.seed}"]

    def _train(self, trials: list[Trial]) -> None:
        cases = self.folder / "conf/case"
        cases.mkdir(parents=True, exist_ok=True)
        for trial in trials:
            # Start from scratch, because a resumed run's time would be wrong.
            shutil.rmtree(self._trial_folder(trial), ignore_errors=True)
            overrides = [*self.overrides(trial), f"output_dir={self._trial_folder(trial)}"]
            settings: Any = OmegaConf.to_container(OmegaConf.from_dotlist(overrides))
            if recipe := settings.pop("recipe", None):
                settings = {"defaults": [{"override /recipe": recipe}, "_self_"], **settings}
            (cases / f"{trial.slug}.yaml").write_text(f"# @package _global_\n{yaml.dump(settings)}")
        sweep = "+case=" + ",".join(trial.slug for trial in trials)
        own = ["wandb.mode=disabled", f"cache_dir={quoted(str(self.folder / 'cache'))}"]
        self._command("train", "-m", f"--config-dir={cases.parent}", sweep, *self.shared, *own)

    def rows_of(self, trial: Trial) -> Examples:
        return _tokenised(trial.model, self.data(trial.pool), self.folder / "cache")

    def measure(self, trial: Trial, split: str, run: Path) -> dict[str, Any]:
        """Scores `run`, which is a run's folder or a plain model's."""
        values = self._quality(trial, split, run)
        if summary := _summary(run):
            values |= {
                "groups": json.loads((run / "selection/plan.json").read_text())["k"],
                "tokens": summary["tokens_trained"],
                "steps": summary["steps"],
                "batch": OmegaConf.load(run / "config.yaml").train.global_batch,
                "seconds": summary["seconds"]["total"],
                "phases": summary["seconds"],
                "tuning": summary.get("tuning"),
            }
        return values

    def _quality(self, trial: Trial, split: str, run: Path) -> dict[str, Any]:
        loss = self._evaluate(trial, run, "loss", split)
        tasks = {group["name"]: group["loss"] for group in loss["groups"]["category"]}
        counts = _rows_by_task(self.data(trial.pool))
        values = {
            "by_task": fmean(tasks.values()),
            "as_pool": fmean(tasks.values(), [counts[name] for name in tasks]),
            "by_token": loss["scores"]["loss_by_token"],
            "tasks": tasks,
        }
        if split == "test" and self._scores_answers and self.data(trial.pool, "answers").exists():
            values["accuracy"] = self._evaluate(trial, run, "answers", "answers")["exact_match"]
        return values

    def _evaluate(self, trial: Trial, run: Path, suite: str, split: str) -> dict[str, Any]:
        """Runs `cluster-ds evaluate` in this process, so that no trial repeats the imports."""
        settings = ScoringConfig(suite=suite, by_cluster=False, max_new_tokens=LABEL_TOKENS)
        if suite == "answers":
            settings.batch_size = 64
        overrides = {"data.eval_path": str(self.data(trial.pool, split))}
        if _summary(run):
            settings.run = str(run)
        else:
            overrides |= {"model.name": str(run), "output_dir": str(run)}
        log = (self.folder / "log.txt").open("a")
        with log, redirect_stderr(log), quiet_libraries(verbose=False):
            evaluate(settings, overrides)
        return json.loads((run / "scores.json").read_text())["suites"][suite]

    def _command(self, command: str, *arguments: str) -> None:
        argv = [sys.executable, "-m", "cluster_ds", command, *arguments]
        with (self.folder / "log.txt").open("a") as log:
            if subprocess.run(argv, stdout=log, stderr=log, check=False).returncode:
                sys.exit(f"cluster-ds {command} has failed; see the end of {log.name}.")

    def data(self, pool: str, split: str = "train") -> Path:
        return self.folder / "pools" / pool / f"{split}.jsonl"

    def _trial_folder(self, trial: Trial) -> Path:
        return self.folder / "runs" / trial.slug

    def _run_of(self, trial: Trial) -> Path | None:
        jobs = self._trial_folder(trial).glob("[0-9]*")
        return next((job for job in jobs if _summary(job).get("status") == "finished"), None)


def make_parser(description: str, pools: list[str]) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    add = parser.add_argument
    add("data", type=Path, help="the folder of the public data")
    add("--out", type=Path, required=True)
    add("--model", default=MODEL)
    add("--pools", nargs="*", choices=POOLS, default=pools, help="none only reports")
    add("--set", nargs="+", default=[], metavar="KEY=VALUE", help="overrides for every run")
    return parser


def open_bench(arguments: argparse.Namespace, scores_answers: bool = False) -> Bench:
    folder, settings_file = arguments.out.resolve(), arguments.out / "settings.json"
    if settings_file.exists() and json.loads(settings_file.read_text()) != arguments.set:
        sys.exit(f"{arguments.out} holds results for other settings. Choose another --out.")
    folder.mkdir(parents=True, exist_ok=True)
    for pool in arguments.pools:
        write_pool(arguments.data, pool, folder / "pools")
    settings_file.write_text(json.dumps(arguments.set))
    return Bench(folder, [f"train.global_batch={BATCH}", *arguments.set], scores_answers)


@cache
def _tokenised(model: str, path: Path, cache_dir: Path) -> Examples:
    settings = {"model.name": model, "data.path": str(path), "data.holdout": 0}
    return Workload("", {**settings, "cache_dir": str(cache_dir)}).data().pool


@cache
def _rows_by_task(path: Path) -> Counter[str]:
    return Counter(row["category"] for row in records(path))


def _summary(run: Path) -> dict[str, Any]:
    path = run / "summary.json"
    return json.loads(path.read_text()) if path.exists() else {}
