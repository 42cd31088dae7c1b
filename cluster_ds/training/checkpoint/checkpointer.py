"""Decides when to save a checkpoint, and coordinates the workers in saving and loading one."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cluster_ds.config import Config
from cluster_ds.console import log
from cluster_ds.data.tokenizer import Tokenizer
from cluster_ds.distributed.file_transfer import broadcast_files, gather_files
from cluster_ds.distributed.watchdog import Interrupted
from cluster_ds.distributed.workers import Workers
from cluster_ds.errors import UserError
from cluster_ds.files import remove, tmp_path_for
from cluster_ds.run_summary import RunSummary
from cluster_ds.timing import Clock
from cluster_ds.training.checkpoint import deepspeed_state
from cluster_ds.training.checkpoint.deepspeed_state import load_engine, save_engine
from cluster_ds.training.checkpoint.store import Checkpoint, CheckpointStore


@dataclass
class Checkpointer:
    config: Config
    workers: Workers
    clock: Clock
    store: CheckpointStore
    resumed: Checkpoint | None
    get_summary: Callable[[], RunSummary]  # called on rank 0, for the checkpoint to store
    tokenizer: Tokenizer

    def __post_init__(self) -> None:
        self.step = self.resumed.step if self.resumed else 0  # the last step that was saved

    @property
    def reshards(self) -> bool:
        """Whether the checkpoint's ZeRO shards were saved by another number of workers."""
        if self.resumed is None or self.config.zero.stage == 0:
            return False
        return self.resumed.config.workers != self.workers.count

    def restore(self, engine: Any) -> None:
        """Loads the checkpoint to resume from, if there is one. Every worker must call this."""
        if self.resumed is None:
            return
        folder, optimizer = self.resumed.path, self.config.optimizer
        if self.reshards and optimizer.traits.state == "other":
            workers = self.resumed.config.workers
            raise UserError(
                f"The state of optimizer={optimizer.name} cannot be resharded for "
                f"{self.workers.count} workers. Resume the run on {workers}."
            )
        has_moments = optimizer.traits.state == "adam"
        with self.clock("checkpoint"), ExitStack() as stack:
            if self.reshards:
                log.info(f"Converting the checkpoint for {self.workers.count} workers.")
                folder = self.workers.on_main(lambda: self._to_universal(stack, has_moments))
            local = stack.enter_context(broadcast_files(folder, self.store.folder, self.workers))
            load_engine(engine, local, with_optimizer=has_moments or not self.reshards)

    def after_step(self, step: int, engine: Any) -> None:
        """Saves a checkpoint if one is due. Every worker must call this between steps.

        If any worker has received a stop signal, this saves and then raises `Interrupted`.
        """
        stopping = bool(self.workers.sum(self.workers.watchdog.stop_requested))
        every = self.config.train.save_every
        if step > self.step and (stopping or (every and step % every == 0)):
            with self.clock("checkpoint"):
                self._save(step, engine)
        if stopping:
            raise Interrupted

    def _save(self, step: int, engine: Any) -> None:
        with ExitStack() as stack:
            tmp = self.workers.on_main(
                lambda: stack.enter_context(
                    self.store.adding(step, self.config, self.get_summary())
                )
            )
            with gather_files(tmp, self.workers) as local:
                save_engine(engine, local)
            # An export needs the tokenizer, and the chat template's file may be gone by then.
            if self.workers.is_main:
                self.tokenizer.backend.save_pretrained(tmp / "tokenizer")
        self.step = step

    def _to_universal(self, stack: ExitStack, has_moments: bool) -> Path:
        assert self.resumed
        target = tmp_path_for(self.resumed.path)
        stack.callback(remove, target)
        deepspeed_state.convert_to_universal(self.resumed.path, target, has_moments)
        return target
