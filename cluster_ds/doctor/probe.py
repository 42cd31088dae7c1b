"""A worker that tries the devices as a job would: `python -m cluster_ds.doctor.probe FILE DTYPE`.

Rank 0 appends each result to FILE as a line of JSON. The checks run apart from the doctor, so that
it can report one that crashes or hangs.
"""

import json
import sys
import time
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.distributed as dist

from cluster_ds.distributed.cpu_setup import tune_cpu
from cluster_ds.distributed.network import local_workers
from cluster_ds.distributed.watchdog import Watchdog
from cluster_ds.distributed.workers import Workers, init_distributed
from cluster_ds.doctor.findings import CHECK_THE_BUILD, Finding
from cluster_ds.errors import first_line
from cluster_ds.memory.hardware import Hardware

_ELEMENTS = 2**22


def check_all_reduce(workers: Workers) -> Finding:
    pattern = torch.arange(_ELEMENTS, device=workers.device).remainder(251).float()
    for _ in range(2):  # the first also sets up the connections
        values, start = pattern + workers.rank, time.perf_counter()
        dist.all_reduce(values)
        is_right = torch.equal(values, pattern * workers.count + sum(range(workers.count)))
        seconds = time.perf_counter() - start
    text = f"{dist.get_backend()} on {workers.count} × {workers.device.type}"
    if workers.sum(not is_right):
        fix = "Try NCCL_P2P_DISABLE=1, and have the GPUs' links and the IOMMU's settings checked."
        return Finding("FAIL", "all-reduce", f"{text} gave a wrong sum.", fix)
    megabytes = values.nbytes / 1e6
    return Finding(
        "ok", "all-reduce", f"{text} summed {megabytes:.0f} MB in {1e3 * seconds:.0f} ms."
    )


def check_cuml(device: torch.device) -> Finding:
    if device.type != "cuda":
        return Finding("ok", "cuML", "It is not needed without a GPU.")
    extra = "cuda13" if (torch.version.cuda or "").startswith("13") else "cuda12"
    fix = f"pip install '.[{extra}]' in the checkout."
    try:
        import cuml
    except Exception as error:  # with another CUDA or driver, it fails in many ways
        text = f"It cannot be imported ({first_line(error)}), so k-means starts on the CPU."
        return Finding("note", "cuML", text, fix)
    points = np.random.default_rng(0).normal(size=(64, 8)).astype(np.float32)
    points[32:] += 20
    labels = np.asarray(cuml.cluster.KMeans(n_clusters=2, random_state=0).fit(points).labels_)
    if (labels == labels[0]).tolist() != [True] * 32 + [False] * 32:
        return Finding("FAIL", "cuML", f"{cuml.__version__} mixes up two distant clusters.", fix)
    return Finding("ok", "cuML", f"{cuml.__version__} clusters on the GPU.")


def check_tiny_step(device: torch.device, dtype: str) -> Finding:
    from cluster_ds.doctor.tiny_step import compare_tiny_step
    from cluster_ds.models.loading import choose_dtype

    if device.type == "cpu":
        tune_cpu(local_workers())
    return compare_tiny_step(device, getattr(torch, choose_dtype(dtype, device)))


def check_deepspeed() -> Finding:
    from deepspeed.accelerator import get_accelerator

    accelerator: Any = get_accelerator()
    return Finding("ok", "DeepSpeed", f"It loads, for {accelerator.device_name()}.")


def main(file: Path, dtype: str) -> None:
    """Only rank 0 imports the slow libraries, and only after the other ranks have left."""
    workers = init_distributed(Watchdog())

    def write(name: str, result: Any) -> None:
        if workers.is_main:
            with file.open("a") as lines:
                lines.write(json.dumps([name, result]) + "\n")

    all_reduce = check_all_reduce(workers)
    write("hardware", asdict(Hardware.of(workers)))
    write("all-reduce", all_reduce)
    workers.barrier()
    workers.watchdog.close()
    dist.destroy_process_group()
    if not workers.is_main:
        return
    checks: dict[str, Callable[[], Finding]] = {
        "tiny step": partial(check_tiny_step, workers.device, dtype),
        "DeepSpeed": check_deepspeed,
        "cuML": partial(check_cuml, workers.device),
    }
    for subject, check in checks.items():
        try:
            finding = check()
        except Exception as error:
            text = f"{type(error).__name__}: {first_line(error)}"
            finding = Finding("FAIL", subject, text, CHECK_THE_BUILD)
        write(subject, finding)


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2])
