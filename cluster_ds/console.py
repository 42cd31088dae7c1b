"""Terminal output: rank 0's log and progress bars, with most of the libraries' output hidden."""

import logging
import os
import sys
import warnings
from collections.abc import Container, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TextIO

from tqdm import tqdm

log = logging.getLogger("cluster_ds")


class _TqdmHandler(logging.Handler):
    """Writes log lines through tqdm, so that they do not break a progress bar."""

    def emit(self, record: logging.LogRecord) -> None:
        prefix = "Warning: " if record.levelno == logging.WARNING else ""
        with suppress(OSError):  # the terminal or pipe may be closed
            tqdm.write(prefix + printable(record.getMessage()), file=sys.stderr)


def start_log(is_main: bool) -> None:
    """Sends the package's log to stderr on rank 0, and silences it on the other ranks."""
    log.handlers = [_TqdmHandler()]
    log.propagate = False
    log.setLevel(logging.INFO if is_main else logging.CRITICAL)


@contextmanager
def only_errors_logged() -> Iterator[None]:
    """Hides the messages and new progress bars of work that is done several times."""
    level = log.level
    log.setLevel(max(level, logging.ERROR))
    try:
        yield
    finally:
        log.setLevel(level)


def progress(
    description: str, total: int | None, unit: str, delay: float = 0, done: int = 0
) -> tqdm:
    """Returns a progress bar that starts at `done`. It is shown only where the log is."""
    return tqdm(
        desc=description,
        total=total,
        initial=done,
        unit=f" {unit}",
        disable=not log.isEnabledFor(logging.INFO),
        delay=delay,
        dynamic_ncols=True,
        mininterval=0.2 if sys.stderr.isatty() else 30,  # a log file keeps every redraw
    )


def print_below_progress(text: str) -> None:
    """Prints `text` to stderr below any progress bar, and stops the bars from redrawing."""
    bars = [bar for bar in getattr(tqdm, "_instances", ()) if not bar.disable]
    for bar in bars:
        bar.disable = True
    print(f"\n{text}" if bars else text, file=sys.stderr, flush=True)


def format_table(
    rows: Sequence[Sequence[str]], left: Container[int] = (0,), indent: str = ""
) -> str:
    """Aligns the cells in columns: to the left in those that `left` numbers, or else right."""
    columns = []
    for number, cells in enumerate(zip(*rows, strict=True)):
        pad, width = str.ljust if number in left else str.rjust, max(map(len, cells))
        columns.append([pad(cell, width) for cell in cells])
    return "\n".join(indent + "  ".join(line).rstrip() for line in zip(*columns, strict=True))


def printable(text: str) -> str:
    """Escapes control characters, so that text from a user's data cannot drive the terminal."""
    return "".join(
        c if c.isprintable() or c in "\n\t" else c.encode("unicode_escape").decode() for c in text
    )


@contextmanager
def quiet_libraries(verbose: bool) -> Iterator[TextIO]:
    """Hides the libraries' warnings and standard output, and yields the real standard output.

    DeepSpeed and gloo print to it, partly from C++, so file descriptor 1 itself is redirected. With
    `verbose`, their output goes to stderr instead. So it does if the user has asked for NCCL's log,
    which NCCL prints there.
    """
    sys.stdout.flush()
    with (
        os.fdopen(os.dup(1), "w", errors="backslashreplace") as stdout,
        Path(os.devnull).open("w") as null,
        warnings.catch_warnings(),
    ):
        shows_nccl = "NCCL_DEBUG" in os.environ and "NCCL_DEBUG_FILE" not in os.environ
        os.dup2(2 if verbose or shows_nccl else null.fileno(), 1)
        try:
            if not verbose:
                warnings.simplefilter("ignore")
                _quiet_loggers()
            yield stdout
        finally:
            sys.stdout.flush()
            os.dup2(stdout.fileno(), 1)


def _quiet_loggers() -> None:
    os.environ.setdefault("TRANSFORMERS_VERBOSITY", "error")
    os.environ.setdefault("HF_HUB_VERBOSITY", "error")
    os.environ.setdefault("DATASETS_VERBOSITY", "error")
    os.environ.setdefault("TORCH_CPP_LOG_LEVEL", "ERROR")
    logging.getLogger("bitsandbytes").setLevel(logging.ERROR)
    import huggingface_hub.utils
    import transformers.utils.logging

    transformers.utils.logging.disable_progress_bar()
    if log.isEnabledFor(logging.INFO):
        huggingface_hub.utils.enable_progress_bars()  # a download can take long
