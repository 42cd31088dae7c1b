"""Watches over a worker from threads of its own, since the main one may be stuck in a collective.

Whatever happens to any worker is told to the first, which records it, prints it, and only then has
the others exit. No worker unwinds: that would wait for collectives that never finish.
"""

import os
import signal
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NoReturn

from cluster_ds.console import log, print_below_progress, printable
from cluster_ds.distributed import processes
from cluster_ds.distributed.failure_messages import explain_error, worker_death_message
from cluster_ds.distributed.peer_sockets import PeerSocket
from cluster_ds.distributed.processes import write_launcher_note
from cluster_ds.errors import UserError

STOP_SIGNALS = {signal.SIGINT, signal.SIGTERM, signal.SIGHUP}
# An error may only be the echo of another worker's error or death, which is then heard first.
_ECHO_SECONDS = 1.5
_ENDING_SECONDS = 25  # the longest that recording the end may take

# Given the status and the cause, records them, and returns anything more to tell the user.
OnEnd = Callable[[str, str | None], str | None]


class Interrupted(BaseException):
    """Raised on every worker, once it is safe to stop."""


class Watchdog:
    """Does nothing until it is started."""

    def __init__(self, rank: int = 0, count: int = 1) -> None:
        self.on_end: OnEnd | None = None
        self.defer_signals = (
            False  # if so, a signal only sets `stop_requested`; if not, it ends the job
        )
        self._rank, self._count = rank, count
        self._lines: list[PeerSocket] = []
        self._signal: int | None = None
        self._ending = threading.Lock()  # whoever takes it decides how this process ends

    @property
    def stop_requested(self) -> bool:
        """Only ever true on the first worker."""
        return self._signal is not None

    def start(self) -> None:
        reader, writer = os.pipe()
        os.set_blocking(writer, False)
        signal.set_wakeup_fd(writer)
        for number in STOP_SIGNALS:
            if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # nohup
                signal.signal(number, lambda *_: None)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)  # `cluster-ds` blocks them
        _in_background(self._watch_signals, reader)
        _in_background(self._watch_launchers, processes.launchers())

    def hold(self, lines: list[PeerSocket]) -> None:
        self._lines = lines
        for line in lines:
            _in_background(self._listen, line)

    def close(self) -> None:
        """The work is done, and an exit is no death."""
        self._ending.acquire()
        for line in self._lines:
            line.send(done=True)

    def abort(self, error: BaseException) -> NoReturn:
        if isinstance(error, Interrupted):
            if self._rank == 0:
                self._end_interrupted()
            cause = None
        else:
            cause = explain_error(error)
            if self._count > 1 and (self._rank or not isinstance(error, UserError)):
                time.sleep(_ECHO_SECONDS)
        if self._rank:
            if cause and self._lines:
                self._lines[0].send(error=cause, rank=self._rank)
            time.sleep(_ENDING_SECONDS + 2)  # the first worker, or the launcher, ends this one
        self._end_failed(cause or "Rank 0 did not end the job.", self._rank)

    def _watch_signals(self, reader: int) -> None:
        pressed = 0
        while True:
            (number,) = os.read(reader, 1)
            if number in STOP_SIGNALS:
                # Launchers repeat SIGTERM, so only a second Ctrl-C means impatience.
                pressed += number == signal.SIGINT
                self._stop(number, at_once=pressed > 1)

    def _watch_launchers(self, launchers: list[Any]) -> None:
        """`deepspeed` dies of a SIGTERM without passing it on, and anything dies of a SIGKILL."""
        processes.wait_for_any(launchers)
        self._stop(signal.SIGTERM)

    def _listen(self, line: PeerSocket) -> None:
        for message in line:
            if "done" in message:
                return
            if "stop" in message:
                self._stop(message["stop"], message["at_once"])
            elif "error" in message:
                self._end_failed(message["error"], message["rank"])
            else:
                os._exit(message["exit"])
        # If it is the first worker that is gone, the last speaks: it is the likeliest to be on
        # another machine. The others leave it the time.
        speaks = self._rank in (0, self._count - 1)
        self._end_failed(worker_death_message(line.peer), speaks=speaks)

    def _stop(self, number: int, at_once: bool = False) -> None:
        if self._rank:
            if not self._lines:
                os._exit(128 + number)
            self._lines[0].send(stop=number, at_once=at_once)
            return
        is_new, self._signal = not self.stop_requested, self._signal or number
        if at_once or not self.defer_signals:
            self._end_interrupted()
        if is_new:
            log.info("Stopping as soon as the work is saved. Ctrl-C twice stops at once.")

    def _end_interrupted(self) -> NoReturn:
        self._end("interrupted", None, "Interrupted.", 128 + (self._signal or signal.SIGTERM))

    def _end_failed(self, cause: str, rank: int = 0, speaks: bool = True) -> NoReturn:
        where = f" on worker {rank}" if rank else ""
        self._end("failed", cause, f"Error{where}: {cause}" if speaks else None, 1)

    def _end(self, status: str, cause: str | None, text: str | None, code: int) -> NoReturn:
        self._ending.acquire()
        lines = [text]
        try:
            if on_end := self.on_end:
                _in_background(_record, on_end, status, cause, lines).join(_ENDING_SECONDS)
            if text:
                write_launcher_note(reported=cause is not None)
                fresh_line = "\n" * bool(self._rank)  # the first worker's bar may be on this one
                print_below_progress(fresh_line + printable("\n".join(filter(None, lines))))
            else:
                time.sleep(_ECHO_SECONDS)
        finally:
            for line in self._lines if self._rank == 0 else ():
                line.send(exit=code)
            with suppress(Exception):
                processes.kill_children()
            os._exit(code)


def _record(on_end: OnEnd, status: str, cause: str | None, lines: list[str | None]) -> None:
    try:
        lines.append(on_end(status, cause))
    except OSError as error:
        lines.append(f"summary.json could not be updated: {error.strerror}.")


def _in_background(work: Callable[..., object], *arguments: object) -> threading.Thread:
    thread = threading.Thread(target=work, args=arguments, daemon=True)
    thread.start()
    return thread
