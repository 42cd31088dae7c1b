"""Follows the held-out loss during training, for `train.keep_best` and `train.patience`."""

import math
from pathlib import Path

import torch

from cluster_ds.config import Config
from cluster_ds.console import log
from cluster_ds.distributed.workers import Workers
from cluster_ds.files import atomic_write
from cluster_ds.run_summary import RunSummary
from cluster_ds.training.checkpoint.store import Checkpoint, CheckpointStore
from cluster_ds.training.checkpoint.weights_file import (
    gather_weights,
    load_weights,
    open_weights,
    write_weights,
)
from cluster_ds.training.divergence import require_finite_weights


class BestStep:
    """Keeps the trained weights of the best step beside the checkpoints, and counts the rest.

    It goes on from the best step in `summary`. Every worker must make the same calls.
    """

    def __init__(
        self,
        config: Config,
        model: torch.nn.Module,
        workers: Workers,
        store: CheckpointStore,
        summary: RunSummary,
    ) -> None:
        self._config, self._model, self._workers = config, model, workers
        self._store = store
        self.step, self.loss = summary.best_step, summary.best_eval_loss
        self.evaluations_since = summary.evaluations_since_best
        if self.has_weights:  # fail now, and not after the rest of the training
            workers.on_main(lambda: open_weights(self._best_path).metadata())

    @property
    def has_weights(self) -> bool:
        return self._config.train.keeps_best and self.step is not None

    def is_out_of_patience(self) -> bool:
        patience = self._config.train.patience
        return patience is not None and self.evaluations_since >= patience

    def observe(self, step: int, loss: float) -> None:
        """Takes note of the held-out loss after `step`."""
        if not loss < (math.inf if self.loss is None else self.loss):
            self.evaluations_since += 1
            if self.is_out_of_patience():
                log.info(f"Stopping after step {step:,}: train.patience has run out.")
            return
        if self._config.train.keeps_best:
            self._save(step)
        self.step, self.loss, self.evaluations_since = step, loss, 0

    def restore(self) -> None:
        """Puts the best step's weights into the model. No checkpoint may follow."""
        load_weights(self._model, self._best_path, self._workers)

    @property
    def _best_path(self) -> Path:
        assert self.step
        return _path(self._store, self.step)

    def _save(self, step: int) -> None:
        require_finite_weights(self._config, self._model, self._workers, step)
        weights = gather_weights(self._model, self._workers)

        def write() -> None:
            with atomic_write(_path(self._store, step)) as tmp:
                write_weights(weights, tmp)
            # A run that resumes from a checkpoint goes back to the best step as of then.
            checkpoints = filter(None, map(Checkpoint.open, self._store.paths().values()))
            needed = {step, *(c.summary.best_step for c in checkpoints)}
            remove_best_weights(self._store, {_path(self._store, n) for n in needed if n})

        self._workers.on_main(write)


def remove_best_weights(store: CheckpointStore, kept: set[Path] | None = None) -> None:
    for path in set(store.folder.glob("best-*.safetensors")) - (kept or set()):
        path.unlink()


def _path(store: CheckpointStore, step: int) -> Path:
    return store.folder / f"best-{step:06}.safetensors"
