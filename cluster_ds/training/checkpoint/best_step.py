"""Follows the held-out loss during training, for `train.keep_best` and `train.patience`."""

import math
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file

from cluster_ds.config import TrainConfig
from cluster_ds.console import log
from cluster_ds.distributed.workers import Workers
from cluster_ds.distributed.zero import gather_parameter, modify_parameters
from cluster_ds.errors import UserError, require_known_version
from cluster_ds.files import atomic_write
from cluster_ds.run_summary import RunSummary
from cluster_ds.training.checkpoint.store import Checkpoint, CheckpointStore

FORMAT_VERSION = 1


class BestStep:
    """Keeps the trained weights of the best step beside the checkpoints, and counts the rest.

    It goes on from the best step in `summary`. Every worker must make the same calls.
    """

    def __init__(
        self,
        config: TrainConfig,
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
            workers.on_main(lambda: self._open().metadata())

    @property
    def has_weights(self) -> bool:
        return self._config.keeps_best and self.step is not None

    def is_out_of_patience(self) -> bool:
        patience = self._config.patience
        return patience is not None and self.evaluations_since >= patience

    def observe(self, step: int, loss: float | None) -> None:
        """Takes note of the held-out loss after `step`, if it was measured."""
        if loss is None or not self._config.watches_loss:
            return
        if not loss < (math.inf if self.loss is None else self.loss):
            self.evaluations_since += 1
            if self.is_out_of_patience():
                log.info(f"Stopping after step {step:,}: train.patience has run out.")
            return
        if self._config.keeps_best:
            self._save(step)
        self.step, self.loss, self.evaluations_since = step, loss, 0

    def restore(self) -> None:
        """Puts the best step's weights into the model.

        Unless the weights are sharded, only rank 0 gets them. No checkpoint may follow.
        """
        file = self._open() if self._workers.is_main else None
        for name, parameter in self._trained().items():
            with modify_parameters([parameter]):
                if file:
                    parameter.data.copy_(file.get_tensor(name))

    def _trained(self) -> dict[str, torch.nn.Parameter]:
        return {name: p for name, p in self._model.named_parameters() if p.requires_grad}

    def _save(self, step: int) -> None:
        weights = {}
        for name, parameter in self._trained().items():
            with gather_parameter(parameter) as value:
                if self._workers.is_main:
                    weights[name] = value.to("cpu", copy=True).contiguous()

        def write() -> None:
            with atomic_write(_path(self._store, step)) as tmp:
                save_file(weights, tmp, {"format_version": str(FORMAT_VERSION)})
            # A run that resumes from a checkpoint goes back to the best step as of then.
            checkpoints = filter(None, map(Checkpoint.open, self._store.paths().values()))
            needed = {step, *(c.summary.best_step for c in checkpoints)}
            remove_best_weights(self._store, {_path(self._store, n) for n in needed if n})

        self._workers.on_main(write)

    def _open(self) -> Any:
        assert self.step
        path = _path(self._store, self.step)
        try:
            file = safe_open(path, "pt")
            version = int(file.metadata()["format_version"])
        except (OSError, SafetensorError, KeyError, TypeError, ValueError):
            raise UserError(
                f"{path} is missing or damaged, and held the best step so far. Copy it again, or "
                f"delete {self._store.folder} to train from the start."
            ) from None
        require_known_version(version, FORMAT_VERSION, path)
        return file


def remove_best_weights(store: CheckpointStore, kept: set[Path] | None = None) -> None:
    if not (paths := set(store.folder.glob("best-*.safetensors")) - (kept or set())):
        return
    for path in paths:
        path.unlink()
    with suppress(OSError):  # the folder stays if it holds anything else
        store.folder.rmdir()


def _path(store: CheckpointStore, step: int) -> Path:
    return store.folder / f"best-{step:06}.safetensors"
