"""A user's script. It calls `finetune` twice, and checks that its process stays as it was.

Its arguments are the model, the data, "own" to make its own process group, and overrides.
"""

import logging
import os
import random
import signal
import sys
import warnings
from pathlib import Path

import numpy as np
import torch
import torch.distributed as dist

import cluster_ds


def state():
    loggers = [logging.getLogger(name) for name in ("root", "cluster_ds")]
    return {
        "signals": [signal.getsignal(number) for number in signal.valid_signals()],
        "wakeup": signal.set_wakeup_fd(-1),
        "logging": [(logger.level, list(logger.handlers), logger.propagate) for logger in loggers],
        "warnings": list(warnings.filters),
        "folder": Path.cwd(),
        "environment": dict(os.environ),
        "streams": (sys.stdout, sys.stderr, os.fstat(1).st_ino, sys.excepthook, sys.exit),
        "torch": (torch.get_num_threads(), torch.get_default_dtype(), torch.is_grad_enabled()),
        "linear": torch.nn.functional.linear,
        "random": (random.getstate(), np.random.get_state()[1].tolist()),
        "torch random": torch.get_rng_state().tolist(),
        "group": dist.is_initialized(),
    }


class StopOnLastRank(cluster_ds.Callback):
    def on_step(self, metrics):
        print(f"rank {rank} saw step {metrics.step}", flush=True)
        return metrics.step == 2


model, data, group, *overrides = (word for word in sys.argv[1:] if not word.startswith("--"))
rank, count = int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1))
if group == "own":
    # As after torch.multiprocessing.spawn, no variable says where the workers are.
    for name in "RANK", "LOCAL_RANK", "WORLD_SIZE", "MASTER_ADDR", "MASTER_PORT":
        del os.environ[name]
    dist.init_process_group("gloo", f"file://{Path.cwd()}/store", rank=rank, world_size=count)
torch.set_default_dtype(torch.float64)
torch.set_grad_enabled(False)
before = state()
for name in "whole", "stopped":
    callbacks = [StopOnLastRank()] if name == "stopped" and rank == count - 1 else []
    run = cluster_ds.finetune(
        data, model, output_dir=name, overrides=overrides, callbacks=callbacks
    )
    after = state()
    assert after == before, [(before[k], after[k]) for k in before if before[k] != after[k]]
    print(f"rank {rank} has {name} after {run.summary.steps} steps", flush=True)
if count > 1:
    if group != "own":
        dist.init_process_group("gloo")
    dist.barrier()
    dist.destroy_process_group()
