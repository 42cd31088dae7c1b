"""Runs llama.cpp's convert_hf_to_gguf.py, and turns its failures into errors that name a fix.

The script runs in this process. That saves importing torch and transformers again, gives its
failures as exceptions, and lets `trust_remote_code` bind it.
"""

import io
import json
import logging
import runpy
import shlex
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr
from pathlib import Path
from types import SimpleNamespace
from typing import Any
from unittest import mock

import transformers

from cluster_ds.config import ExportConfig
from cluster_ds.console import log
from cluster_ds.distributed.failure_messages import disk_is_full
from cluster_ds.errors import UserError, first_line
from cluster_ds.export.gguf.programs import INSTALL_ADVICE, cause_in

_PACKAGES = {"gguf": "gguf>=0.19", "sentencepiece": "sentencepiece", "google": "protobuf"}
_OTHER_WAYS = (
    "A newer checkout of llama.cpp may know it: give one with llama_cpp=FOLDER. Or leave out "
    "format=gguf, and serve the model with transformers or vLLM."
)


class UnexplainedFailure(UserError):
    """A failure that is not due to a package, an unknown architecture or the tokenizer."""


class _LiteralConfig:
    """Gives the converter config.json as it is. AutoConfig would drop keys that it needs."""

    @staticmethod
    def from_pretrained(folder: Path, **_: Any) -> SimpleNamespace:
        return SimpleNamespace(to_dict=lambda: _read(Path(folder, "config.json")))


def convert(
    script: Path, folder: Path, target: Path, options: list[str], settings: ExportConfig
) -> None:
    """Converts the transformers model in `folder` to the file `target`."""
    argv, output = [str(script), str(folder), "--outfile", str(target), *options], io.StringIO()
    try:
        # Give the script what `python SCRIPT` would, and undo its changes to the process.
        with (
            mock.patch.object(sys, "argv", argv),
            mock.patch.object(sys, "path", [str(script.resolve().parent), *sys.path]),
            mock.patch.multiple(logging.root, handlers=[], level=logging.root.level),
            _trusting_remote_code(settings.trust_remote_code),
            mock.patch("transformers.AutoConfig", _LiteralConfig),
            redirect_stderr(output),
        ):
            runpy.run_path(str(script.resolve()), run_name="__main__")
    except (Exception, SystemExit) as error:
        if disk_is_full(error):
            raise
        if not (isinstance(error, SystemExit) and not error.code):
            raise _explain(error, output.getvalue(), script, folder) from None
    finally:
        if settings.verbose:
            log.info(output.getvalue())


@contextmanager
def _trusting_remote_code(trust: bool) -> Iterator[None]:
    """Overrules the converter, which trusts the code of some families and asks about the rest."""
    load = transformers.AutoTokenizer.from_pretrained

    def load_as_told(*arguments: Any, **options: Any) -> Any:
        return load(*arguments, **{**options, "trust_remote_code": trust})

    with mock.patch.object(transformers.AutoTokenizer, "from_pretrained", load_as_told):
        yield


def _explain(error: BaseException, output: str, script: Path, folder: Path) -> UserError:
    functions = [frame.name for frame in traceback.extract_tb(error.__traceback__)]
    cause = cause_in(output) if isinstance(error, SystemExit) else first_line(error).rstrip(".")
    if isinstance(error, ImportError) or (
        isinstance(error, AttributeError) and "main" not in functions
    ):
        return _explain_packages(error, script)
    architecture = _read(folder / "config.json").get("architectures", ["of this model"])[0]
    if isinstance(error, SystemExit) and "is not supported" in output:
        return UserError(f"{script} does not know the architecture {architecture}. {_OTHER_WAYS}")
    if "set_vocab" in functions:
        tokenizer = _read(folder / "tokenizer_config.json").get("tokenizer_class", "unnamed")
        refusal = f"{script} refuses the tokenizer of this {architecture}, a {tokenizer}"
        if "tokenizer.model" in cause or "spiece" in cause:
            return UserError(
                f"{refusal}: it needs SentencePiece's file tokenizer.model. Give a copy of the "
                "base model that has it with base=FOLDER."
            )
        if "pre-tokenizer" in cause:
            cause = "it does not recognise how that splits text"
        return UserError(f"{refusal}: {cause}. {_OTHER_WAYS}")
    return UnexplainedFailure(
        f"{script} cannot convert this {architecture} ({type(error).__name__}: {cause}). "
        f"{_OTHER_WAYS}"
    )


def _explain_packages(error: ImportError | AttributeError, script: Path) -> UserError:
    module = (error.name or "").partition(".")[0]
    if isinstance(error, ModuleNotFoundError) and module not in ("", "conversion"):
        # The converter's own list of requirements would replace torch and transformers.
        wanted = ["gguf", "sentencepiece"] if module in ("gguf", "sentencepiece") else [module]
        command = [sys.executable, "-m", "pip", "install", *(_PACKAGES.get(m, m) for m in wanted)]
        return UserError(
            f"llama.cpp's converter needs the Python package {_PACKAGES.get(module, module)}. "
            f"Install it:\n  {shlex.join(command)}"
        )
    upgrade = shlex.join([sys.executable, "-m", "pip", "install", "--upgrade", "gguf"])
    return UserError(
        f"{script} does not fit the Python packages here ({first_line(error)}). It may need a "
        f"newer gguf (`{upgrade}`), or the rest of its checkout beside it. {INSTALL_ADVICE}"
    )


def _read(path: Path) -> dict[str, Any]:
    return json.loads(path.read_text(encoding="utf-8"))
