"""Calls a job's callbacks, and lets the workers agree on whether one has asked to stop."""

from collections.abc import Callable, Sequence

from cluster_ds.console import log
from cluster_ds.distributed.workers import Workers
from cluster_ds.run_dir.run import Run
from cluster_ds.tracking.callback import Callback
from cluster_ds.tracking.trackers import trackers_for


class Callbacks:
    """The caller's callbacks on this worker, and on rank 0 the trackers too."""

    def __init__(self, callers: Sequence[Callback], workers: Workers) -> None:
        self._callers, self._workers = callers, workers
        self._started: list[Callback] = []
        # A tracker never stops a job, so the command's steps need no collective for this.
        self._can_stop = workers.sum(len(callers)) > 0
        self._asked_here = self.have_stopped = False

    def start(self, run: Run) -> None:
        """Trackers come first, so that a caller's error cannot keep an event from them."""

        def start_each(callbacks: Sequence[Callback]) -> None:
            for callback in callbacks:
                callback.on_start(run)
                self._started.append(callback)

        self._workers.on_main(lambda: start_each(trackers_for(run.config)))
        start_each(self._callers)

    def notify(self, event: Callable[[Callback], bool | None]) -> None:
        """Calls `event` on each callback. During training, an error first saves a checkpoint."""
        for callback in self._started:
            try:
                if event(callback):
                    self._asked_here = True
            except BaseException as error:
                self._workers.watchdog.stop_with(error)

    def end(self, run: Run) -> None:
        started, self._started = self._started, []
        for callback in started:
            callback.on_end(run)

    def should_stop(self) -> bool:
        """Returns whether a callback on any worker has returned True. Every worker calls this."""
        if self._can_stop and self._workers.sum(self._asked_here):
            log.info("Training ends here, because a callback has asked for it.")
            self.have_stopped = True
        return self.have_stopped
