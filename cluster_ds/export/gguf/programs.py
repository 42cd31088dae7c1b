"""Finds llama.cpp's converter and programs, and says how to install those that are missing."""

import ctypes
import os
import shlex
import signal
import subprocess
import sys
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from cluster_ds.errors import UserError

CONVERTER, QUANTIZE, SERVER = "convert_hf_to_gguf.py", "llama-quantize", "llama-server"
# prctl(PR_SET_PDEATHSIG), so that a killed export leaves no program running.
DIE_WITH_PARENT = partial(ctypes.CDLL(None).prctl, 1, int(signal.SIGKILL))
# A copy here needs no key, and does not replace a newer llama.cpp on PATH.
OWN_COPY = Path(sys.prefix, "llama.cpp")
# conda-forge's later builds leave the converter out.
CONDA_PACKAGE = "llama.cpp=8646=cpu*"
INSTALL_ADVICE = (
    "This installs a build that has the converter, where cluster-ds looks for it, and changes no "
    f"other copy:\n  micromamba create -y -p {shlex.quote(str(OWN_COPY))} -c conda-forge "
    f"'{CONDA_PACKAGE}'\nOr set llama_cpp=FOLDER to a checkout of "
    "https://github.com/ggml-org/llama.cpp, to its build, or to a conda environment."
)


@dataclass(frozen=True)
class LlamaCpp:
    converter: Path
    quantize: Path
    server: Path | None  # only checks the result

    @classmethod
    def find(cls, llama_cpp: str | None) -> "LlamaCpp":
        """Takes each file from the folder `llama_cpp`, or else from PATH, or else `OWN_COPY`."""
        folders = [*map(Path, os.get_exec_path()), OWN_COPY / "bin"]
        if llama_cpp is not None:
            folders = [*_folders_within(llama_cpp), *folders]
        converter, quantize = _first(CONVERTER, folders), _first(QUANTIZE, folders)
        if converter and quantize:
            return cls(converter, quantize, _first(SERVER, folders))
        if quantize:
            cause = f"{CONVERTER}, and the llama.cpp in {quantize.parent} comes without it"
        else:
            names = QUANTIZE if converter else f"{CONVERTER} and {QUANTIZE}"
            where = f"in {llama_cpp} or " if llama_cpp else ""
            cause = f"llama.cpp's {names}, which cannot be found {where}on PATH"
        raise UserError(f"format=gguf needs {cause}. {INSTALL_ADVICE}")


def run_program(program: Path, *arguments: object) -> subprocess.CompletedProcess[str]:
    """Runs a program to its end. All that it prints is in the result's `stdout`."""
    try:
        return subprocess.run(
            [program, *map(str, arguments)],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            encoding="utf-8",
            errors="replace",
            preexec_fn=DIE_WITH_PARENT,
        )
    except OSError as error:
        raise UserError(f"{program} cannot be run: {error.strerror}. {INSTALL_ADVICE}") from None


def cause_in(output: str) -> str:
    """Returns the line of a program's output that most likely says why it failed."""
    lines = output.strip().splitlines() or ["it printed nothing"]
    signs = ("error", "failed", "assert")
    cause = next((line for line in lines if any(s in line.lower() for s in signs)), lines[-1])
    return cause.strip().rstrip(".")


def _folders_within(llama_cpp: str) -> list[Path]:
    root = Path(llama_cpp).expanduser().resolve()
    if not root.is_dir():
        raise UserError(f"llama_cpp={llama_cpp} is not a folder. {INSTALL_ADVICE}")
    folders = [root, root / "bin", *sorted(root.glob("build*/bin"))]
    if not (_first(CONVERTER, folders) or _first(QUANTIZE, folders)):
        raise UserError(
            f"llama_cpp={llama_cpp} holds neither {CONVERTER} nor {QUANTIZE}. {INSTALL_ADVICE}"
        )
    # A build stands inside its checkout, which has the converter.
    return [*folders, *(p for p in root.parents[:2] if (p / "gguf-py").is_dir())]


def _first(name: str, folders: list[Path]) -> Path | None:
    # os.path.isfile passes over a folder on PATH that may not be read, where Path.is_file raises.
    paths = (folder.absolute() / name for folder in folders)
    return next(filter(os.path.isfile, paths), None)
