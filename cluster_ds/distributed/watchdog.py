"""Ends the whole job when any worker fails, dies or receives a stop signal.

The watchdog runs in background threads, because the main thread may be stuck in a collective. Every
event goes to rank 0, which records it, prints it, and only then tells the other ranks to exit.
Workers exit through `os._exit`: unwinding the stack would wait for collectives that never finish.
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
from cluster_ds.run_summary import Status

STOP_SIGNALS = {signal.SIGINT, signal.SIGTERM, signal.SIGHUP}
STOPPING = "Stopping as soon as the work is saved. Ctrl-C twice stops at once."
# An error may only be a side effect of another worker's error or death. A worker waits this long
# before it reports one, so that the root cause arrives first.
_ROOT_CAUSE_SECONDS = 1.5
_ON_END_SECONDS = 25  # the time limit for `on_end`

# The callback records the job's status and cause, and may return a further line to print.
OnEnd = Callable[[Status, str | None], str | None]


class Interrupted(BaseException):
    """Raised on every worker, once it is safe to stop."""


class Watchdog:
    """One worker's watchdog. It watches nothing until `start` or `watch_peers` is called."""

    def __init__(self, rank: int = 0, count: int = 1) -> None:
        self.on_end: OnEnd | None = None
        # While this is true, a signal only sets `stop_requested`, so that the trainer can save a
        # checkpoint first. Otherwise a signal ends the job at once.
        self.defer_signals = False
        self.cause: BaseException | None = None  # see `stop_with`
        self.ends_process = False  # true once it has started, which it never does for the API
        self._rank, self._count = rank, count
        self._peers: list[PeerSocket] = []
        self._signal: int | None = None
        # The first thread to take this lock decides how the process exits. It is never released.
        self._exit_lock = threading.RLock()
        self._is_closed = False

    @property
    def stop_requested(self) -> bool:
        """Whether this worker knows that the job is to stop. Signals are forwarded to rank 0."""
        return self._signal is not None or self.cause is not None

    def stop_with(self, cause: BaseException) -> None:
        """Raises `cause`, or during training keeps it, so that a checkpoint is saved first.

        This is how a job of the Python API stops, whose watchdog must not end the process.
        """
        if not self.defer_signals or (self.cause and isinstance(cause, KeyboardInterrupt)):
            raise cause
        self.cause = self.cause or cause

    def start(self) -> None:
        """Starts the threads that watch for stop signals and for the exit of a launcher."""
        self.ends_process = True
        # Python runs signal handlers only in the main thread, so a thread reads the wakeup fd.
        reader, writer = os.pipe()
        os.set_blocking(writer, False)
        signal.set_wakeup_fd(writer)
        for number in STOP_SIGNALS:
            # Under nohup, SIGHUP is ignored and must stay so.
            if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:
                signal.signal(number, lambda *_: None)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)  # `cluster-ds` blocks them
        _in_background(self._watch_signals, reader)
        _in_background(self._watch_launchers, processes.find_launchers())

    def watch_peers(self, peers: list[PeerSocket]) -> None:
        """Starts a thread for each peer, which handles its messages and notices its death."""
        self._peers = peers
        for peer_socket in peers:
            _in_background(self._watch_peer, peer_socket)

    def close(self) -> None:
        """Tells the peers that this worker is done, so that its exit is not taken for a crash."""
        self._exit_lock.acquire()
        self._is_closed = True
        for peer_socket in self._peers:
            peer_socket.send(done=True)

    def abort(self, error: BaseException) -> NoReturn:
        """Ends the job because the main thread raised `error`. Other ranks leave that to rank 0."""
        if isinstance(error, Interrupted):
            if self._rank == 0:
                self._end_interrupted()
            cause = None
        else:
            cause = explain_error(error)
            if self._count > 1 and (self._rank or not isinstance(error, UserError)):
                time.sleep(_ROOT_CAUSE_SECONDS)
        if self._rank and not self._is_closed:  # after `close`, rank 0 no longer listens
            if cause and self._peers:
                self._peers[0].send(error=cause, rank=self._rank)
            time.sleep(_ON_END_SECONDS + 2)  # rank 0 or the launcher should end this process
        self._end_failed(cause or "Rank 0 did not end the job.", self._rank)

    def _watch_signals(self, reader: int) -> None:
        ctrl_c_count = 0
        while True:
            (number,) = os.read(reader, 1)
            if number in STOP_SIGNALS:
                # Launchers repeat SIGTERM, so only a second Ctrl-C means "stop without saving".
                ctrl_c_count += number == signal.SIGINT
                self._stop(number, at_once=ctrl_c_count > 1)

    def _watch_launchers(self, launchers: list[Any]) -> None:
        """Stops the job when a launcher exits.

        `deepspeed` dies of a SIGTERM without passing it on, and no launcher can pass on a SIGKILL.
        """
        processes.wait_for_any_exit(launchers)
        self._stop(signal.SIGTERM)

    def _watch_peer(self, peer_socket: PeerSocket) -> None:
        for message in peer_socket:
            if "done" in message:
                return
            if "stop" in message:
                self._stop(message["stop"], message["at_once"])
            elif "error" in message:
                self._end_failed(message["error"], message["rank"])
            else:
                os._exit(message["exit"])
        # The connection closed without "done", so the peer is dead. If that was rank 0, the last
        # rank prints the error, as it is the likeliest to be on another machine. The others wait
        # briefly before they exit, to give it time.
        should_print = self._rank in (0, self._count - 1)
        self._end_failed(worker_death_message(peer_socket.peer), should_print=should_print)

    def _stop(self, number: int, at_once: bool = False) -> None:
        """Handles a stop signal on rank 0, or forwards it there from another rank."""
        if self._is_closed or (self._rank and not self._peers):  # there is nothing to save
            os._exit(128 + number)
        if self._rank:
            self._peers[0].send(stop=number, at_once=at_once)
            return
        is_new, self._signal = not self.stop_requested, self._signal or number
        if at_once or not self.defer_signals:
            self._end_interrupted()
        if is_new:
            log.info(STOPPING)

    def _end_interrupted(self) -> NoReturn:
        self._end("interrupted", None, "Interrupted.", 128 + (self._signal or signal.SIGTERM))

    def _end_failed(self, cause: str, rank: int = 0, should_print: bool = True) -> NoReturn:
        where = f" on worker {rank}" if rank else ""
        self._end("failed", cause, f"Error{where}: {cause}" if should_print else None, 1)

    def _end(self, status: Status, cause: str | None, text: str | None, code: int) -> NoReturn:
        """Calls `on_end`, prints `text`, and exits. Rank 0 also tells the other ranks to exit."""
        self._exit_lock.acquire()
        lines = [text]
        try:
            if on_end := self.on_end:
                _in_background(_call_on_end, on_end, status, cause, lines).join(_ON_END_SECONDS)
            if text:
                write_launcher_note(reported=cause is not None)
                # Rank 0's progress bar may be on the terminal's current line.
                fresh_line = "\n" if self._rank else ""
                print_below_progress(fresh_line + printable("\n".join(filter(None, lines))))
            else:
                time.sleep(_ROOT_CAUSE_SECONDS)
        finally:
            if self._rank == 0:
                for peer_socket in self._peers:
                    peer_socket.send(exit=code)
            with suppress(Exception):
                processes.kill_children()
            os._exit(code)


def _call_on_end(on_end: OnEnd, status: Status, cause: str | None, lines: list[str | None]) -> None:
    try:
        lines.append(on_end(status, cause))
    except OSError as error:
        lines.append(f"summary.json could not be updated: {error.strerror}.")


def _in_background(work: Callable[..., object], *arguments: object) -> threading.Thread:
    thread = threading.Thread(target=work, args=arguments, daemon=True)
    thread.start()
    return thread
