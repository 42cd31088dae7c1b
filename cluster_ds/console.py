"""What reaches the terminal: one worker's log and progress bars, and little from the libraries."""

import logging
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TextIO

from tqdm import tqdm

log = logging.getLogger("cluster_ds")


class _TqdmHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        label = "Warning: " if record.levelno == logging.WARNING else ""
        with suppress(OSError):  # nobody is reading
            tqdm.write(label + printable(record.getMessage()), file=sys.stderr)


def start_log(is_main: bool) -> None:
    log.handlers = [_TqdmHandler()]
    log.propagate = False
    log.setLevel(logging.INFO if is_main else logging.CRITICAL)


def progress(
    description: str, total: int | None, unit: str, delay: float = 0, done: int = 0
) -> tqdm:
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
    """Below any progress bar, which is not drawn again."""
    bars = [bar for bar in getattr(tqdm, "_instances", ()) if not bar.disable]
    for bar in bars:
        bar.disable = True
    print("\n" * bool(bars) + text, file=sys.stderr, flush=True)


def printable(text: str) -> str:
    """Users' text with control characters spelt out, so that it cannot drive the terminal."""
    return "".join(
        c if c.isprintable() or c in "\n\t" else c.encode("unicode_escape").decode() for c in text
    )


@contextmanager
def quiet_libraries(verbose: bool) -> Iterator[TextIO]:
    """Hides the libraries' warnings and output, and yields the real standard output.

    DeepSpeed and gloo write there, some of it from C++, so the descriptor itself is redirected.
    """
    sys.stdout.flush()
    with (
        os.fdopen(os.dup(1), "w", errors="backslashreplace") as stdout,
        Path(os.devnull).open("w") as null,
        warnings.catch_warnings(),
    ):
        os.dup2(2 if verbose else null.fileno(), 1)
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
        huggingface_hub.utils.enable_progress_bars()  # a download is a long phase
