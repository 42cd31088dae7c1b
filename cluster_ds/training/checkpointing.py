"""When the workers save a checkpoint, and how they all take part in saving and loading one."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cluster_ds.clock import Clock
from cluster_ds.config import Config
from cluster_ds.console import log
from cluster_ds.data.tokenizer import Tokenizer
from cluster_ds.files import draft_of, remove
from cluster_ds.supervision.watch import Interrupted
from cluster_ds.training import universal
from cluster_ds.training.checkpoints import Checkpoint, Checkpoints
from cluster_ds.training.engine_state import load_engine, save_engine
from cluster_ds.transfer import collected, distributed
from cluster_ds.workers import Workers


@dataclass
class Checkpointing:
    config: Config
    workers: Workers
    clock: Clock
    store: Checkpoints
    resumed: Checkpoint | None
    describe: Callable[[], dict[str, Any]]  # the run's own state; called on the first worker
    tokenizer: Tokenizer

    def __post_init__(self) -> None:
        self.step = self.resumed.step if self.resumed else 0  # the last that is saved

    @property
    def repartitions(self) -> bool:
        if self.resumed is None or self.config.zero.stage == 0:
            return False
        return self.resumed.state["config"]["workers"] != self.workers.count

    def restore(self, engine: Any) -> None:
        if self.resumed is None:
            return
        folder, has_moments = self.resumed.path, self.config.optimizer.name == "adamw"
        with self.clock("checkpoint"), ExitStack() as stack:
            if self.repartitions:
                log.info(f"Converting the checkpoint for {self.workers.count} workers.")
                folder = self.workers.on_main(lambda: self._converted(stack, has_moments))
            own = stack.enter_context(distributed(folder, self.store.folder, self.workers))
            load_engine(engine, own, with_optimizer=has_moments or not self.repartitions)

    def after(self, step: int, engine: Any) -> None:
        """Every worker calls this between steps. If a signal has come, the job ends here."""
        stopping = bool(self.workers.sum(self.workers.watch.stop_asked))
        every = self.config.train.save_every
        if step > self.step and (stopping or (every and step % every == 0)):
            with self.clock("checkpoint"):
                self._save(step, engine)
        if stopping:
            raise Interrupted

    def _save(self, step: int, engine: Any) -> None:
        keep = self.config.train.keep_checkpoints
        with ExitStack() as stack:
            draft = self.workers.on_main(
                lambda: stack.enter_context(self.store.adding(step, self.describe(), keep))
            )
            with collected(draft, self.workers) as own:
                save_engine(engine, own)
            if self.workers.is_main:  # for an export, when the template's file may be gone
                self.tokenizer.backend.save_pretrained(draft / "tokenizer")
        self.step = step

    def _converted(self, stack: ExitStack, has_moments: bool) -> Path:
        assert self.resumed
        target = draft_of(self.resumed.path)
        stack.callback(remove, target)
        universal.convert(self.resumed.path, target, has_moments)
        return target
