"""Runs the quality benchmark's trials through the real commands, and logs them so it can resume."""

import json
import os
import re
import shutil
import subprocess
import sys
from collections.abc import Iterable
from contextlib import redirect_stderr
from dataclasses import asdict, astuple, dataclass
from pathlib import Path
from statistics import fmean
from typing import Any

import yaml
from omegaconf import OmegaConf

from benchmarks.support.harness import note
from benchmarks.support.workloads import Workload
from cluster_ds.config import ScoringConfig
from cluster_ds.config.overrides import quoted
from cluster_ds.console import quiet_libraries
from cluster_ds.evaluation.command import evaluate

MODEL = "EleutherAI/pythia-14m"
METHODS = {
    "all rows": ["selection.method=full"],
    "random": ["selection.method=random"],
    "CluSTER": ["selection.k=4"],
    "best": ["recipe=best"],
    "balanced": ["recipe=balanced"],
}


@dataclass(frozen=True)
class Trial:
    """One epoch of training."""

    pool: str
    method: str
    share: float  # of the pool's tokens
    lr: float = 0
    seed: int = 0
    model: str = MODEL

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
        self._shared = [*overrides, "data.holdout=0", "train.save_every=0", "wandb.mode=disabled"]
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
            note(f"{trial}: {split} loss {values['by_task']:.3f}, {values['seconds']:.0f} s")
            if split == "test":
                shutil.rmtree(self._trial_folder(trial))
        return [self.ledger.results[trial, split] for trial in trials]

    def _train(self, trials: list[Trial]) -> None:
        cases = self.folder / "conf/case"
        cases.mkdir(parents=True, exist_ok=True)
        for trial in trials:
            # Start from scratch, because a resumed run's time would be wrong.
            shutil.rmtree(self._trial_folder(trial), ignore_errors=True)
            tokens = round(trial.share * self._tokens_in(trial))
            overrides = [*METHODS[trial.method], f"selection.budget_tokens={tokens}"]
            overrides += [f"model.name={trial.model}"]
            overrides += [f"optimizer.lr={trial.lr}", f"seed={trial.seed}"]
            overrides += [f"data.path={self._data(trial.pool)}"]
            overrides += [f"output_dir={self._trial_folder(trial)}"]
            settings: Any = OmegaConf.to_container(OmegaConf.from_dotlist(overrides))
            if recipe := settings.pop("recipe", None):
                settings = {"defaults": [{"override /recipe": recipe}, "_self_"], **settings}
            (cases / f"{trial.slug}.yaml").write_text(f"# @package _global_\n{yaml.dump(settings)}")
        sweep = "+case=" + ",".join(trial.slug for trial in trials)
        self._command("train", "-m", f"--config-dir={cases.parent}", sweep)

    def _tokens_in(self, trial: Trial) -> int:
        settings = {"model.name": trial.model, "data.path": str(self._data(trial.pool))}
        settings |= {"data.holdout": 0, "cache_dir": str(self.folder / "cache")}
        return int(Workload("", settings).data().pool.lengths.sum())

    def _measure(self, trial: Trial, split: str) -> dict[str, Any]:
        """Runs `cluster-ds evaluate` in this process, so that no trial repeats the imports."""
        run = self._run_of(trial)
        assert run
        log = (self.folder / "log.txt").open("a")
        with log, redirect_stderr(log), quiet_libraries(verbose=False):
            overrides = {"data.eval_path": str(self._data(trial.pool, split))}
            evaluate(ScoringConfig(run=str(run), by_cluster=False), overrides)
        scores, summary = json.loads((run / "scores.json").read_text()), _summary(run)
        loss = scores["suites"]["loss"]
        tasks = {group["name"]: group for group in loss["groups"]["category"]}
        return {
            "by_task": fmean(task["loss"] for task in tasks.values()),
            "as_pool": sum(task["loss"] * task["share_of_pool"] for task in tasks.values()),
            "by_token": loss["scores"]["loss_by_token"],
            "tasks": {name: task["loss"] for name, task in tasks.items()},
            "groups": json.loads((run / "selection/plan.json").read_text())["k"],
            "tokens": summary["tokens_trained"],
            "steps": summary["steps"],
            "seconds": summary["seconds"]["total"],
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
