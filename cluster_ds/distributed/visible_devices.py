"""Counts the visible GPUs, and keeps a worker on them where `deepspeed` would take others.

`deepspeed --num_gpus N` and a hostfile's slots both mean GPUs 0 to N-1, whatever
CUDA_VISIBLE_DEVICES says (deepspeedai/DeepSpeed#3069).
"""

import os
import runpy
import sys
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

import psutil

from cluster_ds.console import log
from cluster_ds.distributed.network import local_workers
from cluster_ds.distributed.processes import find_launchers

_VARIABLE = "CUDA_VISIBLE_DEVICES"
_FORWARDED = "CLUSTER_DS_VISIBLE_DEVICES"  # launch/hostfile.sh sends the value to each node as this
_COUNT_OPTIONS = ("--num_g", "--num_a")  # --num_gpus and --num_accelerators, however abbreviated


def visible_gpus() -> int:
    """Returns the number of GPUs. A CPU build of torch is not imported just to be asked."""
    if "torch" not in sys.modules:
        spec = find_spec("torch")
        assert spec and spec.origin
        build = runpy.run_path(str(Path(spec.origin).with_name("version.py")))
        if not (build.get("cuda") or build.get("hip")):
            return 0
    import torch

    return torch.cuda.device_count() if torch.cuda.is_available() else 0


def restore_visible_devices() -> None:
    """Puts the user's CUDA_VISIBLE_DEVICES back. Call this before anything starts CUDA."""
    wanted = os.environ.get(_FORWARDED, _overridden_value())
    if wanted is None:
        return
    taken = os.environ.get(_VARIABLE)
    os.environ[_VARIABLE] = used = ",".join(wanted.split(",")[: local_workers()])
    if used and used != taken and _FORWARDED not in os.environ:
        log.warning(
            f"`deepspeed --num_gpus` ignores {_VARIABLE}={wanted}, and chose GPUs {taken}. The job "
            f"uses {used} instead. Leave --num_gpus out, or start with `cluster-ds train`."
        )


def _overridden_value() -> str | None:
    """Returns the value with which `deepspeed --num_gpus` was started, if it started this job."""
    for launcher in find_launchers():
        with suppress(psutil.Error):
            if any(word.startswith(_COUNT_OPTIONS) for word in launcher.cmdline()):
                return launcher.environ().get(_VARIABLE)
    return None
