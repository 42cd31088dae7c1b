"""Checks before training that the disk can hold what a job writes, and keeps room for model/."""

import math
import os
import resource
import shutil
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass
from typing import IO

import torch

from cluster_ds.config import Config, with_overrides
from cluster_ds.config.fields import format_value
from cluster_ds.distributed.failure_messages import disk_is_full
from cluster_ds.distributed.zero import full_shape
from cluster_ds.errors import UserError
from cluster_ds.models.packed.model import PackedModel
from cluster_ds.run_dir.folder import RunFolder
from cluster_ds.selection.plan import Plan
from cluster_ds.selection.pool import Pool
from cluster_ds.training.checkpoint.store import Checkpoint
from cluster_ds.training.sampler import ClusterBalancedSampler

_TOKENIZER_BYTES = 150  # for each token; Gemma 3's files have about that many
_SMALL_FILES_BYTES = 2**16
_SHARD_BYTES = 50 * 10**9  # transformers splits a larger model into several files


@dataclass(frozen=True)
class SavedSizes:
    """The bytes of each thing that a job saves."""

    model: int
    weights: int  # the trained ones alone, as for the best step and the last
    checkpoint: int
    largest_model_file: int
    largest_checkpoint_file: int

    @classmethod
    def of(cls, config: Config, model: PackedModel) -> "SavedSizes":
        """`model` must have its adapter."""
        counts = [(full_shape(p).numel(), p.requires_grad) for p in model.parameters()]
        trained = sum(count for count, is_trained in counts if is_trained)
        saved = trained if model.has_adapter else sum(count for count, _ in counts)
        width, stage = 4 if config.model.dtype == "float32" else 2, config.zero.stage

        # Beside the weights, a checkpoint has the optimiser's float32 copy and Adam's two moments.
        has_copy = stage > 0 or (width == 2 and config.optimizer.master_weights)
        state = 4 * trained if has_copy else 0
        tables = (m.weight for m in model.modules() if isinstance(m, torch.nn.Embedding))
        embeddings = sum(full_shape(p).numel() for p in set(tables) if p.requires_grad)
        state += int(
            config.optimizer.traits.state_bytes(trained, embeddings, 4 if has_copy else width)
        )
        weights = trained * width
        module = 0 if stage == 3 else weights
        largest = max(module, state // (config.workers or 1)) if stage else module + state
        others = _TOKENIZER_BYTES * model.vocabulary + _SMALL_FILES_BYTES
        return cls(
            model=saved * width + others,
            weights=weights + others,
            checkpoint=module + state + others,
            largest_model_file=min(saved * width, _SHARD_BYTES),
            largest_checkpoint_file=largest,
        )


class DiskRoom:
    """The room on rank 0's disk for the rest of a job. Every worker must make the same calls.

    Entering it raises unless everything fits, and takes the model's room so that nothing else can.
    """

    def __init__(
        self, config: Config, pool: Pool, plan: Plan, folder: RunFolder, resumed: Checkpoint | None
    ) -> None:
        self._config, self._workers, self._folder = config, pool.workers, folder
        self._done = resumed.step if resumed else 0
        sampler = ClusterBalancedSampler.of(config, plan)
        self._steps, self._steps_per_epoch = sampler.steps, sampler.steps_per_epoch
        if resumed and resumed.is_final:
            self._steps = self._done
        self._sizes = SavedSizes.of(config, pool.model)
        self._reserved: IO[bytes] | None = None

    def __enter__(self) -> "DiskRoom":
        self._workers.on_main(self._reserve)
        return self

    def __exit__(self, *_: object) -> None:
        self.release()

    def release(self) -> None:
        if self._reserved:
            self._reserved.close()

    def fits_final_checkpoint(self) -> bool:
        """Whether it leaves room for the model, which matters more. Call `release` first."""
        needed = self._sizes.weights + self._sizes.model
        return self._workers.on_main(lambda: self._free() >= needed)

    def _reserve(self) -> None:
        self._require_small_enough_files()
        if (needed := self._needed(self._config)) > (free := self._free()):
            raise UserError(
                f"The job will write {_format(needed)}, of which the model is "
                f"{_format(self._sizes.model)}, and the disk that holds "
                f"output_dir={self._folder.path} has {_format(free)} free. {self._advice(free)}"
            )
        # The file has no name, so it is gone however the process ends.
        self._reserved = tempfile.TemporaryFile(dir=self._folder.path)  # noqa: SIM115
        try:
            size = min(self._sizes.model, _file_size_limit())
            os.posix_fallocate(self._reserved.fileno(), 0, int(size))
        except OSError as error:
            self.release()
            if reason := disk_is_full(error):  # a quota does not show in the free space
                raise UserError(
                    f"output_dir={self._folder.path} cannot take the model's "
                    f"{_format(self._sizes.model)} ({reason}). Free some space, or choose another."
                ) from None

    def _free(self) -> float:
        usage = shutil.disk_usage(self._folder.path)
        return usage.free if usage.total else math.inf  # some network mounts report no size

    def _checkpoints_due(self, config: Config) -> int:
        every = config.train.steps_between_saves(self._steps_per_epoch)
        return self._steps // every - self._done // every if every else 0

    def _needed(self, config: Config) -> int:
        """Returns the most that the folder grows by. A new file is complete before an old goes."""
        train, store, sizes = config.train, self._folder.checkpoints, self._sizes
        room_for = max(1, train.keep_checkpoints + 1 - len(store.paths()))
        checkpoints = min(self._checkpoints_due(config), room_for)
        needed = sizes.model + checkpoints * sizes.checkpoint + _SMALL_FILES_BYTES
        if train.keeps_best and self._done < self._steps:
            needed += (1 if self._done else 2) * sizes.weights
        return needed

    def _advice(self, free: float) -> str:
        for keys in {"train.keep_checkpoints": 1}, self._without_checkpoints:
            if self._needed(with_overrides(self._config, keys)) <= free:
                return f"Free some space, choose another output_dir, or set {_typed(keys)}."
        return "Free some space, or choose another output_dir."

    @property
    def _without_checkpoints(self) -> dict[str, int | None]:
        if self._config.train.saves_per_epoch:
            return {"train.saves_per_epoch": None, "train.save_every": 0}
        return {"train.save_every": 0}

    def _require_small_enough_files(self) -> None:
        limit, sizes = _file_size_limit(), self._sizes
        if sizes.largest_model_file > limit:
            what, size, other_fix = "The model", sizes.largest_model_file, ""
        elif self._checkpoints_due(self._config) and sizes.largest_checkpoint_file > limit:
            what, size = "A checkpoint", sizes.largest_checkpoint_file
            other_fix = f", or set {_typed(self._without_checkpoints)}"
        else:
            return
        raise UserError(
            f"{what} needs a file of {_format(size)}, and this process may write none of over "
            f"{_format(limit)}. Lift the limit with `ulimit -f unlimited`{other_fix}."
        )


def _typed(keys: Mapping[str, object]) -> str:
    return " ".join(f"{key}={format_value(value)}" for key, value in keys.items())


def _file_size_limit() -> float:
    limit, _ = resource.getrlimit(resource.RLIMIT_FSIZE)
    return math.inf if limit == resource.RLIM_INFINITY else limit


def _format(n_bytes: float) -> str:
    return f"{n_bytes / 1e9:,.1f} GB" if n_bytes >= 1e9 else f"{n_bytes / 1e6:,.1f} MB"
