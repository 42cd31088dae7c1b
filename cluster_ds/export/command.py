"""Writes a run's model, with any adapter merged, to a new folder, and uploads it if asked."""

import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from cluster_ds.config import ExportConfig
from cluster_ds.config.validation import check_settings
from cluster_ds.console import log, quiet_libraries
from cluster_ds.errors import UserError
from cluster_ds.evaluation.opening import explain_failed_write
from cluster_ds.export.gguf.programs import LlamaCpp
from cluster_ds.export.gguf.quantize import check_quantization
from cluster_ds.files import atomic_write_unlocked
from cluster_ds.reporting.run_warnings import result_marks
from cluster_ds.run_dir.run import Run


def export(settings: ExportConfig) -> None:
    check_settings(settings, {}, _unused_keys(settings))
    source = Run.open_weights(settings.run, settings.checkpoint, "export")
    target = _choose_target(source, settings)
    if not source.checkpoint and (marks := result_marks(source)):
        log.warning(f"Check this model before you serve it: {', '.join(marks)}.")
    with quiet_libraries(settings.verbose) as stdout:
        from cluster_ds.export.push import Repository

        repository = None if settings.push is None else Repository(settings.push, settings.private)
        if repository:
            repository.check()
        write = _choose_writer(source, settings)
        with (
            explain_failed_write(target, "Choose another output_dir."),
            _unwinding_on_signals(),
            atomic_write_unlocked(target) as tmp,
        ):
            write(tmp)
        print(f"Exported to {target}", file=stdout, flush=True)
        if repository:
            url = repository.upload(target, settings.format)
            print(f"Uploaded to {url} ({'private' if settings.private else 'public'})", file=stdout)


@contextmanager
def _unwinding_on_signals() -> Iterator[None]:
    """Makes SIGTERM and SIGHUP unwind the stack, as Ctrl-C does, so that the draft is removed."""
    fatal = [n for n in (signal.SIGTERM, signal.SIGHUP) if signal.getsignal(n) == signal.SIG_DFL]
    for number in fatal:
        signal.signal(number, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        for number in fatal:
            signal.signal(number, signal.SIG_DFL)


def _unused_keys(settings: ExportConfig) -> Iterator[str]:
    for key in "quantization", "llama_cpp":
        if (value := getattr(settings, key)) is not None and settings.format == "transformers":
            yield (
                f"You set {key}={value}, but only format=gguf reads it. Add format=gguf, or drop "
                f"{key}."
            )
    if not settings.private and settings.push is None:
        yield (
            "You set private=false, but nothing is uploaded. Add push=OWNER/NAME, or drop private."
        )


def _choose_target(source: Run, settings: ExportConfig) -> Path:
    parts = [
        "export",
        source.checkpoint.path.name if source.checkpoint else None,
        "gguf" if settings.format == "gguf" else None,
        settings.quantization and settings.quantization.lower(),
    ]
    default = source.path / "-".join(part for part in parts if part)
    target = Path(settings.output_dir or default).expanduser().resolve()
    if target.exists() and (target.is_file() or any(target.iterdir())):
        raise UserError(f"{target} is not empty. Choose another output_dir.")
    return target


def _choose_writer(source: Run, settings: ExportConfig) -> Callable[[Path], None]:
    """Returns what fills the folder. Its slow imports wait until llama.cpp has been found."""
    if settings.format == "gguf":
        llama_cpp = LlamaCpp.find(settings.llama_cpp)
        check_quantization(llama_cpp.quantize, settings.quantization)
        from cluster_ds.export.gguf.folder import write_gguf_folder

        return partial(write_gguf_folder, source, settings, llama_cpp)
    from cluster_ds.export.transformers_folder import write_transformers_folder

    return partial(write_transformers_folder, source, settings)
