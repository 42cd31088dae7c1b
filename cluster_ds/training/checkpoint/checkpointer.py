"""Decides when to save a checkpoint, and coordinates the workers in saving and loading one."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from cluster_ds.config import Config
from cluster_ds.console import log
from cluster_ds.data.tokenizer import Tokenizer
from cluster_ds.distributed.file_transfer import broadcast_files, gather_files
from cluster_ds.distributed.watchdog import Interrupted
from cluster_ds.distributed.workers import Workers
from cluster_ds.errors import UserError, first_line
from cluster_ds.files import remove, tmp_path_for
from cluster_ds.run_summary import RunSummary
from cluster_ds.timing import Clock
from cluster_ds.training.checkpoint import deepspeed_state
from cluster_ds.training.checkpoint.deepspeed_state import load_engine, save_engine
from cluster_ds.training.checkpoint.store import FINAL_WEIGHTS, Checkpoint, CheckpointStore
from cluster_ds.training.checkpoint.weights_file import gather_weights, load_weights, write_weights
from cluster_ds.training.divergence import require_finite_weights


@dataclass
class Checkpointer:
    config: Config
    workers: Workers
    clock: Clock
    store: CheckpointStore
    resumed: Checkpoint | None
    get_summary: Callable[[], RunSummary]  # called on rank 0, for the checkpoint to store
    tokenizer: Tokenizer
    steps_per_epoch: int

    def __post_init__(self) -> None:
        self.step = self.resumed.step if self.resumed else 0  # the last step that was saved
        self.decays_all_matrices = bool(self.resumed and self.resumed.decays_all_matrices)
        # Only rank 0 may be able to see the folder.
        self.has_final = self.workers.on_main(lambda: bool(self.resumed and self.resumed.is_final))
        self._must_finish = False

    @property
    def reshards(self) -> bool:
        """Whether the checkpoint's ZeRO shards were saved by another number of workers."""
        if self.resumed is None or self.has_final or self.config.zero.stage == 0:
            return False
        return self.resumed.config.workers != self.workers.count

    def restore(self, engine: Any) -> None:
        """Loads the checkpoint to resume from, if there is one. Every worker must call this."""
        if self.resumed is None:
            return
        folder, optimizer = self.resumed.path, self.config.optimizer
        if self.has_final:
            load_weights(engine.module, folder / FINAL_WEIGHTS, self.workers)
            return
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
        if self._must_finish:
            return
        stopping = bool(self.workers.sum(self.workers.watchdog.stop_requested))
        if step > self.step and (stopping or self._is_due(step)):
            with self.clock("checkpoint"):
                self._save(step, engine)
        if stopping:
            raise Interrupted

    def after_last_step(self, step: int, engine: Any, has_room: bool) -> None:
        """Checks the trained weights, and saves the final checkpoint before any that is due.

        Without room for it, only saving the model can keep the weights, so nothing stops the job.
        """
        require_finite_weights(self.config, engine.module, self.workers, step)
        if has_room and not self.has_final:
            with self.clock("checkpoint"):
                self.has_final = self._save_final(step, engine.module)
        self._must_finish = not self.has_final
        if not self._is_due(step):
            self.step = step  # the final checkpoint is all that a stop needs
        self.after_step(step, engine)

    def _is_due(self, step: int) -> bool:
        every = self.config.train.steps_between_saves(self.steps_per_epoch)
        return bool(every and step % every == 0)

    def _save_final(self, step: int, model: torch.nn.Module) -> bool:
        weights = gather_weights(model, self.workers)

        def write() -> bool:
            try:
                with self.store.adding_final(step, self.config, self.get_summary()) as tmp:
                    write_weights(weights, tmp / FINAL_WEIGHTS)
                    self.tokenizer.backend.save_pretrained(tmp / "tokenizer")
            except Exception as error:  # the model may still be saved, and that is what counts
                log.warning(f"The last step has no checkpoint: {first_line(error)}")
                return False
            return True

        return self.workers.on_main(write)

    def _save(self, step: int, engine: Any) -> None:
        require_finite_weights(self.config, engine.module, self.workers, step)
        with ExitStack() as stack:
            tmp = self.workers.on_main(
                lambda: stack.enter_context(
                    self.store.adding(
                        step, self.config, self.get_summary(), self.decays_all_matrices
                    )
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
