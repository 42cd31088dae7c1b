"""Lends the caller's process to a job, and hands it back as it was found."""

import logging
import os
import random
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from cluster_ds.console import log, start_log
from cluster_ds.distributed.watchdog import STOP_SIGNALS, STOPPING, Watchdog

_NOISY_LIBRARIES = ("transformers", "huggingface_hub", "datasets", "bitsandbytes", "DeepSpeed")


@contextmanager
def restored_environment() -> Iterator[None]:
    """Restores what libraries change as they start: variables, warnings' filters and exit hooks."""
    earlier, hooks = dict(os.environ), (sys.excepthook, sys.exit)
    try:
        with warnings.catch_warnings():
            yield
    finally:
        for name in os.environ.keys() - earlier.keys():
            del os.environ[name]
        os.environ.update(earlier)
        sys.excepthook, sys.exit = hooks


@contextmanager
def restored_loggers(*names: str) -> Iterator[None]:
    loggers = [logging.getLogger(name) for name in names]
    earlier = [(logger.level, list(logger.handlers), logger.propagate) for logger in loggers]
    try:
        yield
    finally:
        for logger, (level, handlers, propagate) in zip(loggers, earlier, strict=True):
            logger.setLevel(level)
            logger.handlers, logger.propagate = handlers, propagate


@contextmanager
def job_output(is_main: bool, verbose: bool) -> Iterator[None]:
    """Shows the command's log, unless the caller has set up our logger, and quiets the libraries.

    Standard output is left alone, unlike in the command, because callbacks may print to it.
    """
    from transformers.utils import logging as transformers_logging

    with ExitStack() as stack:
        stack.enter_context(restored_loggers(log.name, *_NOISY_LIBRARIES))
        if not (log.handlers or log.level):
            start_log(is_main)
        if not verbose:
            warnings.filterwarnings("ignore", module="torch|deepspeed|transformers|peft|sklearn")
            for name in _NOISY_LIBRARIES:
                logging.getLogger(name).setLevel(logging.ERROR)
            earlier = transformers_logging.set_tqdm_hook(_without_bar)
            stack.callback(transformers_logging.set_tqdm_hook, earlier)
        yield


def _without_bar(make_bar: Any, arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
    return make_bar(*arguments, **{**options, "disable": True})


@contextmanager
def default_torch_settings() -> Iterator[None]:
    """Gives the job the settings that the command has, and restores them and the random states."""
    import numpy as np
    import torch

    with ExitStack() as stack:
        stack.callback(random.setstate, random.getstate())
        stack.callback(np.random.set_state, np.random.get_state())
        stack.callback(torch.set_num_threads, torch.get_num_threads())
        stack.callback(torch.set_default_dtype, torch.get_default_dtype())
        if torch.cuda.is_available():
            stack.callback(torch.cuda.set_device, torch.cuda.current_device())
        stack.enter_context(torch.random.fork_rng(range(torch.cuda.device_count())))
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.enable_grad())
        for kind in ("cpu", "cuda"):
            if torch.is_autocast_enabled(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
        if torch.get_default_device().type != "cpu":
            stack.enter_context(torch.device("cpu"))
        torch.set_default_dtype(torch.float32)
        yield


@contextmanager
def deferred_signals(watchdog: Watchdog) -> Iterator[None]:
    """Lets the job save a checkpoint when it is told to stop, and then passes the signal on.

    Only the main thread can handle signals, so in any other this does nothing.
    """
    earlier: dict[int, Any] = {}
    received: list[int] = []

    def handle(number: int, frame: object) -> None:
        # Launchers repeat SIGTERM, so only a second Ctrl-C means "stop without saving".
        if number == signal.SIGINT and number in received:
            raise KeyboardInterrupt
        received.append(number)
        if len(received) == 1:
            watchdog.stop_with(KeyboardInterrupt())
            with suppress(RuntimeError):  # the signal may have come in the middle of a write
                log.info(STOPPING)

    try:
        if threading.current_thread() is threading.main_thread():
            for number in STOP_SIGNALS:
                # A handler that C code installed reads as None, and could not be put back.
                if signal.getsignal(number) not in (signal.SIG_IGN, None):
                    earlier[number] = signal.signal(number, handle)
        yield
    finally:
        for each, handler in earlier.items():
            signal.signal(each, handler)
        if received and earlier[received[0]] is not signal.default_int_handler:
            sys.stdout.flush()  # by default, SIGTERM ends the process at once
            signal.raise_signal(received[0])
