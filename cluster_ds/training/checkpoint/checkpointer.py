"""When the workers save a checkpoint, and how they all take part in saving and loading one."""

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
    describe: Callable[[], dict[str, Any]]  # the run's own state; called on the first worker
    tokenizer: Tokenizer

    def __post_init__(self) -> None:
        self.step = self.resumed.step if self.resumed else 0  # the last that is saved

    @property
    def reshards(self) -> bool:
        if self.resumed is None or self.config.zero.stage == 0:
            return False
        return self.resumed.state["config"]["workers"] != self.workers.count

    def restore(self, engine: Any) -> None:
        if self.resumed is None:
            return
        folder, optimizer = self.resumed.path, self.config.optimizer
        if self.reshards and optimizer.traits.state == "other":
            workers = self.resumed.state["config"]["workers"]
            raise UserError(
                f"The state of optimizer={optimizer.name} cannot be resharded for "
                f"{self.workers.count} workers. Resume the run on {workers}."
            )
        has_moments = optimizer.traits.state == "adam"
        with self.clock("checkpoint"), ExitStack() as stack:
            if self.reshards:
                log.info(f"Converting the checkpoint for {self.workers.count} workers.")
                folder = self.workers.on_main(lambda: self._converted(stack, has_moments))
            own = stack.enter_context(broadcast_files(folder, self.store.folder, self.workers))
            load_engine(engine, own, with_optimizer=has_moments or not self.reshards)

    def after(self, step: int, engine: Any) -> None:
        """Every worker calls this between steps. If a signal has come, the job ends here."""
        stopping = bool(self.workers.sum(self.workers.watchdog.stop_requested))
        every = self.config.train.save_every
        if step > self.step and (stopping or (every and step % every == 0)):
            with self.clock("checkpoint"):
                self._save(step, engine)
        if stopping:
            raise Interrupted

    def _save(self, step: int, engine: Any) -> None:
        keep = self.config.train.keep_checkpoints
        with ExitStack() as stack:
            tmp = self.workers.on_main(
                lambda: stack.enter_context(self.store.adding(step, self.describe(), keep))
            )
            with gather_files(tmp, self.workers) as own:
                save_engine(engine, own)
            if self.workers.is_main:  # for an export, when the template's file may be gone
                self.tokenizer.backend.save_pretrained(tmp / "tokenizer")
        self.step = step

    def _converted(self, stack: ExitStack, has_moments: bool) -> Path:
        assert self.resumed
        target = tmp_path_for(self.resumed.path)
        stack.callback(remove, target)
        deepspeed_state.convert_to_universal(self.resumed.path, target, has_moments)
        return target
