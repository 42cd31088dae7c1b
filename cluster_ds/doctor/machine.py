"""The checks of this machine that need no worker: versions, devices, the disk and /dev/shm."""

import os
import platform
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path

import torch
from packaging.requirements import Requirement

from cluster_ds.distributed.visible_devices import visible_gpus
from cluster_ds.doctor.findings import Finding
from cluster_ds.memory.fit import format_gb

_SHOWN = ("torch", "deepspeed", "transformers", "peft", "hydra-core", "wandb")
# NCCL passes data between the GPUs of a node through it, and Docker allows only 64 MB unless told.
_SHARED_MEMORY_BYTES = 10**9


def check_versions() -> Iterator[Finding]:
    required = [Requirement(text) for text in metadata.requires("cluster_ds") or ()]
    required = [each for each in required if each.marker is None]
    found = {each.name: _version(each.name) for each in required}
    versions = ", ".join(f"{name} {found[name] or 'missing'}" for name in _SHOWN)
    system = f"Python {platform.python_version()} on {platform.system()} {platform.machine()}"
    wrong = [
        each
        for each in required
        if not (version := found[each.name]) or not each.specifier.contains(version, True)
    ]
    text = f"cluster_ds {metadata.version('cluster_ds')}, {system}\n{versions}"
    yield Finding("ok", "versions", text)
    for each in wrong:
        state = f"is at {found[each.name]}" if found[each.name] else "is not installed"
        yield Finding("FAIL", "versions", f"{each.name} {state}.", f"pip install '{each}'")


def check_devices(workers: int | None) -> Iterator[Finding]:
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    shown = "" if visible is None else f"\nCUDA_VISIBLE_DEVICES={visible}"
    if not (count := visible_gpus()):
        yield _without_gpu(hidden=visible in ("", "-1"), shown=shown)
        return
    properties = [torch.cuda.get_device_properties(index) for index in range(count)]
    names = [f"{p.name}, {format_gb(p.total_memory)}, sm_{p.major}{p.minor}" for p in properties]
    listed = "; ".join(f"{names.count(name)} × {name}" for name in dict.fromkeys(names))
    yield Finding("ok", "devices", f"{listed}; torch is built for CUDA {torch.version.cuda}{shown}")
    if workers and workers > count:
        yield Finding(
            "FAIL",
            "devices",
            f"workers={workers}, but only {count} GPUs are visible.",
            "Lower workers, widen CUDA_VISIBLE_DEVICES, or plan for others with doctor.gpu_gb.",
        )


def _without_gpu(hidden: bool, shown: str) -> Finding:
    cores = f"{len(os.sched_getaffinity(0))} CPU cores"
    if hidden or not (gpus := _gpus_of_driver()):
        return Finding("ok", "devices", f"{cores}, and no GPU{shown}")
    if torch.version.cuda is None:
        cause = "this torch is built for the CPU only"
        fix = "Install a CUDA build of torch, as docs/install.md describes."
    else:
        cause = f"torch, which is built for CUDA {torch.version.cuda}, cannot use any"
        fix = "Check CUDA_VISIBLE_DEVICES. Then update the driver, or install an older torch."
    return Finding("FAIL", "devices", f"The driver has {gpus}, but {cause}.{shown}", fix)


def _gpus_of_driver() -> str:
    query = ["nvidia-smi", "--query-gpu=name,driver_version", "--format=csv,noheader"]
    try:
        lines = subprocess.run(query, capture_output=True, text=True, timeout=10, check=True).stdout
    except (OSError, subprocess.SubprocessError):
        return ""
    gpus = lines.strip().splitlines()
    return f"{len(gpus)} × {gpus[0]}" if gpus else ""


def check_folder(key: str, folder: Path, needed: int) -> Finding:
    """Checks that `folder` can be made and written, without making it. `needed` is in bytes."""
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    try:
        tempfile.TemporaryFile(dir=existing).close()
    except OSError as error:
        text = f"{key} cannot be written: {existing}: {error.strerror}."
        return Finding("FAIL", "disk", text, f"Set {key} to another folder.")
    free = shutil.disk_usage(existing).free
    text = f"{key} has {format_gb(free)} free"
    text += f", and the run writes up to {format_gb(needed)}." if needed else "."
    if free > needed:
        return Finding("ok", "disk", text)
    return Finding(
        "FAIL", "disk", text, f"Set {key} to a larger disk, or lower train.keep_checkpoints."
    )


def check_shared_memory(gpus: int, folder: Path = Path("/dev/shm")) -> Finding:
    free = shutil.disk_usage(folder).free if folder.is_dir() else 0
    text = f"{format_gb(free)} free"
    if free >= _SHARED_MEMORY_BYTES:
        return Finding("ok", "/dev/shm", text)
    if gpus < 2:
        return Finding("ok", "/dev/shm", f"{text}, which is little, but only several GPUs need it")
    return Finding(
        "FAIL",
        "/dev/shm",
        f"{text}, which is too little for NCCL.",
        "Start the container with --shm-size=8g or --ipc=host, or mount a larger /dev/shm.",
    )


def _version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None
