"""Starts the DeepSpeed launcher on this node, for `cluster-ds train` and `cluster-ds select`."""

import base64
import json
import os
import socket
import sys
from collections.abc import Sequence
from typing import NoReturn

import torch

from cluster_ds.errors import UserError
from cluster_ds.machine import require_toolchain
from cluster_ds.workers import LOOPBACK


def launch(argv: Sequence[str], workers: int | None, verbose: bool) -> NoReturn:
    """Becomes the launcher, so that its signals and its exit code are this command's."""
    require_toolchain()
    gpus = torch.cuda.device_count() if torch.cuda.is_available() else 0
    devices = choose_devices(workers, gpus, os.environ.get("CUDA_VISIBLE_DEVICES"))
    if not gpus:
        os.environ.setdefault("DS_ACCELERATOR", "cpu")  # or DeepSpeed warns, once per process
    with socket.create_server((LOOPBACK, 0)) as probe:
        port = probe.getsockname()[1]
    world = base64.urlsafe_b64encode(json.dumps({"localhost": devices}).encode()).decode()
    # This is what `deepspeed` runs on each node. Its own --num_gpus ignores CUDA_VISIBLE_DEVICES.
    command = [sys.executable, "-u", "-m", "deepspeed.launcher.launch", f"--world_info={world}"]
    command += [f"--master_addr={LOOPBACK}", f"--master_port={port}"]
    command += [f"--log_level={'info' if verbose else 'critical'}"]
    os.execv(sys.executable, [*command, "--module", "cluster_ds.train", *argv])


def choose_devices(workers: int | None, gpus: int, visible: str | None) -> list[str]:
    if not gpus:
        return [str(index) for index in range(workers or 1)]
    if workers and workers > gpus:
        raise UserError(
            f"workers={workers}, but only {gpus} GPUs are visible. "
            "Lower workers, or widen CUDA_VISIBLE_DEVICES."
        )
    devices = visible.split(",") if visible else [str(index) for index in range(gpus)]
    return devices[: workers or gpus]
