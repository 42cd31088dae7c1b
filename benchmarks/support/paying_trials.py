"""Runs the trials of `benchmarks.paying` in this process, since many are shorter than a start."""

import json
import shutil
import sys
import time
from contextlib import redirect_stdout
from pathlib import Path
from statistics import fmean
from typing import Any
from unittest.mock import patch

import numpy as np

import cluster_ds
from benchmarks.support import harness
from benchmarks.support.quality_pools import HELD_OUT, POOLS, TARGET_PARTS, TARGETS
from benchmarks.support.quality_trials import Bench, Trial
from benchmarks.support.tasks import records, write_rows
from cluster_ds.config.overrides import quoted

DIRTY, BROAD = "banking-planted-0", "broad"


class PayingBench(Bench):
    def overrides(self, trial: Trial) -> list[str]:
        overrides = [*super().overrides(trial), f"train.global_batch={trial.batch}"]
        if trial.target:  # its best rows are few, so each epoch repeats them
            overrides = [key for key in overrides if key != "selection.resample=true"]
            overrides += [f"selection.target_path={self.data(BROAD, f'target-{trial.target}')}"]
        return [*overrides, "train.sample_answers=0"]

    def _in_process(self, trial: Trial, cache: Path) -> tuple[Path, list[str]]:
        """Returns the data and the overrides for the API, which takes data and model apart."""
        keys = [*self.overrides(trial), *self.shared, f"cache_dir={quoted(str(cache))}"]
        keys = [key for key in keys if not key.startswith(("data.path=", "model.name="))]
        return self.data(trial.pool), [*keys, "wandb.mode=disabled"]

    def _train(self, trials: list[Trial]) -> None:
        for trial in trials:
            shutil.rmtree(folder := self._trial_folder(trial), ignore_errors=True)
            data, overrides = self._in_process(trial, self.folder / "cache")
            with redirect_stdout(sys.stderr):
                cluster_ds.finetune(data, trial.model, output_dir=folder / "0", overrides=overrides)

    def _quality(self, trial: Trial, split: str, run: Path) -> dict[str, Any]:
        if trial.pool in POOLS:
            return super()._quality(trial, split, run)
        if trial.pool == DIRTY:  # the pool's planted leaks repeat its validation rows
            rows = "unleaked" if split == "validation" else split
            match = self._evaluate(trial, run, "answers", rows)["exact_match"]
            return {"by_task": 1 - match, "accuracy": match}
        rows = f"{split}-{trial.target}" if trial.target else split
        groups = self._evaluate(trial, run, "loss", rows)["groups"]["category"]
        tasks = {group["name"]: group["loss"] for group in groups if group["rows"]}
        scored = {name: aim for name, aim in TARGETS.items() if aim.keys() <= tasks.keys()}
        targets = {name: fmean(tasks[task] for task in aim) for name, aim in scored.items()}
        return {"by_task": fmean(tasks.values()), **targets}

    def selecting_seconds(self, trial: Trial) -> float:
        """Returns the CPU seconds that selecting takes from empty caches, with tokenising."""
        if (trial, "selecting") not in self.ledger.results:
            with harness.scratch() as cache:
                (data, overrides), start = self._in_process(trial, cache), time.process_time()
                cluster_ds.select(data, trial.model, overrides=overrides)
            self.ledger.add(trial, "selecting", {"seconds": time.process_time() - start})
        return self.ledger.results[trial, "selecting"]["seconds"]

    def write_less_pools(self, less: Trial) -> None:
        """Writes the pool less-TARGET for each target, with the rows that LESS keeps for it.

        LESS scores each task of a target apart, and keeps a row's best score. So one pass of its
        gradients over a target of all the parts serves every target.
        """
        from cluster_ds.selection.methods.less import _InfluenceScorer

        path, per_epoch = self.folder / "less.json", _InfluenceScorer._influence_per_epoch

        def recorded(*arguments: Any) -> list[np.ndarray]:
            epochs = list(per_epoch(*arguments))
            path.write_text(json.dumps(np.sum(epochs, axis=0).tolist()))
            return epochs

        with patch.object(_InfluenceScorer, "_influence_per_epoch", recorded):
            self.selecting_seconds(less)
        scores, rows = np.array(json.loads(path.read_text())), records(self.data(BROAD))
        pool = self.rows_of(less)
        for name, counts in TARGETS.items():
            columns = [TARGET_PARTS.index(part) for part in counts.items()]
            order = np.argsort(-scores[:, columns].max(axis=1))
            kept = order[pool.lengths[order].cumsum() <= less.share * pool.lengths.sum()]
            write_rows(self.data(f"less-{name}"), [rows[row] for row in pool.rows[kept]])
            for split in HELD_OUT:
                shutil.copy(self.data(BROAD, f"{split}-{name}"), self.data(f"less-{name}", split))
