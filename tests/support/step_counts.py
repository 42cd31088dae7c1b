"""Counts what a worker does from the end of one training step to the end of the next."""

import json
from collections import Counter
from functools import wraps
from pathlib import Path

import torch
from torch.multiprocessing.reductions import StorageWeakRef

from tests.support import simulated_device
from tests.support.commands import read_lines

_FILE = "counts.jsonl"
_gathers = Counter()


def record(rank):
    """Makes rank 0 write a line of counts for each step. Call it in a worker's prelude."""
    from deepspeed import DeepSpeedEngine

    from cluster_ds.jobs.recorder import RunRecorder

    sent, passes = [], Counter()
    record_step, backward = RunRecorder.record_step, DeepSpeedEngine.backward

    def counting(name, collective):
        @wraps(collective)
        def run(*args, **kwargs):
            tensors = torch.utils._pytree.tree_leaves((args, kwargs))
            size = max(t.nbytes for t in tensors if torch.is_tensor(t))
            sent.append({"name": name, "bytes": size, "in_backward": passes["running"] > 0})
            return collective(*args, **kwargs)

        return run

    def counted_backward(engine, loss):
        passes.update(["all", "running"])
        backward(engine, loss)
        passes["running"] = 0
        passes["overlaps"] = engine.zero_overlap_comm()

    def write(recorder, metrics):
        record_step(recorder, metrics)
        counts = {"step": metrics.step, "micro_batches": passes["all"], "collectives": sent}
        counts |= {"waits": simulated_device.waits, "calls": simulated_device.calls}
        counts["gathers"] = _gathers
        if rank == 0:
            with Path(_FILE).open("a") as file:
                print(json.dumps({**counts, "overlaps": passes["overlaps"]}), file=file)
        for counter in sent, passes, _gathers, simulated_device.waits, simulated_device.calls:
            counter.clear()

    for name in simulated_device.COLLECTIVES:
        if collective := getattr(torch.distributed, name, None):
            setattr(torch.distributed, name, counting(name, collective))
    RunRecorder.record_step, DeepSpeedEngine.backward = write, counted_backward


def record_gathers():
    """Also counts ZeRO-3's events, its weights, and those that a forward pass leaves whole."""
    from deepspeed import DeepSpeedEngine
    from deepspeed.runtime.zero.partitioned_param_profiler import PartitionedParameterProfiler

    whole, backward = {}, DeepSpeedEngine.backward

    def watch(module, inputs, output):
        for weight in module.parameters(recurse=False):
            whole[StorageWeakRef(weight.untyped_storage())] = weight.numel()

    def watched_backward(engine, loss):
        alive = sum(size for storage, size in whole.items() if not storage.expired())
        _gathers["left_whole"] = max(_gathers["left_whole"], alive)
        used = (p for module in engine.modules() for p in module.parameters(recurse=False))
        _gathers["weights"] = sum(p.ds_numel for p in used)  # a tied matrix counts for each use
        whole.clear()
        backward(engine, loss)

    torch.nn.modules.module.register_module_forward_hook(watch)
    PartitionedParameterProfiler.stop_event = lambda _, name, size: _gathers.update({name: size})
    DeepSpeedEngine.backward = watched_backward


def read(folder, cases):
    """Returns each case's steps. The first of them also counts all that came before training."""
    jobs = []
    for line in read_lines(folder / _FILE):
        if line["step"] == 1:
            jobs.append([])
        jobs[-1].append(line)
    return dict(zip(cases, jobs, strict=True))
