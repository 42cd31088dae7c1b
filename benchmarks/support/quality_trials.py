"""Runs the quality benchmark's trials through the real commands, and logs them so it can resume."""

import json
import os
import re
import shutil
import subprocess
import sys
from collections.abc import Iterable
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import asdict, astuple, dataclass
from pathlib import Path
from typing import Any

import yaml
from omegaconf import OmegaConf

from benchmarks.support.harness import note
from cluster_ds.config import ScoringConfig
from cluster_ds.config.overrides import quoted
from cluster_ds.evaluation.command import evaluate

_GRADIENT = ["recipe=best", "selection.embedding=gradient", "selection.standardize=true"]
METHODS = {
    "all data": ["selection.method=full"],
    "random": ["selection.method=random"],
    "resampled random": ["selection.method=random", "selection.resample=true"],
    "uniform": ["selection.method=uniform", "selection.k=4"],
    "CluSTER": ["selection.k=4"],
    "IFD": ["selection.method=ifd"],
    "LESS": ["selection.method=less", "selection.less.epochs=2", "selection.target_rows=24"],
    "S2L": ["selection.method=s2l", "selection.s2l.checkpoints=4"],
    "best": ["recipe=best"],
}
CANDIDATES = {
    "best, with the gradient proxy": _GRADIENT,
    "best, with the gradient proxy and pool = 2": [*_GRADIENT, "selection.pool=2"],
    "best, with K = 4 and α = 1": ["recipe=best", "selection.k=4", "selection.alpha=1"],
    "best, with near-duplicates": ["recipe=best", "selection.deduplicate=false"],
    "best, with a random pick": ["recipe=best", "selection.pick=random"],
    "best, shuffled": ["recipe=best", "train.order=shuffled"],
    "random, without near-duplicates": ["selection.method=random", "selection.deduplicate=true"],
}
# These methods cost more than training on all data, so all seeds share one selection.
_SELECTED_ONCE = ("LESS", "S2L")


@dataclass(frozen=True)
class Trial:
    pool: str
    method: str
    epochs: int
    share: float  # of the pool's tokens, in each epoch
    lr: float
    seed: int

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

    def __init__(self, folder: Path, overrides: list[str]) -> None:
        self.folder, self.ledger = folder, Ledger(folder / "results.jsonl")
        self._shared = [*overrides, "data.holdout=0", "train.save_every=0"]
        self._shared.append(f"cache_dir={quoted(str(folder / 'cache'))}")

    def score(self, trials: Iterable[Trial], split: str) -> list[dict[str, Any]]:
        """Returns each trial's result on `split`, training and scoring those that have none.

        The trials are trained as one sweep, because the first job in a process starts slowly.
        """
        trials = list(trials)
        unscored = [t for t in dict.fromkeys(trials) if (t, split) not in self.ledger.results]
        if untrained := [trial for trial in unscored if not self._run_of(trial)]:
            self._train(untrained)
        for trial in unscored:
            self.ledger.add(trial, split, values := self._measure(trial, split))
            note(f"{trial}: {split} loss {values['row']:.3f}, {values['seconds']:.0f} s")
            if split == "test":
                shutil.rmtree(self._trial_folder(trial))
        return [self.ledger.results[trial, split] for trial in trials]

    def _train(self, trials: list[Trial]) -> None:
        cases = self.folder / "conf/case"
        cases.mkdir(parents=True, exist_ok=True)
        for trial in trials:
            # Start from scratch, because a resumed run's time would be wrong.
            shutil.rmtree(self._trial_folder(trial), ignore_errors=True)
            plan = self._plan(trial) if trial.method in _SELECTED_ONCE else None
            overrides = [f"selection.plan={plan}"] if plan else self._selection(trial)
            overrides += [
                f"data.path={self._data(trial.pool)}",
                f"output_dir={self._trial_folder(trial)}",
            ]
            overrides += [
                f"train.epochs={trial.epochs}",
                f"optimizer.lr={trial.lr}",
                f"seed={trial.seed}",
            ]
            settings: Any = OmegaConf.to_container(OmegaConf.from_dotlist(overrides))
            if recipe := settings.pop("recipe", None):
                settings = {"defaults": [{"override /recipe": recipe}, "_self_"], **settings}
            (cases / f"{trial.slug}.yaml").write_text(f"# @package _global_\n{yaml.dump(settings)}")
        sweep = "+case=" + ",".join(trial.slug for trial in trials)
        self._command("train", "-m", f"--config-dir={cases.parent}", sweep)

    def _selection(self, trial: Trial) -> list[str]:
        tokens = round(trial.share * self._tokens_in(trial.pool))
        return [*(METHODS | CANDIDATES)[trial.method], f"selection.budget_tokens={tokens}"]

    def _tokens_in(self, pool: str) -> int:
        return _summary(self._select(pool, "all data", ["selection=full"]))["tokens_in_pool"]

    def _plan(self, trial: Trial) -> Path:
        target = quoted(str(self._data(trial.pool, "validation")))
        overrides = [f"optimizer.lr={trial.lr}", f"selection.target_path={target}"]
        return self._select(trial.pool, trial.method, [*self._selection(trial), *overrides])

    def _select(self, pool: str, name: str, overrides: list[str]) -> Path:
        folder = self.folder / "plans" / pool / name
        if _summary(folder).get("status") != "finished":
            paths = {"data.path": self._data(pool), "output_dir": folder}
            self._command(
                "select", *overrides, *(f"{k}={quoted(str(v))}" for k, v in paths.items())
            )
        return folder

    def _measure(self, trial: Trial, split: str) -> dict[str, Any]:
        """Runs `cluster-ds evaluate` in this process, so that no trial repeats the imports."""
        run = self._run_of(trial)
        assert run
        with (self.folder / "log.txt").open("a") as log, redirect_stdout(log), redirect_stderr(log):
            overrides = {"data.eval_path": str(self._data(trial.pool, split))}
            evaluate(ScoringConfig(run=str(run), by_cluster=False), overrides)
        scores, summary = json.loads((run / "scores.json").read_text()), _summary(run)
        loss = scores["suites"]["loss"]
        selecting = _summary(self._plan(trial) if trial.method in _SELECTED_ONCE else run)
        return {
            "row": loss["scores"]["loss"],
            "token": loss["scores"]["loss_by_token"],
            "categories": {group["name"]: group["loss"] for group in loss["groups"]["category"]},
            "rows": summary["rows_kept"] / summary["rows_in_pool"],
            "tokens": summary["tokens_trained"],
            "selecting": selecting["selection_seconds"],
            "seconds": selecting["selection_seconds"] + summary["seconds"]["train"],
        }

    def _command(self, command: str, *arguments: str) -> None:
        argv = [sys.executable, "-m", "cluster_ds", command, *arguments, *self._shared]
        with (self.folder / "log.txt").open("a") as log:
            if subprocess.run(argv, stdout=log, stderr=log, check=False).returncode:
                sys.exit(f"cluster-ds {command} has failed; see the end of {log.name}.")

    def _data(self, pool: str, split: str = "train") -> Path:
        return self.folder / "pools" / pool / f"{split}.jsonl"

    def _trial_folder(self, trial: Trial) -> Path:
        return self.folder / "runs" / trial.slug

    def _run_of(self, trial: Trial) -> Path | None:
        jobs = self._trial_folder(trial).glob("[0-9]*")
        return next((job for job in jobs if _summary(job).get("status") == "finished"), None)


def _summary(run: Path) -> dict[str, Any]:
    path = run / "summary.json"
    return json.loads(path.read_text()) if path.exists() else {}
